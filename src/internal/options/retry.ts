import * as Predicate from "effect/Predicate"
import { LimiterError } from "../../LimiterError.js"
import type { RetryOptions } from "../model/options.js"
import { notPromised } from "./errors.js"
import * as S from "./fields.js"
import { readDuration } from "./text.js"

/** The fields of retry options. */
export const retryFields = {
  times: S.count(0),
  delay: S.duration,
  factor: S.number("a number from 1 up", (value) => value >= 1 && value < Infinity),
  maxDelay: S.duration,
  jitter: S.flag,
  while: S.callback<NonNullable<RetryOptions["while"]>>()
}

/** Checked retry options. */
export type RetrySettings = S.Decoded<typeof retryFields>

const retryObject = /* @__PURE__ */ S.struct(retryFields)

/** A number of retries, or retry options. */
export const decodeRetry: S.Field<RetrySettings> = (input, path) =>
  typeof input === "object" ? retryObject(input, path) : { times: retryFields.times(input, path) }

/** Refusals that waiting cannot mend. */
const isFinal = (error: unknown): boolean =>
  error instanceof LimiterError && !["QueueFull", "WaitExceeded", "StoreUnavailable"].includes(error.reason._tag)

/** Text that was copied from a `Retry-After` header is seconds, or a date. Anything else is a duration. */
const readRetryAfter = (value: unknown, wall: number): number | undefined => {
  const text = typeof value === "string" ? value.trim() : ""
  if (/^\d+(\.\d+)?$/.test(text)) return Number(`${text}e3`)
  return text.endsWith(" GMT") ? Date.parse(text) - wall : readDuration(value)
}

const retryAfterOf = (error: unknown, wall: number): number => {
  const millis = Predicate.hasProperty(error, "retryAfter") ? readRetryAfter(error.retryAfter, wall) ?? 0 : 0
  return millis > 0 && millis < Infinity ? millis : 0
}

/** Whether failure number `attempt` is to be followed by another attempt. The user's `while` may be async. */
export const mayRetry = (
  { times = 3, while: wanted }: RetrySettings,
  error: unknown,
  attempt: number
): boolean | PromiseLike<boolean> => {
  if (attempt > times || isFinal(error)) return false
  const answer: unknown = wanted?.(error, attempt)
  if (Predicate.isPromiseLike(answer)) return answer.then((late) => Boolean(late ?? true))
  return Boolean(notPromised("retry.while()", answer) ?? true)
}

/**
 * The one back-off policy: exponential, and never shorter than the error's `retryAfter`. `random` is from 0 to 1, and
 * `wall` is milliseconds since the epoch.
 */
export const backOff = (
  settings: RetrySettings,
  error: unknown,
  attempt: number,
  random: number,
  wall: number
): number => {
  const { delay = 100, factor = 2, jitter = true, maxDelay = 30_000 } = settings
  const plain = delay && Math.min(delay * factor ** (attempt - 1), maxDelay)
  return Math.max(Math.min(jitter ? plain * (0.8 + 0.4 * random) : plain, maxDelay), retryAfterOf(error, wall))
}
