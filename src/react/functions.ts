/** Hooks that pace a function, sync or async. */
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
import { expandWait } from "../internal/pacing/shorthand.js"
import type {
  Batched,
  BatchState,
  Debounced,
  PacingState,
  RateLimited,
  RateLimitState,
  Throttled
} from "../promise/pacing.js"
import { useBound, useWithState } from "./bind.js"
import type { Selector, WithState } from "./subscribe.js"

/**
 * A component's own `throttle`, as an object with `run`, the controls and the selected `state`.
 *
 * @example
 * const tracker = useThrottler(sendPosition, { wait: 200 }, (state) => state.totals.started)
 */
export const useThrottler = <Args extends Array<unknown>, A, Selected = undefined>(
  fn: (...args: Args) => A,
  options: ThrottlerOptions<NoInfer<Args>, NoInfer<A>> | Wait,
  selector?: Selector<PacingState<Args, Awaited<A>>, Selected>
): WithState<Throttler<Args, A>, Selected> => useWithState(useBound(throttling, fn, options), selector)

/** A component's own `throttle`, as a function whose identity never changes. */
export const useThrottledCallback = <Args extends Array<unknown>, A>(
  fn: (...args: Args) => A,
  options: ThrottlerOptions<NoInfer<Args>, NoInfer<A>> | Wait,
  more?: never
): Throttled<Args, Awaited<A>> => useBound(throttling, fn, expandWait(options, more)).run as never

/**
 * A component's own `debounce`, as an object with `run`, the controls and the selected `state`.
 *
 * @example
 * const saver = useDebouncer(saveDraft, { wait: 500, onUnmount: (saver) => saver.flush() })
 */
export const useDebouncer = <Args extends Array<unknown>, A, Selected = undefined>(
  fn: (...args: Args) => A,
  options: DebouncerOptions<NoInfer<Args>, NoInfer<A>> | Wait,
  selector?: Selector<PacingState<Args, Awaited<A>>, Selected>
): WithState<Debouncer<Args, A>, Selected> => useWithState(useBound(debouncing, fn, options), selector)

/** A component's own `debounce`, as a function whose identity never changes. */
export const useDebouncedCallback = <Args extends Array<unknown>, A>(
  fn: (...args: Args) => A,
  options: DebouncerOptions<NoInfer<Args>, NoInfer<A>> | Wait,
  more?: never
): Debounced<Args, Awaited<A>> => useBound(debouncing, fn, expandWait(options, more)).run as never

/**
 * A component's own `rateLimit`, as an object with `run`, the controls and the selected `state`.
 *
 * @example
 * const sender = useRateLimiter(sendCode, { limit: 3, window: "1 minute" }, (state) => state.remaining)
 */
export const useRateLimiter = <Args extends Array<unknown>, A, Selected = undefined>(
  fn: (...args: Args) => A,
  options: RateLimiterOptions<NoInfer<Args>, NoInfer<A>>,
  selector?: Selector<RateLimitState<Args, Awaited<A>>, Selected>
): WithState<RateLimiter<Args, A>, Selected> => useWithState(useBound(rateLimiting, fn, options), selector)

/** A component's own `rateLimit`, as a function whose identity never changes. */
export const useRateLimitedCallback = <Args extends Array<unknown>, A>(
  fn: (...args: Args) => A,
  options: RateLimiterOptions<NoInfer<Args>, NoInfer<A>>
): RateLimited<Args, Awaited<A>> => useBound(rateLimiting, fn, options).run as never

/** Another name of `useRateLimiter`, which serves async functions as it does sync ones. */
export const useAsyncRateLimiter: typeof useRateLimiter = useRateLimiter

/** A component's own `batch`, as an object with `run`, the controls and the selected `state`. */
export const useBatcher = <Item, Results extends BatchResults, Selected = undefined>(
  fn: (items: Array<Item>) => Results | PromiseLike<Results>,
  options: BatcherOptions<NoInfer<Item>, NoInfer<Results>> | Wait,
  selector?: Selector<BatchState<Item, Results>, Selected>
): WithState<Batcher<Item, Results>, Selected> => useWithState(useBound(batching, fn, options), selector)

/** A component's own `batch`, as a function whose identity never changes. */
export const useBatchedCallback = <Item, Results extends BatchResults>(
  fn: (items: Array<Item>) => Results | PromiseLike<Results>,
  options: BatcherOptions<NoInfer<Item>, NoInfer<Results>> | Wait
): Batched<Item, Results> => useBound(batching, fn, options).run as never
