/** Functions that run at most so often. Calls in between are merged or refused, where a `Limiter` would queue them. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Snapshot } from "./internal/model/snapshot.js"
import { Throttler } from "./internal/pacing/merging.js"
import type { PacingState, RateLimitOptions, RateLimitState, ThrottleOptions } from "./internal/pacing/model.js"
import { RateLimiter } from "./internal/pacing/rateLimiter.js"
import { type Controls, makePaced } from "./internal/pacing/scoped.js"
import { expandWait, type Wait } from "./internal/pacing/shorthand.js"
import type { InvalidOptions, LimiterError } from "./LimiterError.js"

export type {
  PacingState as State,
  RateLimitOptions,
  RateLimitState,
  ThrottleOptions as Options
} from "./internal/pacing/model.js"

/** A throttled function. A call that a later one replaces gets the outcome of that one's run. */
export interface Throttled<Args extends Array<unknown>, A, E = never>
  extends Controls<Args, A, E, ThrottleOptions, PacingState<Args, A>>
{
  (...args: Args): Effect.Effect<A, E | LimiterError>
}

/**
 * Runs `f` at most once per `wait`, with the latest arguments. A run is dropped or interrupted when all its callers
 * are. Closing the scope interrupts runs and fails their callers with `Closed`.
 *
 * @example
 * const report = yield* Throttle.make((percent: number) => sendProgress(percent), { wait: "1 second" })
 * yield* report.offer(42)
 */
export const make = <Args extends Array<unknown>, A, E, R>(
  f: (...args: Args) => Effect.Effect<A, E, R>,
  options: ThrottleOptions | Wait
): Effect.Effect<Throttled<Args, A, E>, InvalidOptions, R | Scope.Scope> => makePaced(Throttler, f, expandWait(options))

/** A function that runs now or fails with `WaitExceeded`. */
export interface RateLimited<Args extends Array<unknown>, A, E = never>
  extends Controls<Args, A, E, RateLimitOptions, RateLimitState<Args, A>>
{
  (...args: Args): Effect.Effect<A, E | LimiterError>
  /** What has been spent, as JSON for the option `restore`. */
  readonly snapshot: Effect.Effect<Snapshot>
}

/**
 * Runs `f` at most `limit` times per `window`, and refuses the other calls. To refuse on a budget that other code
 * shares, use `Limiter.limit(limiter, { maxWait: 0 })`.
 *
 * @example
 * const resend = yield* Throttle.makeRateLimited(sendCode, { limit: 3, window: "1 minute" })
 */
export const makeRateLimited = <Args extends Array<unknown>, A, E, R>(
  f: (...args: Args) => Effect.Effect<A, E, R>,
  options: RateLimitOptions
): Effect.Effect<RateLimited<Args, A, E>, InvalidOptions, R | Scope.Scope> => makePaced(RateLimiter, f, options)
