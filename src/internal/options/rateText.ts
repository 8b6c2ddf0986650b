/** Rates and windows as people write them. Apart from `text.ts`, so that what only reads durations stays small. */
import { numberText, spanText, tidy } from "./text.js"

/** Milliseconds, or a number of months in a form that can be read again. */
export type Window = number | `${number} months`

/** The months in text such as `"1 month"`, `"3mo"`, `"1 year"` or `"P1M"`. */
export const readMonths = (input: unknown): Window | undefined => {
  if (typeof input !== "string") return undefined
  const text = tidy(input).replace(/^p(\d+)([my])$/, (_, count, unit) => unit === "m" ? `${count}mo` : `${count}y`)
  const match = /^([1-9]\d{0,3}) ?(?:calendar )?(?:(mo|mon|mth|month)|(quarter)|y|yr|year)s?\.?$/.exec(text)
  return match ? `${Number(match[1]) * (match[2] ? 1 : match[3] ? 3 : 12)} months` : undefined
}

/** Words for one call. The lists are closed: a word that is skipped unread could be "dozen" or "MB". */
const calls = "r|x|(?:api )?(?:req|request|call)s?|quer(?:y|ies)|search(?:es)?|sms"
  + "|(?:op|operation|time|message|msg|e-?mail|transaction|tx|job|task|event|hit|read|write|page|attempt)s?"

/** Words for what a call uses more or less of. Their plural becomes the rate's unit. */
const measures = "(?:input[ -]|output[ -])?token|point|credit|unit|character|byte|image"

const rateForm = /* @__PURE__ */ (() =>
  new RegExp(
    `^(.+?) ?(?:(thousand)|(m|million)|(bn|billion))? ?(?:(?:${calls})\\.?|(${measures})s?)? ?`
      + "(?:/|per |every |each |in |an? ) ?(.+)$"
  ))()

/** Spells out `"rpm"`, `"tpd"`, `"daily"` and their kin. `TPS` is transactions; per longer span, `T` is tokens. */
const spellOut = (text: string): string =>
  text
    .replace(/ ?(?:[rq]p([smhd])|[tm]p(s))$/, "/$1$2")
    .replace(
      / ?([io]?)tp([mhd])$/,
      (_, side, span) => ` ${side === "i" ? "input-" : side === "o" ? "output-" : ""}tokens/${span}`
    )
    .replace(/ daily$/, "/day")
    .replace(/ (hour|week|month|year)ly$/, "/$1")

/** What text says of a rate. */
export interface StatedRate {
  readonly limit: number
  readonly window: Window
  readonly unit: string | undefined
}

/** Reads text such as `"10/s"`, `"1,000 requests per hour"`, `"60 rpm"` or `"1M tokens/day"`. */
export const readRateText = (input: string): StatedRate | undefined => {
  const match = rateForm.exec(spellOut(tidy(input)))
  if (match === null) return undefined
  const [, amount, thousand, million, billion, measure, per] = match
  const limit = numberText(amount, thousand ? 1e3 : million ? 1e6 : billion ? 1e9 : undefined)
  const span = /^(pt?)?[\d.]/.test(per) ? per : `1${per}`
  const window = readMonths(span) ?? spanText(span)
  const unit = measure && `${measure.replace(" ", "-")}s`
  return limit && window && limit < Infinity && window !== Infinity ? { limit, window, unit } : undefined
}

/** Splits `"15/s, 5000/hour"`. A comma after a digit belongs to a number. */
export const splitRates = (text: string): Array<string> => {
  const parts = tidy(text).split(/;|(?<=[a-z] ?),| and /).filter((part) => part.trim() !== "")
  return parts.length > 1 ? parts : [text.replace(/[;,]\s*$/, "")]
}
