/** The pacers as components hold them. */
import {
  batch,
  type Batched,
  type BatchOptions,
  debounce,
  type Debounced,
  type DebounceOptions,
  type PacingControls,
  rateLimit,
  type RateLimited,
  type RateLimitOptions,
  throttle,
  type Throttled,
  type ThrottleOptions
} from "../../promise/pacing.js"
import type { ClockOption } from "../../promise/types.js"
import type { BatchResults, PacingOptions } from "../pacing/model.js"
import { expandWait, type Wait } from "../pacing/shorthand.js"
import type { Kind, UnmountOption } from "./binding.js"

export type { BatchResults, Wait }

/** A paced function as an object: its controls, and the function itself as `run`. */
export type Instance<Paced> = { readonly [K in keyof Paced]: Paced[K] } & { readonly run: Paced }

/** What `useThrottler` and `createThrottler` give. */
export type Throttler<Args extends Array<unknown>, A> = Instance<Throttled<Args, Awaited<A>>>
/** What `useDebouncer` and `createDebouncer` give. */
export type Debouncer<Args extends Array<unknown>, A> = Instance<Debounced<Args, Awaited<A>>>
/** What `useRateLimiter` and `createRateLimiter` give. */
export type RateLimiter<Args extends Array<unknown>, A> = Instance<RateLimited<Args, Awaited<A>>>
/** What `useBatcher` and `createBatcher` give. */
export type Batcher<Item, Results> = Instance<Batched<Item, Results>>

/** The options of `throttle`, and `onUnmount`. */
export interface ThrottlerOptions<Args extends Array<unknown>, A>
  extends ThrottleOptions, ClockOption, UnmountOption<Throttler<Args, A>>
{}
/** The options of `debounce`, and `onUnmount`. */
export interface DebouncerOptions<Args extends Array<unknown>, A>
  extends DebounceOptions, ClockOption, UnmountOption<Debouncer<Args, A>>
{}
/** The options of `rateLimit`, and `onUnmount`. */
export interface RateLimiterOptions<Args extends Array<unknown>, A>
  extends RateLimitOptions, ClockOption, UnmountOption<RateLimiter<Args, A>>
{}
/** The options of `batch`, and `onUnmount`. */
export interface BatcherOptions<Item, Results>
  extends BatchOptions<Item>, ClockOption, UnmountOption<Batcher<Item, Results>>
{}

/** A new value, or a function from the current value to it. */
export type Update<T> = T | ((current: T) => T)

type Controls = PacingControls<unknown, object, { enabled: boolean; waiting: number; remaining?: number }>

/** Any of the instances above. */
export type AnyPacer = Controls & {
  readonly run: (value: unknown) => Promise<unknown>
  readonly tryRun?: (value: unknown) => boolean
}

const kindOf = (make: (fn: never, options: never) => object, expand?: typeof expandWait): Kind<AnyPacer> => ({
  expand,
  create(callback, options) {
    const paced = make(callback as never, options)
    // Descriptors, because `signal` is a getter.
    const { length, name, prototype, ...members } = Object.getOwnPropertyDescriptors(paced)
    return Object.defineProperties({ run: paced }, members) as AnyPacer
  },
  update: (pacer, changes) => pacer.update(changes),
  stop(pacer) {
    const { enabled } = pacer.getState()
    pacer.update({ enabled: false })
    pacer.abort()
    return () => pacer.update({ enabled })
  },
  fixed: ["clock", "restore"]
})

/** How a component holds a `throttle`. */
export const throttling: Kind<AnyPacer> = /* @__PURE__ */ kindOf(throttle, expandWait)
/** How a component holds a `debounce`. */
export const debouncing: Kind<AnyPacer> = /* @__PURE__ */ kindOf(debounce, expandWait)
/** How a component holds a `rateLimit`. */
export const rateLimiting: Kind<AnyPacer> = /* @__PURE__ */ kindOf(rateLimit)
/** How a component holds a `batch`. */
export const batching: Kind<AnyPacer> = /* @__PURE__ */ kindOf(batch, expandWait)

/** The `enabled` of options in any form. */
export const enabledIn = (options: PacingOptions | Wait): boolean | undefined => (options as PacingOptions).enabled

/** The setter of a state hook. It gives no promise, which React would take for an effect's clean-up. */
export const setterOf = (pacer: AnyPacer): (update: unknown) => boolean | void =>
  pacer.tryRun ?? ((update) => void pacer.run(update))

/**
 * Sends a value hook's input to its pacer. One that a rate limit refuses is sent again when there is room, or the
 * output would stay behind for good. Gives the function that calls that off.
 */
export const follow = (pacer: AnyPacer, input: unknown, output: unknown): (() => void) | undefined => {
  const { enabled, waiting } = pacer.getState()
  if (!enabled || (Object.is(input, output) && waiting === 0)) return undefined
  if (setterOf(pacer)(input) !== false) return undefined
  const stop = pacer.subscribe(() => {
    const { enabled, remaining } = pacer.getState()
    if (!enabled || remaining === 0) return
    stop()
    pacer.tryRun!(input)
  })
  return stop
}
