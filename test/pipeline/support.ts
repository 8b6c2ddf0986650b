import { Clock, Effect, Logger } from "effect"
import { TestClock } from "effect/testing"
import { it } from "vitest"
import { onTestClock } from "../support/seeded.js"

/** A `TestClock` for Promise code. */
export interface Time {
  readonly clock: Clock.Clock
  readonly now: () => number
  readonly sleep: (millis: number) => Promise<void>
  readonly advance: (millis: number) => Promise<void>
}

/** Lets promises and deferred work settle. */
export const turn = (): Promise<void> => new Promise((resolve) => setImmediate(resolve))

/** A test of Promise code in virtual time. */
export const timed = (name: string, body: (time: Time) => Promise<void>): void =>
  it(name, () =>
    onTestClock(TestClock.testClockWith((clock) =>
      Effect.promise(() =>
        body({
          clock,
          now: () => clock.currentTimeMillisUnsafe(),
          sleep: (millis) => Effect.runPromise(Effect.sleep(millis).pipe(Effect.provideService(Clock.Clock, clock))),
          advance: async (millis) => {
            await turn()
            await Effect.runPromise(clock.adjust(millis))
            await turn()
          }
        })
      )
    )))

export const range = (count: number): Array<number> => Array.from({ length: count }, (_, i) => i)

/** The numbers below `count`, with a record of how the source was used. */
export const counted = (count = Infinity) => {
  const source = {
    pulled: 0,
    closed: false,
    *[Symbol.iterator]() {
      try {
        while (source.pulled < count) yield source.pulled++
      } finally {
        source.closed = true
      }
    }
  }
  return source
}

/** What a promise rejects with. */
export const rejection = (promise: Promise<unknown>): Promise<unknown> =>
  promise.then((value) => ({ resolvedWith: value }), (error) => error)

/** Collects what a program logs. */
export const logInto = (lines: Array<unknown>) =>
  Effect.provide(Logger.layer([Logger.make(({ message }) => void lines.push(message))]))
