import type { Pipeable } from "effect/Pipeable"

/** Marks a `Limiter`. */
export const LimiterTypeId = "~effect-limits/Limiter"

/** Decides when calls start. Every kind of limiter has this one type. */
export interface Limiter extends Pipeable {
  readonly [LimiterTypeId]: typeof LimiterTypeId
}
