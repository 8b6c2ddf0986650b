import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import * as Schedule from "effect/Schedule"
import type { RetryOptions } from "../model/options.js"
import { backOff, mayRetry, type RetrySettings } from "../options/retry.js"

/** Retry options for the errors `E`. */
export interface RetryScheduleOptions<E = unknown, R = never> extends Omit<RetryOptions, "while"> {
  /** Answer false to give up, at once or through an effect. `attempt` is 1 for the first failure. */
  readonly while?:
    | ((error: E, attempt: number) => boolean | PromiseLike<boolean> | Effect.Effect<boolean, never, R>)
    | undefined
}

/** Whether to try again. `mayRetry` asks `while` only if a retry is possible, and cannot run an effect itself. */
const again = (settings: RetrySettings, error: unknown, attempt: number): boolean | Effect.Effect<boolean> => {
  let effect: Effect.Effect<boolean> | undefined
  const ask = (): boolean => {
    const answer: unknown = settings.while?.(error, attempt)
    if (!Effect.isEffect(answer)) return answer as boolean
    effect = answer as Effect.Effect<boolean>
    return true
  }
  const answer = mayRetry({ ...settings, while: ask }, error, attempt)
  return effect ?? (typeof answer === "boolean" ? answer : Effect.promise(() => answer))
}

/** The library's retry policy, for `Effect.retry`. */
export const scheduleOf = (settings: RetrySettings): Schedule.Schedule<number> =>
  Schedule.recurs(settings.times ?? 3).pipe(
    Schedule.while(({ attempt, input }) => again(settings, input, attempt)),
    Schedule.modifyDelay(({ attempt, input, now }) =>
      Effect.map(
        settings.jitter === false ? Effect.succeed(0) : Random.next,
        (random) => backOff(settings, input, attempt, random, now)
      )
    )
  )
