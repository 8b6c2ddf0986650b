/** Functions that merge or refuse calls, where a limiter would queue them. Each takes a sync or an async function. */
import type { Snapshot } from "../internal/model/snapshot.js"
import { Batcher } from "../internal/pacing/batcher.js"
import { Debouncer, Throttler } from "../internal/pacing/merging.js"
import type {
  BatchOptions,
  BatchResults,
  BatchState,
  DebounceOptions,
  PacingState,
  RateLimitOptions,
  RateLimitState,
  ResultOf,
  ThrottleOptions
} from "../internal/pacing/model.js"
import { RateLimiter } from "../internal/pacing/rateLimiter.js"
import { expandWait, type Wait } from "../internal/pacing/shorthand.js"
import { createPaced, type PacingControls } from "./paced.js"
import type { ClockOption } from "./types.js"

export type {
  BatchOptions,
  BatchState,
  DebounceOptions,
  PacingControls,
  PacingState,
  RateLimitOptions,
  RateLimitState,
  ThrottleOptions
}

/** A throttled function. A call that a later one replaces gets the outcome of that one's run. */
export interface Throttled<Args extends Array<unknown>, A>
  extends PacingControls<A, ThrottleOptions, PacingState<Args, A>>
{
  (...args: Args): Promise<A>
}

/**
 * Runs `fn` at most once per `wait`, with the latest arguments and `this`. A leading run happens within the call.
 * Throws `InvalidOptions`.
 *
 * @example
 * addEventListener("scroll", throttle(() => savePosition(scrollY), { wait: 200 }))
 */
export const throttle = <Args extends Array<unknown>, A>(
  fn: (...args: Args) => A,
  options: (ThrottleOptions & ClockOption) | Wait,
  more?: never
): Throttled<Args, Awaited<A>> => createPaced(Throttler, fn, expandWait(options, more))

/** A debounced function. A call that a later one replaces gets the outcome of that one's run. */
export interface Debounced<Args extends Array<unknown>, A>
  extends PacingControls<A, DebounceOptions, PacingState<Args, A>>
{
  (...args: Args): Promise<A>
}

/**
 * Runs `fn` with the latest arguments and `this` after `wait` without a call. Throws `InvalidOptions`.
 *
 * @example
 * const search = debounce((text: string) => findRepos(text), 300) // or { wait: 300, leading: true }
 * const repos = await search("effect")
 */
export const debounce = <Args extends Array<unknown>, A>(
  fn: (...args: Args) => A,
  options: (DebounceOptions & ClockOption) | Wait,
  more?: never
): Debounced<Args, Awaited<A>> => createPaced(Debouncer, fn, expandWait(options, more))

/** A batching function. Each caller gets the result at its item's position, or the failure of the whole batch. */
export interface Batched<Item, Results> extends PacingControls<Results, BatchOptions<Item>, BatchState<Item, Results>> {
  (item: Item): Promise<Awaited<ResultOf<Results>>>
}

/**
 * Gathers items until a batch is full or its oldest has waited `wait`. `fn` gives a result per item, in order, or
 * nothing. A result that is a promise settles its own caller alone. Throws `InvalidOptions`.
 *
 * @example
 * const getUser = batch((ids: Array<number>) => getUsers(ids), { wait: 10, maxSize: 100 })
 * const [ada, alan] = await Promise.all([getUser(1), getUser(2)])
 */
export const batch = <Item, Results extends BatchResults>(
  fn: (items: Array<Item>) => Results | PromiseLike<Results>,
  options: (BatchOptions<Item> & ClockOption) | Wait
): Batched<Item, Results> => createPaced(Batcher, fn, expandWait(options))

/** A function that runs within the call, or rejects with `WaitExceeded`. */
export interface RateLimited<Args extends Array<unknown>, A>
  extends PacingControls<A, RateLimitOptions, RateLimitState<Args, A>>
{
  (...args: Args): Promise<A>
  /** Makes the same call, and tells at once whether the function ran. */
  readonly tryRun: (...args: Args) => boolean
  /** What has been spent, as JSON for the option `restore`. */
  readonly snapshot: () => Snapshot
}

/**
 * Runs `fn` at most `limit` times per `window`, and refuses the other calls. To refuse on a budget that other code
 * shares, use `limiter.wrap(fn, { maxWait: 0 })`. Throws `InvalidOptions`.
 *
 * @example
 * const resend = rateLimit(sendCode, { limit: 3, window: "1 minute" })
 * if (!resend.tryRun(phone)) showTooManyTries()
 */
export const rateLimit = <Args extends Array<unknown>, A>(
  fn: (...args: Args) => A,
  options: RateLimitOptions & ClockOption
): RateLimited<Args, Awaited<A>> => createPaced(RateLimiter, fn, options, true)
