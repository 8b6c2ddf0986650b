/** The ways to run an effect under a number of permits. */
import type { Effect } from "effect/Effect"
import type { Scope } from "effect/Scope"
import { loadEffectApi } from "./library.ts"

export type Guard = (task: Effect<void>) => Effect<void, unknown>

/** Loads a library, and gives the function that makes one of its guards. */
export type Permits = () => Promise<(permits: number) => Effect<Guard, unknown, Scope>>

type Semaphore = import("effect/Semaphore").Semaphore

const semaphore = (guard: (semaphore: Semaphore) => Guard): Permits => async () => {
  const [Effect, Semaphore] = [await import("effect/Effect"), await import("effect/Semaphore")]
  return (permits) => Effect.map(Semaphore.make(permits), guard)
}

export const NO_LIMITER = "no limiter"
export const SEMAPHORES = ["Semaphore.withPermit", "Semaphore.withPermits(1)"]

export const permits: Readonly<Record<string, Permits>> = {
  "effect-limits": async () => {
    const { Effect, Limiter } = await loadEffectApi()
    return (concurrency) => Effect.map(Limiter.make({ concurrency }), (limiter) => Limiter.limit(limiter))
  },
  [SEMAPHORES[0]]: semaphore((semaphore) => (task) => semaphore.withPermit(task)),
  [SEMAPHORES[1]]: semaphore((semaphore) => semaphore.withPermits(1)),
  [NO_LIMITER]: async () => {
    const Effect = await import("effect/Effect")
    return () => Effect.succeed((task) => task)
  }
}
