import * as Effect from "effect/Effect"
import { Handle, handleOf } from "../engine/handle.js"
import type { Limiter } from "../model/limiter.js"

/** A limiter, or a service tag (or any other effect) that gives one and whose requirements `R` join the result's. */
export type Source<R = never> = Limiter | Effect.Effect<Limiter, never, R>

/** Continues with the limiter that a source stands for. */
export const withHandle = <A, E, R, R2>(
  source: Source<R2>,
  use: (handle: Handle) => Effect.Effect<A, E, R>
): Effect.Effect<A, E, R | R2> =>
  source instanceof Handle
    ? use(source)
    : Effect.flatMap(
      Effect.isEffect(source) ? source as Effect.Effect<Limiter, never, R2> : Effect.succeed(source as Limiter),
      (limiter) => use(handleOf(limiter))
    )
