/** Hooks that pace a value. */
import { useEffect, useMemo, useRef, useState } from "react"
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
import type { PacingOptions } from "../internal/pacing/model.js"
import type { PacingState, RateLimitState } from "../promise/pacing.js"
import { useBound, useWithState } from "./bind.js"
import type { Selector, WithState } from "./subscribe.js"

type AnySelector = Selector<never, unknown> | undefined

const usePacedState = <Result>(
  kind: Kind<AnyPacer>,
  initial: unknown,
  options: unknown,
  selector: AnySelector
): Result => {
  const [value, setValue] = useState(initial)
  const pacer = useBound(kind, setValue, options)
  return [value, useMemo(() => setterOf(pacer), [pacer]), useWithState(pacer, selector)] as Result
}

const usePacedValue = <Result>(
  kind: Kind<AnyPacer>,
  input: unknown,
  options: PacingOptions | Wait,
  selector: AnySelector
): Result => {
  // Wrapped in functions, since the value may itself be one.
  const [output, setOutput] = useState(() => input)
  const latestOutput = useRef(input)
  const pacer = useBound(kind, (value: unknown) => {
    latestOutput.current = value
    setOutput(() => value)
  }, options)
  useEffect(() => follow(pacer, input, latestOutput.current), [pacer, input, enabledIn(options)])
  return [output, useWithState(pacer, selector)] as Result
}

/**
 * State that changes at most once per `wait`. Of the updates in between, only the last is applied.
 *
 * @example
 * const [count, setCount] = useThrottledState(0, { wait: 1000 })
 */
export const useThrottledState = <T, Selected = undefined>(
  initial: T | (() => T),
  options: ThrottlerOptions<[Update<NoInfer<T>>], void> | Wait,
  selector?: Selector<PacingState<[Update<T>], void>, Selected>
): [value: T, setValue: (update: Update<T>) => void, instance: WithState<Throttler<[Update<T>], void>, Selected>] =>
  usePacedState(throttling, initial, options, selector)

/**
 * A copy of a value that follows it at most once per `wait`.
 *
 * @example
 * const [paced] = useThrottledValue(text, { wait: 1000 })
 */
export const useThrottledValue = <T, Selected = undefined>(
  value: T,
  options: ThrottlerOptions<[NoInfer<T>], void> | Wait,
  selector?: Selector<PacingState<[T], void>, Selected>
): [value: T, instance: WithState<Throttler<[T], void>, Selected>] =>
  usePacedValue(throttling, value, options, selector)

/**
 * State that changes after `wait` without a change. Of the updates in between, only the last is applied.
 *
 * @example
 * const [count, setCount] = useDebouncedState(0, { wait: 300 })
 */
export const useDebouncedState = <T, Selected = undefined>(
  initial: T | (() => T),
  options: DebouncerOptions<[Update<NoInfer<T>>], void> | Wait,
  selector?: Selector<PacingState<[Update<T>], void>, Selected>
): [value: T, setValue: (update: Update<T>) => void, instance: WithState<Debouncer<[Update<T>], void>, Selected>] =>
  usePacedState(debouncing, initial, options, selector)

/**
 * A copy of a value that follows it after `wait` without a change.
 *
 * @example
 * const [paced] = useDebouncedValue(text, { wait: 300 })
 */
export const useDebouncedValue = <T, Selected = undefined>(
  value: T,
  options: DebouncerOptions<[NoInfer<T>], void> | Wait,
  selector?: Selector<PacingState<[T], void>, Selected>
): [value: T, instance: WithState<Debouncer<[T], void>, Selected>] =>
  usePacedValue(debouncing, value, options, selector)

/**
 * State that changes at most `limit` times per `window`. The setter tells whether it did.
 *
 * @example
 * const [count, setCount] = useRateLimitedState(0, { limit: 5, window: "1 minute" })
 */
export const useRateLimitedState = <T, Selected = undefined>(
  initial: T | (() => T),
  options: RateLimiterOptions<[Update<NoInfer<T>>], void>,
  selector?: Selector<RateLimitState<[Update<T>], void>, Selected>
): [
  value: T,
  setValue: (update: Update<T>) => boolean,
  instance: WithState<RateLimiter<[Update<T>], void>, Selected>
] => usePacedState(rateLimiting, initial, options, selector)

/**
 * A copy of a value that follows it at most `limit` times per `window`. A refused change is made up for when there is room.
 *
 * @example
 * const [paced] = useRateLimitedValue(text, { limit: 5, window: "1 minute" })
 */
export const useRateLimitedValue = <T, Selected = undefined>(
  value: T,
  options: RateLimiterOptions<[NoInfer<T>], void>,
  selector?: Selector<RateLimitState<[T], void>, Selected>
): [value: T, instance: WithState<RateLimiter<[T], void>, Selected>] =>
  usePacedValue(rateLimiting, value, options, selector)
