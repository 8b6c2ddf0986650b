/** Callers who always have more work, a limiter and a backend, all on a `TestClock`. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as TestClock from "effect/testing/TestClock"
import type { Adaptive } from "../../src/Adaptive.js"
import * as Limiter from "../../src/Limiter.js"

/** The backend for a while. `latency` is the mean time of a call that does not queue. */
export interface Phase {
  readonly capacity: number
  readonly latency: number
  readonly duration: number
}

/** Turns a uniform number into a factor on latency whose mean is 1. */
export type Noise = (uniform: number) => number

export interface Scenario {
  readonly concurrency: Adaptive
  /** What the backend does with a call beyond its capacity. */
  readonly overCapacity: "refuses" | "queues"
  readonly phases: ReadonlyArray<Phase>
  readonly noise?: Noise | undefined
  readonly seed?: number
}

export interface PhaseResult {
  /** Successes, as a share of what the backend could have served. */
  readonly goodput: number
  /** Refusals, as a share of calls. */
  readonly refused: number
  /** The cap, every `STEP` milliseconds. */
  readonly caps: ReadonlyArray<number>
}

export const STEP = 100
const TICK = 10
const REFUSAL_TIME = 10
const CALLERS = 250

const seeded = (seed: number) => () => ((seed = Math.imul(seed, 1664525) + 1013904223 >>> 0) + 0.5) / 2 ** 32

export const simulate = ({ concurrency, noise = () => 1, overCapacity, phases, seed = 1 }: Scenario) =>
  Effect.gen(function*() {
    const random = seeded(seed)
    const clock = yield* Clock.clockWith(Effect.succeed)
    const limiter = yield* Limiter.make({ concurrency })
    const workers = yield* Limiter.make({ concurrency: phases[0].capacity })
    let phase = phases[0]
    let served = 0
    let refused = 0

    // Calls that end at one instant share a timer, which keeps minutes of traffic quick to play.
    const timers = new Map<number, Array<() => void>>()
    const sleep = (millis: number) =>
      Effect.callback<void>((resume) => {
        const at = clock.currentTimeMillisUnsafe() + Math.max(1, Math.round(millis / TICK)) * TICK
        timers.set(at, [...timers.get(at) ?? [], () => resume(Effect.void)])
      })
    const tick = Effect.sync(() => {
      const now = clock.currentTimeMillisUnsafe()
      timers.get(now)?.forEach((wake) => wake())
      timers.delete(now)
    })
    yield* tick.pipe(Effect.delay(TICK), Effect.forever, Effect.forkScoped)

    const backend = Effect.suspend(() => sleep(phase.latency * noise(random()))).pipe(
      Limiter.limit(workers, { maxWait: overCapacity === "refuses" ? 0 : Infinity }),
      Effect.tapError(() => sleep(REFUSAL_TIME))
    )
    const caller = backend.pipe(
      Limiter.limit(limiter),
      Effect.match({ onSuccess: () => served++, onFailure: () => refused++ }),
      Effect.forever({ disableYield: true })
    )
    for (let i = 0; i < CALLERS; i++) yield* Effect.forkScoped(caller)

    const results: Array<PhaseResult> = []
    for (phase of phases) {
      yield* Limiter.update(workers, { concurrency: phase.capacity })
      served = refused = 0
      const caps: Array<number> = []
      for (let time = 0; time < phase.duration; time += STEP) {
        yield* TestClock.adjust(STEP)
        caps.push((yield* Limiter.stats(limiter)).concurrency)
      }
      const possible = phase.capacity * phase.duration / phase.latency
      results.push({ goodput: served / possible, refused: refused / (served + refused), caps })
    }
    return results
  }).pipe(Effect.scoped, Effect.provide(TestClock.layer()), Effect.runPromise)
