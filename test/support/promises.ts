/** Promise code on a `TestClock`. */
import { Clock, Effect } from "effect"
import { TestClock } from "effect/testing"
import { createLimiter, type Limiter, LimiterError, type LimiterOptions } from "../../src/promise/index.js"
import { pendingSleeps } from "./probes.js"
import { onTestClock } from "./seeded.js"

export interface Bench {
  readonly clock: Clock.Clock
  readonly limiter: (options?: LimiterOptions) => Limiter
  readonly now: () => number
  readonly sleep: (millis: number) => Promise<void>
  readonly advance: (millis: number) => Promise<void>
  readonly sleeps: () => Promise<number>
  /** Lets an hour pass, and tells how and when each promise settled. A refusal is given by its reason. */
  readonly outcomes: (...promises: Array<Promise<unknown>>) => Promise<Array<Outcome>>
}

export type Outcome = "pending" | { readonly at: number; readonly value: unknown } | {
  readonly at: number
  readonly error: unknown
}

/** Makes a test of a function that needs a clock. */
export const onBench =
  <Args extends Array<unknown>>(test: (bench: Bench, ...args: Args) => Promise<void>) =>
  (...args: Args): Promise<void> =>
    onTestClock(Effect.gen(function*() {
      const clock = yield* Clock.Clock
      const run = Effect.runPromiseWith(yield* Effect.context())
      const now = () => clock.currentTimeMillisUnsafe()
      const advance = (millis: number) => run(TestClock.adjust(millis))
      const bench: Bench = {
        clock,
        now,
        advance,
        limiter: (options) => createLimiter({ ...options, clock }),
        sleep: (millis) => run(Effect.sleep(millis)),
        sleeps: () => run(pendingSleeps),
        outcomes: async (...promises) => {
          const outcomes = promises.map((): Outcome => "pending")
          promises.forEach((promise, i) =>
            promise.then(
              (value) => outcomes[i] = { at: now(), value },
              (error) => outcomes[i] = { at: now(), error: error instanceof LimiterError ? error.reason._tag : error }
            )
          )
          await advance(3_600_000)
          return outcomes
        }
      }
      yield* Effect.promise(() => test(bench, ...args))
    }))

/** A call that succeeded at `at`; by default with the time as its value. */
export const gave = (at: number, ...[value = at]: [value?: unknown]): Outcome => ({ at, value })

export const failed = (at: number, error: unknown): Outcome => ({ at, error })

/** Lets a promise reject before the test looks at it. */
export const later = <A>(promise: Promise<A>): Promise<A> => {
  promise.catch(() => {})
  return promise
}
