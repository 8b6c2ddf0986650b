/** Hooks for React 18 and 19. */
export type {
  Batcher,
  BatcherOptions,
  Debouncer,
  DebouncerOptions,
  RateLimiter,
  RateLimiterOptions,
  Throttler,
  ThrottlerOptions
} from "../internal/hooks/pacers.js"
export type { ComponentLimiterOptions as LimiterOptions, QueuerOptions } from "../internal/hooks/queues.js"
export * from "./functions.js"
export * from "./queues.js"
export { type Selector, Subscribe, type SubscribeProps, type WithState } from "./subscribe.js"
export * from "./values.js"
