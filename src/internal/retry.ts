import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Schedule from "effect/Schedule"
import { LimiterError } from "../LimiterError.js"
import type { RetryOptions } from "./model/options.js"
import * as S from "./options/schema.js"
import { readDuration } from "./options/text.js"

/** The fields of retry options. */
const retryFields = {
  times: S.count(0),
  delay: S.duration,
  factor: S.number("a number from 1 up", (value) => value >= 1 && value < Infinity),
  maxDelay: S.duration,
  jitter: S.flag,
  while: S.callback<NonNullable<RetryOptions["while"]>>()
}

/** Checked retry options. */
export type RetrySettings = S.Decoded<typeof retryFields>

const retryObject = S.struct(retryFields)

/** A number of retries, or retry options. */
export const decodeRetry: S.Field<RetrySettings> = (input, path) =>
  typeof input === "object" ? retryObject(input, path) : { times: retryFields.times(input, path) }

/** Refusals that waiting cannot mend. */
const isFinal = (error: unknown): boolean =>
  error instanceof LimiterError && !["QueueFull", "WaitExceeded", "StoreUnavailable"].includes(error.reason._tag)

const retryAfterOf = (error: unknown): number => {
  const millis = Predicate.hasProperty(error, "retryAfter") ? readDuration(error.retryAfter) ?? 0 : 0
  return millis > 0 && millis < Infinity ? millis : 0
}

/** The library's only retry policy: exponential back-off, and never sooner than the error's `retryAfter`. */
export const retrySchedule = (settings: RetrySettings): Schedule.Schedule<number> => {
  const { delay = 100, factor = 2, jitter = true, maxDelay = 30_000, times = 3, while: wanted } = settings
  const backOff = Schedule.modifyDelay(
    Schedule.recurs(times),
    ({ attempt }) => Effect.succeed(delay && Math.min(delay * factor ** (attempt - 1), maxDelay))
  )
  return (jitter ? Schedule.jittered(backOff) : backOff).pipe(
    Schedule.while(({ attempt, input }) => !isFinal(input) && (wanted?.(input, attempt) ?? true)),
    Schedule.modifyDelay(({ duration, input }) =>
      Effect.succeed(Math.max(Math.min(Duration.toMillis(duration), maxDelay), retryAfterOf(input)))
    )
  )
}
