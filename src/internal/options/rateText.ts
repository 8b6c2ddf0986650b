/** Rates and windows as people write them. Apart from `text.ts`, so that what only reads durations stays small. */
import { numberText, spanText, tidy } from "./text.js"

/** Milliseconds, or a number of months in a form that can be read again. */
export type Window = number | `${number} months`

/** The months in text such as `"1 month"`, `"3mo"` or `"1 year"`. */
export const readMonths = (input: unknown): Window | undefined => {
  const match = typeof input === "string"
    && /^([1-9]\d{0,3}) ?(?:(mo|mon|mth|month)|(quarter)|y|yr|year)s?\.?$/.exec(tidy(input))
  return match ? `${Number(match[1]) * (match[2] ? 1 : match[3] ? 3 : 12)} months` : undefined
}

/** The limit and window of text such as `"10/s"`, `"1,000 requests per hour"` or `"60 rpm"`. */
export const readRateText = (input: string): { readonly limit: number; readonly window: Window } | undefined => {
  const text = tidy(input).replace(/ ?[rq]p([smhd])$/, "/$1")
  const match = /^(.+?) ?(?:r|req(?:uest)?s?|calls?|ops?|times?|x)? ?(?:\/|per |every |each |in |an? ) ?(.+)$/.exec(
    text
  )
  if (match === null) return undefined
  const limit = numberText(match[1])
  const span = /^[\d.]/.test(match[2]) ? match[2] : `1${match[2]}`
  const window = readMonths(span) ?? spanText(span)
  return limit && window && limit < Infinity && window !== Infinity ? { limit, window } : undefined
}

/** Splits `"15/s, 5000/hour"`. A comma after a digit belongs to a number. */
export const splitRates = (text: string): Array<string> => {
  const parts = tidy(text).split(/;|(?<=[a-z] ?),| and /).filter((part) => part.trim() !== "")
  return parts.length > 1 ? parts : [text.replace(/[;,]\s*$/, "")]
}
