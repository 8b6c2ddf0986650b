/** Primitives that pace a value. */
import { onCleanup, untrack } from "solid-js"
import type { Kind } from "../internal/hooks/binding.js"
import {
  type AnyPacer,
  type Debouncer,
  type DebouncerOptions,
  debouncing,
  enabledIn,
  follow,
  type RateLimiter,
  type RateLimiterOptions,
  rateLimiting,
  setterOf,
  type Throttler,
  type ThrottlerOptions,
  throttling,
  type Update,
  type Wait
} from "../internal/hooks/pacers.js"
import { invalidOptions } from "../internal/options/errors.js"
import type { PacingOptions } from "../internal/pacing/model.js"
import type { PacingState, RateLimitState } from "../promise/pacing.js"
import { bind, type MaybeAccessor, read } from "./bind.js"
import { type Accessor, cell, distinct, watch } from "./reactive.js"
import { type Selector, withSelected, type WithState } from "./subscribe.js"

type AnySelector = Selector<never, unknown> | undefined

const pacedState = <Result>(
  kind: Kind<AnyPacer>,
  initial: unknown,
  options: unknown,
  selector: AnySelector
): Result => {
  const value = cell(initial)
  const set = (update: unknown): void => value.set(typeof update === "function" ? update(value.latest()) : update)
  const pacer = bind(kind, set, options)
  return [value.get, setterOf(pacer), withSelected(pacer, selector)] as Result
}

const pacedValue = <Result>(
  kind: Kind<AnyPacer>,
  input: Accessor<unknown>,
  options: MaybeAccessor<PacingOptions | Wait>,
  selector: AnySelector
): Result => {
  if (typeof input !== "function") throw invalidOptions("value", input, "an accessor, such as a signal's getter")
  const output = cell(untrack(input))
  const pacer = bind(kind, output.set, options)
  // A change that leaves both as they were must make no call.
  const value = distinct(input)
  const enabled = distinct(() => enabledIn(read(options)))
  let stop: (() => void) | undefined
  watch(() => [value(), enabled()], ([next]) => {
    stop?.()
    stop = follow(pacer, next, output.latest())
  })
  onCleanup(() => stop?.())
  return [output.get, withSelected(pacer, selector)] as Result
}

/**
 * A signal that changes at most once per `wait`. Of the updates in between, only the last is applied.
 *
 * @example
 * const [count, setCount] = createThrottledState(0, { wait: 1000 })
 */
export const createThrottledState = <T, Selected = undefined>(
  initial: T,
  options: MaybeAccessor<ThrottlerOptions<[Update<NoInfer<T>>], void> | Wait>,
  selector?: Selector<PacingState<[Update<T>], void>, Selected>
): [
  value: Accessor<T>,
  setValue: (update: Update<T>) => void,
  instance: WithState<Throttler<[Update<T>], void>, Selected>
] => pacedState(throttling, initial, options, selector)

/**
 * A copy of a value that follows it at most once per `wait`.
 *
 * @example
 * const [paced] = createThrottledValue(text, { wait: 1000 })
 */
export const createThrottledValue = <T, Selected = undefined>(
  value: Accessor<T>,
  options: MaybeAccessor<ThrottlerOptions<[NoInfer<T>], void> | Wait>,
  selector?: Selector<PacingState<[T], void>, Selected>
): [value: Accessor<T>, instance: WithState<Throttler<[T], void>, Selected>] =>
  pacedValue(throttling, value, options, selector)

/**
 * A signal that changes after `wait` without a change. Of the updates in between, only the last is applied.
 *
 * @example
 * const [count, setCount] = createDebouncedState(0, { wait: 300 })
 */
export const createDebouncedState = <T, Selected = undefined>(
  initial: T,
  options: MaybeAccessor<DebouncerOptions<[Update<NoInfer<T>>], void> | Wait>,
  selector?: Selector<PacingState<[Update<T>], void>, Selected>
): [
  value: Accessor<T>,
  setValue: (update: Update<T>) => void,
  instance: WithState<Debouncer<[Update<T>], void>, Selected>
] => pacedState(debouncing, initial, options, selector)

/**
 * A copy of a value that follows it after `wait` without a change.
 *
 * @example
 * const [paced] = createDebouncedValue(text, { wait: 300 })
 */
export const createDebouncedValue = <T, Selected = undefined>(
  value: Accessor<T>,
  options: MaybeAccessor<DebouncerOptions<[NoInfer<T>], void> | Wait>,
  selector?: Selector<PacingState<[T], void>, Selected>
): [value: Accessor<T>, instance: WithState<Debouncer<[T], void>, Selected>] =>
  pacedValue(debouncing, value, options, selector)

/**
 * A signal that changes at most `limit` times per `window`. The setter tells whether it did.
 *
 * @example
 * const [count, setCount] = createRateLimitedState(0, { limit: 5, window: "1 minute" })
 */
export const createRateLimitedState = <T, Selected = undefined>(
  initial: T,
  options: MaybeAccessor<RateLimiterOptions<[Update<NoInfer<T>>], void>>,
  selector?: Selector<RateLimitState<[Update<T>], void>, Selected>
): [
  value: Accessor<T>,
  setValue: (update: Update<T>) => boolean,
  instance: WithState<RateLimiter<[Update<T>], void>, Selected>
] => pacedState(rateLimiting, initial, options, selector)

/**
 * A copy of a value that follows it at most `limit` times per `window`. A refused change is made up for when there is room.
 *
 * @example
 * const [paced] = createRateLimitedValue(text, { limit: 5, window: "1 minute" })
 */
export const createRateLimitedValue = <T, Selected = undefined>(
  value: Accessor<T>,
  options: MaybeAccessor<RateLimiterOptions<[NoInfer<T>], void>>,
  selector?: Selector<RateLimitState<[T], void>, Selected>
): [value: Accessor<T>, instance: WithState<RateLimiter<[T], void>, Selected>] =>
  pacedValue(rateLimiting, value, options, selector)
