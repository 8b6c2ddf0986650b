/** The library for plain TypeScript. No Effect type is needed to use it. */
export * as Adaptive from "../Adaptive.js"
export type { CallInfo, Cost, Outcome, Running, Waiting } from "../internal/model/call.js"
export type { Event, KeyActivity, KeyedEvent, KeyedStats, RateStats, Stats } from "../internal/model/observation.js"
export type {
  CallOptions,
  CloseOptions,
  DurationInput,
  Key,
  QueueOptions,
  Rate,
  RateOptions,
  RetryOptions,
  UpdateOptions
} from "../internal/model/options.js"
export type { Snapshot } from "../internal/model/snapshot.js"
export type { Store } from "../internal/model/store.js"
export { InvalidOptions, LimiterError, type Reason } from "../LimiterError.js"
export { all, any, createKeyed, fromEffect, type Keyed, type KeyedOptions } from "./compose.js"
export { createLimiter } from "./limiter.js"
export * from "./pacing.js"
export * from "./pipelines.js"
export type { AcquireOptions, Limiter, LimiterOptions, Permit, RunOptions, TaskContext } from "./types.js"
