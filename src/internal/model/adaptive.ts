import type { Outcome } from "./call.js"

/** Marks an `Adaptive`, and holds the function that makes a controller for one limiter. */
export const AdaptiveTypeId = "~effect-limits/Adaptive"

/** A concurrency cap that follows what the backend can take. One value can serve many limiters. */
export interface Adaptive {
  readonly [AdaptiveTypeId]: () => Controller
  readonly min: number
  readonly max: number
  readonly initial: number
}

/** One finished call. Times are monotonic milliseconds. */
export interface Sample {
  /** Undefined when the caller gave up, which says nothing about the backend. */
  readonly outcome: Outcome | undefined
  readonly startedAt: number
  readonly now: number
  /** Permits this call held. */
  readonly permits: number
  /** Permits in use just before this call ended. */
  readonly inUse: number
}

/** Takes a sample and gives the cap to apply, a whole number from `min` to `max`. */
export type Controller = (sample: Sample) => number
