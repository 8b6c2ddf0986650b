import type { Algorithm } from "../model/options.js"
import { invalidOptions } from "./errors.js"
import * as S from "./fields.js"
import { readRateText, splitRates } from "./text.js"

/** A checked rate. `window` is in milliseconds. */
export interface RateSpec {
  readonly algorithm: Algorithm
  readonly limit: number
  readonly window: number
  /** The most that can be spent at once. */
  readonly burst: number
  readonly stepped: boolean
  readonly align: boolean
  readonly unit: string | undefined
  readonly countFrom: "start" | "finish"
}

/** The fields of a rate in full. */
export const rateFields = {
  limit: S.positive,
  window: S.period,
  algorithm: S.oneOf<Algorithm>(["sliding-window", "token-bucket", "fixed-window", "spaced"]),
  burst: S.positive,
  stepped: S.flag,
  align: S.flag,
  unit: S.text,
  countFrom: S.oneOf(["start", "finish"])
}

type RateObject = S.Decoded<typeof rateFields, "limit" | "window">

const rateObject = S.struct(rateFields, ["limit", "window"])

const rateText = S.field(
  "a rate above 0 such as \"10/s\", \"1,000 per hour\", \"0.5/second\" or \"5/250ms\", or { limit, window }",
  (input) => typeof input === "string" ? readRateText(input) : undefined
)

const toSpec = (rate: RateObject, path: string): RateSpec => {
  const { algorithm = "sliding-window", align = false, countFrom = "start", stepped = false, unit } = rate
  const only = (option: keyof RateObject, used: boolean, ...algorithms: Array<Algorithm>): void => {
    if (used && !algorithms.includes(algorithm)) {
      throw invalidOptions(`${path}.${option}`, rate[option], `it only with the algorithm ${algorithms.join(" or ")}`)
    }
  }
  only("burst", rate.burst !== undefined, "token-bucket")
  only("stepped", stepped, "token-bucket")
  only("align", align, "fixed-window")
  only("countFrom", countFrom === "finish", "sliding-window", "spaced")
  const stretch = rate.limit < 1 && unit === undefined
  const limit = stretch ? 1 : rate.limit
  const window = stretch ? rate.window / rate.limit : rate.window
  const burst = rate.burst ?? (algorithm === "spaced" ? 1 : limit)
  return { algorithm, limit, window, burst, stepped, align, unit, countFrom }
}

const oneRate: S.Field<Array<RateSpec>> = (input, path) =>
  typeof input === "object" && input !== null
    ? [toSpec(rateObject(input, path), path)]
    : (typeof input === "string" ? splitRates(input) : [input]).map((part) => toSpec(rateText(part, path), path))

/** The `rate` option. */
export const rates: S.Field<Array<RateSpec>> = (input, path) =>
  Array.isArray(input) ? input.flatMap((rate, index) => oneRate(rate, `${path}[${index}]`)) : oneRate(input, path)

/** Checked options with one more rate, put first. */
export const withRate = <T extends { readonly rate?: Array<RateSpec> | undefined }>(
  options: T,
  rate: RateObject
): T => ({
  ...options,
  rate: [toSpec(rate, "rate"), ...options.rate ?? []]
})
