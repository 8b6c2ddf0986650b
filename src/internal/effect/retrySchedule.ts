import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import * as Schedule from "effect/Schedule"
import { backOff, mayRetry, type RetrySettings } from "../options/retry.js"

/** The library's retry policy, for `Effect.retry`. */
export const scheduleOf = (settings: RetrySettings): Schedule.Schedule<number> =>
  Schedule.recurs(settings.times ?? 3).pipe(
    Schedule.while(({ attempt, input }) => {
      const again = mayRetry(settings, input, attempt)
      return typeof again === "boolean" ? again : Effect.promise(() => again)
    }),
    Schedule.modifyDelay(({ attempt, input }) =>
      Effect.map(
        settings.jitter === false ? Effect.succeed(0) : Random.next,
        (random) => backOff(settings, input, attempt, random)
      )
    )
  )
