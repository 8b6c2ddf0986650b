/**
 * Making a limiter, running effects under it, and controlling it.
 *
 * @example
 * class GitHub extends Context.Service<GitHub, Limiter.Limiter>()("GitHub") {}
 * const GitHubLive = Layer.effect(GitHub, Limiter.make({ concurrency: 10, rate: ["15/s", "5000/hour"] }))
 * getRepo(name).pipe(Effect.timeout("5 seconds"), Limiter.limit(GitHub), Effect.retry({ times: 3 }))
 */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { combine } from "./internal/combine.js"
import type { Limiter } from "./internal/model/limiter.js"
import type { Options } from "./internal/model/options.js"
import { decodeOptions } from "./internal/options/settings.js"
import { makeScoped } from "./internal/scoped.js"
import type { InvalidOptions } from "./LimiterError.js"

export { Aborted, abortOn, acquire, limit, type Permit, retrySchedule } from "./internal/api/calls.js"
export {
  awaitIdle,
  clear,
  events,
  holdFor,
  pause,
  reset,
  resume,
  setPriority,
  stats,
  update,
  waiting
} from "./internal/api/controls.js"
export type { Source } from "./internal/api/source.js"
export type { CallInfo, Cost, Outcome, Waiting } from "./internal/model/call.js"
export type { Limiter } from "./internal/model/limiter.js"
export type { Event, RateStats, Stats } from "./internal/model/observation.js"
export type {
  CallOptions,
  DurationInput,
  Options,
  QueueOptions,
  Rate,
  RateOptions,
  RetryOptions,
  UpdateOptions
} from "./internal/model/options.js"
export type { Store } from "./internal/model/store.js"

/**
 * A limiter with any mix of a cap, rates and queue options. Closing the scope refuses its waiters with `Closed` and
 * ends its timer; calls already running finish.
 *
 * @example
 * const limiter = yield* Limiter.make({ concurrency: 10, rate: ["15/s", "5000/hour"] })
 */
export const make = (options: Options = {}): Effect.Effect<Limiter, InvalidOptions, Scope.Scope> =>
  makeScoped(() => decodeOptions(options, ""))

/**
 * A limiter that takes from every member at one instant, and from none while it waits. It needs no scope and is cheap
 * enough to make per call. Its controls act on the calls made through it, not on its members.
 * Throws `InvalidOptions` for an empty list.
 *
 * @example
 * request.pipe(Limiter.limit(Limiter.all([Keyed.get(perUser, userId), global])))
 */
export const all = (limiters: ReadonlyArray<Limiter>): Limiter => combine("all", limiters)

/**
 * A limiter that takes from whichever member admits first; on a tie, the first listed. `Permit.limiter` says which.
 * Throws `InvalidOptions` for an empty list.
 *
 * @example
 * const { limiter } = yield* Limiter.acquire(Limiter.any([firstApiKey, secondApiKey]))
 */
export const any = (limiters: ReadonlyArray<Limiter>): Limiter => combine("any", limiters)
