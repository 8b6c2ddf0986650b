import type * as Duration from "effect/Duration"
import type { Order } from "effect/Order"
import type { Adaptive } from "./adaptive.js"
import type { CallInfo, Cost } from "./call.js"
import type { Snapshot } from "./snapshot.js"
import type { Store } from "./store.js"

/** Milliseconds, any of Effect's spellings, or text such as `"30s"`, `"1.5 min"`, `"1m30s"` and `"PT1M"`. */
export type DurationInput = Duration.Input | (string & {})

/** A number, or its text as found in an env file: `"8"`, `"1,000"`. */
export type NumberInput = number | string

/** How a rate spreads its allowance over time. */
export type Algorithm = "sliding-window" | "token-bucket" | "fixed-window" | "spaced"

/** A rate with every choice spelt out. */
export interface RateOptions {
  /** Cost allowed per window. Below 1, and with no `unit`, it means one call per stretched window. */
  readonly limit: NumberInput
  /** A duration, or months of the calendar: `"1 month"`, `"3 months"`, `"1 year"`. */
  readonly window: DurationInput
  /** Default `"sliding-window"`; with months or a `timeZone`, `"fixed-window"`. */
  readonly algorithm?: Algorithm | undefined
  /** Token bucket: its capacity. Default `limit`. */
  readonly burst?: NumberInput | undefined
  /** Token bucket: add `limit` tokens at the end of each window, not continuously. */
  readonly stepped?: boolean | undefined
  /** Fixed window: start windows at multiples of `window` since the UTC epoch, not at first use. */
  readonly align?: boolean | undefined
  /**
   * Fixed window of whole days, weeks or months: start windows at midnight in this IANA zone, such as
   * `"America/Los_Angeles"`. Weeks start on Monday. Months default to `"UTC"`.
   */
  readonly timeZone?: string | undefined
  /** Charge this rate from `cost[unit]`. */
  readonly unit?: string | undefined
  /** Sliding window and spaced: `"finish"` counts a call until one window after it ends. Default `"start"`. */
  readonly countFrom?: "start" | "finish" | undefined
}

/**
 * A rate as text (`"10/s"`, `"100 per minute"`, `"90k TPM"`), or in full. Text is a sliding window, except that
 * `"1000/month"` counts calendar months in UTC.
 */
export type Rate = string | RateOptions

/** How calls wait. */
export interface QueueOptions {
  /** The most calls that may wait. Default unbounded. */
  readonly capacity?: NumberInput | undefined
  /** Who is refused when the queue is full. Default `"reject"`: the newcomer. */
  readonly overflow?: "reject" | "drop-oldest" | "drop-lowest" | undefined
  /** The order among calls of equal priority. Default `"fifo"`. */
  readonly order?: "fifo" | "lifo" | "fair" | Order<CallInfo> | ((a: CallInfo, b: CallInfo) => number) | undefined
  /** A waiter gains one priority level per such span. */
  readonly aging?: DurationInput | undefined
  /** Under `"fair"`: each tenant's share. A tenant not named has weight 1. */
  readonly weights?: Readonly<Record<string, number>> | undefined
}

/** The options of a limiter. */
export interface Options {
  /** Turns on metrics and wait spans, and identifies the limiter in a store. */
  readonly name?: string | undefined
  /** Permits that may be in use at once. Absent or `Infinity`: no cap. */
  readonly concurrency?: NumberInput | Adaptive | undefined
  /** Every rate must allow a call. */
  readonly rate?: Rate | ReadonlyArray<Rate> | undefined
  readonly queue?: QueueOptions | undefined
  /** The default `maxWait` of calls. */
  readonly maxWait?: DurationInput | undefined
  readonly paused?: boolean | undefined
  /** Shares the limits with every process that uses the same store and `name`. */
  readonly store?: Store | undefined
  /** Go on from what was spent when this snapshot was taken. Also its JSON, as text or bytes, or `null` for none. */
  readonly restore?: Snapshot | string | Uint8Array | ArrayBuffer | null | undefined
  /** Gives refusals their caller's stack, lists running calls, and refuses nested calls that can never start. */
  readonly debug?: boolean | undefined
  /** How long `close`, or the end of its scope, goes on working off the queue. Default 0. */
  readonly drain?: DurationInput | undefined
}

/** How to close. */
export interface CloseOptions {
  /** Go on starting the calls that wait, and their retries, for at most this long. Default: the option `drain`, or 0. */
  readonly drain?: DurationInput | undefined
}

/** What `update` can change. An option left out keeps its value; one given as `undefined` returns to its default. */
export type UpdateOptions = Omit<Options, "name" | "store" | "restore" | "debug" | "drain">

/** The options of a limiter per key. Those of a limiter are the default for every key. */
export interface KeyedOptions<K extends Key = string> extends Options {
  /** Options that replace the defaults for some keys. */
  readonly perKey?: Readonly<Record<string, UpdateOptions>> | ((key: K) => UpdateOptions | undefined) | undefined
  /** The most keys that may hold state. A call for one more fails with `QueueFull`. */
  readonly maxKeys?: NumberInput | undefined
}

/** Keys are compared as text, so `7` and `"7"` are one key. */
export type Key = string | number

/** The options of one call. */
export interface CallOptions {
  /** A number charges each rate without a unit; a record charges its units. Any other rate is charged 1. */
  readonly cost?: Cost | undefined
  /** Concurrency slots to hold. Default 1. */
  readonly permits?: number | undefined
  /** Higher goes first. Default 0. */
  readonly priority?: number | undefined
  /** The longest wait for a start. 0: now or never. */
  readonly maxWait?: DurationInput | undefined
  /** Who shares fairly under the order `"fair"`. */
  readonly tenant?: string | undefined
  /** Any value of yours, seen by comparators, `clear` and events. */
  readonly meta?: unknown
}

/** When and how often to try again. */
export interface RetryOptions {
  /** Attempts after the first. Default 3. */
  readonly times?: NumberInput | undefined
  /** The first back-off. Default 100 ms. */
  readonly delay?: DurationInput | undefined
  /** What each back-off is multiplied by. Default 2. */
  readonly factor?: NumberInput | undefined
  /** The longest back-off. An error's own `retryAfter` may exceed it. Default 30 s. */
  readonly maxDelay?: DurationInput | undefined
  /** Vary each back-off by up to 20%. Default true. */
  readonly jitter?: boolean | undefined
  /** Return false to give up; it may be async. `attempt` is 1 for the first failure. */
  readonly while?: ((error: unknown, attempt: number) => boolean | PromiseLike<boolean>) | undefined
  /**
   * From 0 to 1, such as 0.2: retries after failures may add at most this share to the limiter's recent first attempts,
   * beyond a floor of 10. Refusals for a limit do not use it. Default: no budget.
   */
  readonly budget?: NumberInput | undefined
  /**
   * Called before each back-off. No retry waits for it, and its failure is only logged. In the Effect API it may give
   * an effect.
   */
  readonly onRetry?: ((retry: Retry) => unknown) | undefined
}

/** A retry that is about to back off. */
export interface Retry<E = unknown> {
  /** The attempt that failed: 1 for the first. */
  readonly attempt: number
  /** Milliseconds of back-off. */
  readonly delay: number
  readonly error: E
}

/** The options of `any`. */
export interface AnyOptions {
  /** Which free member takes a call: the `"first"` listed, which is the default, or each `"in-turn"`. */
  readonly pick?: "first" | "in-turn" | undefined
}
