import * as Effect from "effect/Effect"
import type { Handle, Registry } from "../internal/gateway.js"
import { type Limits, sourceOf, type TargetSettings } from "./target.js"

/** A limiter or a `Keyed`, or a service tag (or any other effect) that gives one. */
export type LimitsSource<R = never> = Limits | Effect.Effect<Limits, never, R>

/** Checks a plain limiter at once, and one from a service on each use. */
export const resolveSource = <R>(
  limiter: LimitsSource<R>,
  settings: TargetSettings
): Effect.Effect<Handle | Registry, never, R> =>
  Effect.isEffect(limiter)
    ? Effect.map(limiter as Effect.Effect<Limits, never, R>, (limits) => sourceOf(limits, settings))
    : Effect.succeed(sourceOf(limiter as Limits, settings))
