import type { Algorithm } from "../model/options.js"
import { type Calendar, DAY, knownZone, MONTH } from "./calendar.js"
import { invalidOptions } from "./errors.js"
import * as S from "./fields.js"
import { readMonths, readRateText, splitRates, type Window } from "./rateText.js"
import { unquote } from "./text.js"

/** A checked rate. `window` is in milliseconds. */
export interface RateSpec {
  readonly algorithm: Algorithm
  readonly limit: number
  readonly window: number
  /** The most that can be spent at once. */
  readonly burst: number
  readonly stepped: boolean
  readonly align: boolean
  /**
   * Places the boundaries of an aligned fixed window, in place of multiples of `window`. That is then only nominal (a
   * day is 24 hours, a month 30 days): a real window may be longer or shorter.
   */
  readonly calendar?: Calendar | undefined
  readonly unit: string | undefined
  readonly countFrom: "start" | "finish"
}

/** The names of the algorithms. */
export const algorithms: ReadonlyArray<Algorithm> = ["sliding-window", "token-bucket", "fixed-window", "spaced"]

const noMonths = "a fixed length such as \"30 days\": only the algorithm fixed-window has a calendar, and so months"

/** The window of an algorithm that has no calendar. */
export const fixedLength: S.Field<number> = (input, path) => {
  if (readMonths(input)) throw invalidOptions(path, input, noMonths)
  return S.period(input, path)
}

const timeZone = S.field("an IANA time zone such as \"America/Los_Angeles\" or \"UTC\"", (input) => {
  const name = typeof input === "string" ? unquote(input) : ""
  // The platform takes some abbreviations, but its "BST" is Bangladesh and its "EST" has no summer time.
  return /^(?!utc|gmt)[a-z]{0,3}$/i.test(name) ? undefined : knownZone(name)
})

/** The fields of a rate in full. */
export const rateFields = {
  limit: S.positive,
  window: (input: unknown, path: string): Window => readMonths(input) ?? S.period(input, path),
  algorithm: S.oneOf(algorithms),
  burst: S.positive,
  stepped: S.flag,
  align: S.flag,
  timeZone,
  unit: S.text,
  countFrom: S.oneOf(["start", "finish"])
}

type RateObject = S.Decoded<typeof rateFields, "limit" | "window">

const rateObject = S.struct(rateFields, ["limit", "window"])

const rateText = S.field(
  "a rate above 0 such as \"10/s\", \"1,000 per hour\", \"5/250ms\" or \"90k tokens/min\", or { limit, window, unit }",
  (input) => typeof input === "string" ? readRateText(input) : undefined
)

/** The calendar of a rate that has a zone or counts months. */
const calendarOf = ({ timeZone, window }: RateObject): Calendar | undefined =>
  typeof window === "string"
    ? { timeZone: timeZone ?? "UTC", step: "month", count: parseInt(window) }
    : timeZone === undefined
    ? undefined
    : { timeZone, step: "day", count: window / DAY }

/** Fills in a rate's defaults. Throws `InvalidOptions` for fields that do not go together, with their value as `given`. */
export const toSpec = (rate: RateObject, path: string, given: unknown = rate): RateSpec => {
  const calendar = calendarOf(rate)
  const { algorithm = calendar ? "fixed-window" : "sliding-window", align = calendar !== undefined } = rate
  const { countFrom = "start", stepped = false, unit } = rate
  const refuse = (option: keyof RateObject, expected: string): never => {
    throw invalidOptions(S.inside(path, option), (given as RateObject)[option], expected)
  }
  const only = (option: keyof RateObject, used: boolean, ...takers: Array<Algorithm>): void => {
    if (used && !takers.includes(algorithm)) refuse(option, `it only with the algorithm ${takers.join(" or ")}`)
  }
  if (calendar?.step === "month" && algorithm !== "fixed-window") refuse("window", noMonths)
  only("timeZone", calendar !== undefined, "fixed-window")
  only("burst", rate.burst !== undefined, "token-bucket")
  only("stepped", stepped, "token-bucket")
  only("align", align, "fixed-window")
  only("countFrom", countFrom === "finish", "sliding-window", "spaced")
  const stretch = rate.limit < 1 && unit === undefined
  if (calendar !== undefined) {
    if (!Number.isInteger(calendar.count)) refuse("window", "whole days, weeks or months, since timeZone is set")
    if (!align) refuse("align", "true or nothing, since a month or a timeZone follows the calendar")
    if (stretch) refuse("limit", "1 or more, since a window of the calendar cannot be stretched")
  }
  const stated = typeof rate.window === "string" ? calendar!.count * MONTH : rate.window
  const limit = stretch ? 1 : rate.limit
  const window = stretch ? stated / rate.limit : stated
  const burst = rate.burst ?? (algorithm === "spaced" ? 1 : limit)
  return { algorithm, limit, window, burst, stepped, align, calendar, unit, countFrom }
}

/**
 * A window admits whole calls, so the text "2.5/s" alone would give 2 a second. It becomes a window of 3, and a bucket
 * that carries the part of a call that is left over from one second into the next. An object's `limit` may be a budget
 * for fractional costs, and is never rounded.
 */
const withFraction = (spec: RateSpec): Array<RateSpec> => {
  const whole = Math.ceil(spec.limit)
  if (whole === spec.limit || spec.unit !== undefined || spec.calendar !== undefined) return [spec]
  return [
    { ...spec, limit: whole, burst: whole },
    { ...spec, algorithm: "token-bucket", stepped: true, burst: spec.limit + 0.999 }
  ]
}

/** For each rate that was written, its specs. */
const written = (input: unknown, path: string): Array<Array<RateSpec>> =>
  typeof input === "object" && input !== null
    ? [[toSpec(rateObject(input, path), path, input)]]
    : (typeof input === "string" ? splitRates(input) : [input])
      .map((part) => withFraction(toSpec(rateText(part, path), path)))

/** The `rate` option. Each rate keeps the place it was written in; what fractions add comes last. */
export const rates: S.Field<Array<RateSpec>> = (input, path) => {
  const all = Array.isArray(input)
    ? input.flatMap((rate, index) => written(rate, `${path}[${index}]`))
    : written(input, path)
  return [...all.map(([first]) => first), ...all.flatMap((specs) => specs.slice(1))]
}

/** Checked options with one more rate, put first. */
export const withRate = <T extends { readonly rate?: Array<RateSpec> | undefined }>(
  options: T,
  rate: RateObject,
  given?: unknown
): T => ({
  ...options,
  rate: [toSpec(rate, "", given), ...options.rate ?? []]
})
