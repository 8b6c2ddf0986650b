/** Primitives that pace a function, sync or async. */
import {
  type Batcher,
  type BatcherOptions,
  batching,
  type BatchResults,
  type Debouncer,
  type DebouncerOptions,
  debouncing,
  type RateLimiter,
  type RateLimiterOptions,
  rateLimiting,
  type Throttler,
  type ThrottlerOptions,
  throttling,
  type Wait
} from "../internal/hooks/pacers.js"
import type {
  Batched,
  BatchState,
  Debounced,
  PacingState,
  RateLimited,
  RateLimitState,
  Throttled
} from "../promise/pacing.js"
import { bind, type MaybeAccessor } from "./bind.js"
import { type Selector, withSelected, type WithState } from "./subscribe.js"

/**
 * A component's own `throttle`, as an object with `run`, the controls and the selected `state`.
 *
 * @example
 * const tracker = createThrottler(sendPosition, { wait: 200 }, (state) => state.totals.started)
 */
export const createThrottler = <Args extends Array<unknown>, A, Selected = undefined>(
  fn: (...args: Args) => A,
  options: MaybeAccessor<ThrottlerOptions<NoInfer<Args>, NoInfer<A>> | Wait>,
  selector?: Selector<PacingState<Args, Awaited<A>>, Selected>
): WithState<Throttler<Args, A>, Selected> => withSelected(bind(throttling, fn, options), selector)

/** A component's own `throttle`, as a function. */
export const createThrottledCallback = <Args extends Array<unknown>, A>(
  fn: (...args: Args) => A,
  options: MaybeAccessor<ThrottlerOptions<NoInfer<Args>, NoInfer<A>> | Wait>
): Throttled<Args, Awaited<A>> => bind(throttling, fn, options).run as never

/**
 * A component's own `debounce`, as an object with `run`, the controls and the selected `state`.
 *
 * @example
 * const saver = createDebouncer(saveDraft, { wait: 500, onUnmount: (saver) => saver.flush() })
 */
export const createDebouncer = <Args extends Array<unknown>, A, Selected = undefined>(
  fn: (...args: Args) => A,
  options: MaybeAccessor<DebouncerOptions<NoInfer<Args>, NoInfer<A>> | Wait>,
  selector?: Selector<PacingState<Args, Awaited<A>>, Selected>
): WithState<Debouncer<Args, A>, Selected> => withSelected(bind(debouncing, fn, options), selector)

/** A component's own `debounce`, as a function. */
export const createDebouncedCallback = <Args extends Array<unknown>, A>(
  fn: (...args: Args) => A,
  options: MaybeAccessor<DebouncerOptions<NoInfer<Args>, NoInfer<A>> | Wait>
): Debounced<Args, Awaited<A>> => bind(debouncing, fn, options).run as never

/**
 * A component's own `rateLimit`, as an object with `run`, the controls and the selected `state`.
 *
 * @example
 * const sender = createRateLimiter(sendCode, { limit: 3, window: "1 minute" }, (state) => state.remaining)
 */
export const createRateLimiter = <Args extends Array<unknown>, A, Selected = undefined>(
  fn: (...args: Args) => A,
  options: MaybeAccessor<RateLimiterOptions<NoInfer<Args>, NoInfer<A>>>,
  selector?: Selector<RateLimitState<Args, Awaited<A>>, Selected>
): WithState<RateLimiter<Args, A>, Selected> => withSelected(bind(rateLimiting, fn, options), selector)

/** A component's own `rateLimit`, as a function. */
export const createRateLimitedCallback = <Args extends Array<unknown>, A>(
  fn: (...args: Args) => A,
  options: MaybeAccessor<RateLimiterOptions<NoInfer<Args>, NoInfer<A>>>
): RateLimited<Args, Awaited<A>> => bind(rateLimiting, fn, options).run as never

/** Another name of `createRateLimiter`, which serves async functions as it does sync ones. */
export const createAsyncRateLimiter: typeof createRateLimiter = createRateLimiter

/** A component's own `batch`, as an object with `run`, the controls and the selected `state`. */
export const createBatcher = <Item, Results extends BatchResults, Selected = undefined>(
  fn: (items: Array<Item>) => Results | PromiseLike<Results>,
  options: MaybeAccessor<BatcherOptions<NoInfer<Item>, NoInfer<Results>> | Wait>,
  selector?: Selector<BatchState<Item, Results>, Selected>
): WithState<Batcher<Item, Results>, Selected> => withSelected(bind(batching, fn, options), selector)

/** A component's own `batch`, as a function. */
export const createBatchedCallback = <Item, Results extends BatchResults>(
  fn: (items: Array<Item>) => Results | PromiseLike<Results>,
  options: MaybeAccessor<BatcherOptions<NoInfer<Item>, NoInfer<Results>> | Wait>
): Batched<Item, Results> => bind(batching, fn, options).run as never
