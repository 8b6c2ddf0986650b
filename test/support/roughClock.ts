import { Clock, Effect } from "effect"

/** A clock with the faults of a real one, laid over the `TestClock`. */
export interface RoughClock extends Clock.Clock {
  /** Monotonic milliseconds. */
  now(): number
  /** Moves the wall clock alone, as NTP or an operator does. */
  stepWall(millis: number): void
  /** Lets time pass while no timer fires, as a long synchronous task does. Timers already set fire that much late. */
  block(millis: number): void
}

export const roughClock: Effect.Effect<RoughClock> = Clock.clockWith((base) =>
  Effect.sync(() => {
    let [blocked, stepped] = [0, 0]
    const nanos = (millis: number) => BigInt(millis) * 1_000_000n
    const monotonicTimeNanosUnsafe = () => base.monotonicTimeNanosUnsafe() + nanos(blocked)
    const currentTimeNanosUnsafe = () => base.currentTimeNanosUnsafe() + nanos(blocked + stepped)
    const currentTimeMillisUnsafe = () => base.currentTimeMillisUnsafe() + blocked + stepped
    return {
      monotonicTimeNanosUnsafe,
      currentTimeNanosUnsafe,
      currentTimeMillisUnsafe,
      monotonicTimeNanos: Effect.sync(monotonicTimeNanosUnsafe),
      currentTimeNanos: Effect.sync(currentTimeNanosUnsafe),
      currentTimeMillis: Effect.sync(currentTimeMillisUnsafe),
      sleep: (duration) => base.sleep(duration),
      now: () => Math.round(Number(monotonicTimeNanosUnsafe()) / 1000) / 1000,
      stepWall: (millis) => void (stepped += millis),
      block: (millis) => void (blocked += millis)
    }
  })
)
