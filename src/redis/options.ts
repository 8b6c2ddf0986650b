import type { DurationInput } from "../internal/model/options.js"
import type { LocalLimit, StoreStatus } from "../internal/sharing/index.js"

export { readStoreOptions } from "../internal/sharing/index.js"

/** How limiters use Redis. */
export interface RedisStoreOptions {
  /** The start of every key and channel. Default `"effect-limits"`. */
  readonly prefix?: string | undefined
  /** How long a process keeps its slots without renewing them. Default 10 s. */
  readonly lease?: DurationInput | undefined
  /** The longest wait for an answer, at most half of `lease`. Default 1 s, or a third of a shorter lease. */
  readonly timeout?: DurationInput | undefined
  /** Without an answer, calls fail with `StoreUnavailable` (the default), wait, or run under a local limit. */
  readonly onOutage?: "fail" | "wait" | LocalLimit | undefined
  /** Called when Redis stops answering, with the cause, and when it answers again. */
  readonly onStatus?: ((status: StoreStatus) => unknown) | undefined
  /** Whether one script may decide several limits. Default true. Turn it off behind a proxy that shards by the first key. */
  readonly batch?: boolean | undefined
}
