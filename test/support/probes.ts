/** Calls that record what became of them, for tests on a `TestClock`. */
import { Clock, Effect, Fiber } from "effect"
import { TestClock } from "effect/testing"
import * as Limiter from "../../src/Limiter.js"
import type { LimiterError } from "../../src/LimiterError.js"

/** A start time, `"Reason@time"` for a refusal, or the state of a call that has had neither. */
export type Fate = number | "waiting" | "cancelled" | `${string}@${number}`

export interface Probe {
  fate: Fate
  error: LimiterError | undefined
  finished: boolean
  readonly interrupt: Effect.Effect<void>
}

export interface ProbeOptions extends Limiter.CallOptions {
  /** Milliseconds the task runs. Default 0. */
  readonly takes?: number
}

/** Drops the nanoseconds by which a sleep of a third of a second is off. */
export const rounded = (millis: number): number => Math.round(millis * 1000) / 1000

/** Submits one call now, in a child fiber. */
export const call = (
  limiter: Limiter.Limiter,
  { takes = 0, ...options }: ProbeOptions = {}
): Effect.Effect<Probe> =>
  Effect.gen(function*() {
    const clock = yield* Clock.Clock
    const now = () => rounded(clock.currentTimeMillisUnsafe())
    const probe: Probe = {
      fate: "waiting",
      error: undefined,
      finished: false,
      interrupt: Effect.suspend(() => {
        if (probe.fate === "waiting") probe.fate = "cancelled"
        return Effect.andThen(Fiber.interrupt(fiber), TestClock.adjust(0))
      })
    }
    const fiber: Fiber.Fiber<void> = yield* Effect.suspend(() => {
      probe.fate = now()
      return takes > 0 ? Effect.sleep(takes) : Effect.void
    }).pipe(
      Limiter.limit(limiter, options),
      Effect.match({
        onSuccess: () => void (probe.finished = true),
        onFailure: (error) => {
          probe.fate = `${error.reason._tag}@${now()}`
          probe.error = error
        }
      }),
      Effect.forkChild({ startImmediately: true })
    )
    return probe
  })

/** Submits several calls now, in order. */
export const calls = (
  limiter: Limiter.Limiter,
  which: number | ReadonlyArray<ProbeOptions>,
  shared: ProbeOptions = {}
): Effect.Effect<Array<Probe>> =>
  Effect.forEach(
    typeof which === "number" ? times(which, {}) : which,
    (options) => call(limiter, { ...shared, ...options })
  )

export const fates = (...probes: ReadonlyArray<Probe | ReadonlyArray<Probe>>): Array<Fate> =>
  probes.flat().map((probe) => probe.fate)

/** Moves the clock on, then tells what became of the calls. */
export const fatesAfter = (
  millis: number,
  ...probes: ReadonlyArray<Probe | ReadonlyArray<Probe>>
): Effect.Effect<Array<Fate>> => Effect.map(TestClock.adjust(millis), () => fates(...probes))

export const times = <A>(count: number, value: A): Array<A> => Array.from({ length: count }, () => value)

/** What is left of each rate. */
export const remaining = (limiter: Limiter.Limiter): Effect.Effect<Array<number>> =>
  Effect.map(Limiter.stats(limiter), ({ rates }) => rates.map((rate) => rate.remaining))

/** How many sleeps the `TestClock` holds. */
export const pendingSleeps: Effect.Effect<number> = TestClock.testClockWith((clock) =>
  Effect.sync(() => clock.stateUnsafe().sleeps.length)
)

/** Keeps `count` callers coming back to a limiter, each as soon as its last task has ended. */
export const keepBusy = (limiter: Limiter.Limiter, takes: number, count = 2): Effect.Effect<void> =>
  Effect.forEach(
    times(count, Effect.forever(Limiter.limit(limiter)(Effect.sleep(takes)))),
    (caller) => Effect.forkChild(caller, { startImmediately: true }),
    { discard: true }
  )
