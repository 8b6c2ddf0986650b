import type { LimiterError } from "../../LimiterError.js"
import type { CallInfo, Outcome } from "./call.js"
import type { Algorithm } from "./options.js"

/** The state of one rate. Times are milliseconds. */
export interface RateStats {
  readonly algorithm: Algorithm
  readonly limit: number
  readonly window: number
  readonly unit: string | undefined
  /** The cost that could start now. */
  readonly remaining: number
  /** Until a call of cost 1 fits; 0 when it does now. */
  readonly nextIn: number
  /** Until the whole allowance is back. */
  readonly resetIn: number
}

/** A limiter at one instant. */
export interface Stats {
  /** Calls that have started and not ended. */
  readonly running: number
  readonly waiting: number
  /** The cap in force, or `Infinity`. */
  readonly concurrency: number
  /** Permits not in use. */
  readonly available: number
  readonly paused: boolean
  readonly closed: boolean
  /** Milliseconds left of a `holdFor`. */
  readonly heldFor: number
  readonly rates: ReadonlyArray<RateStats>
  /** Calls a second, while an HTTP client or `applyFeedback` paces them by a server's refusals. */
  readonly learntRate?: number
  /** With a store: the whole fleet, as of the store's last answer. So are `available`, `heldFor` and `rates`. */
  readonly shared?: {
    /** Whether the last attempt to reach the store worked. */
    readonly reachable: boolean
    /** Permits in use. Other processes' are counted only under a `concurrency` cap. */
    readonly inUse: number
    readonly waiting: number
  }
  /** Calls so far, in this process. */
  readonly totals: {
    readonly started: number
    readonly finished: number
    /** Those of `finished` whose task failed. */
    readonly failed: number
    /** Of the calls that also needed other limiters, only those that this one refused. */
    readonly refused: number
    /** Given up by their caller while waiting. */
    readonly cancelled: number
  }
}

/** All keys of a `Keyed` at one instant, in this process. */
export interface KeyedStats extends Pick<Stats, "running" | "waiting" | "totals"> {
  /** The keys that hold state. The other figures also count keys that have been evicted. */
  readonly keys: number
}

/** What one key has done of late, in this process. */
export interface KeyActivity {
  readonly key: string
  /** The calls that came, refused ones included. */
  readonly calls: number
  /** The calls that this key's own limits refused. */
  readonly refusals: number
}

/** The cause of a refusal. Under `all` and `any` it may be another limiter than the one that tells of it. */
export interface RefusedBy {
  /** That limiter's `name`, and its key if it has one. */
  readonly limiter: string | undefined
  readonly key: string | undefined
  /**
   * A rate such as `"calls/1m"` or `"tokens/1d"`, or `"concurrency"`, `"queue"`, `"hold"`, `"paused"`, `"server"`,
   * `"maxKeys"`, `"store"`, `"closed"`, `"cleared"` or `"call"`.
   */
  readonly limit: string
}

/** What happened, without the time. */
export type Happening<Call = CallInfo> =
  | { readonly _tag: "Queued"; readonly call: Call }
  | { readonly _tag: "Started"; readonly call: Call; readonly waited: number }
  | { readonly _tag: "Finished"; readonly call: Call; readonly outcome: Outcome | undefined }
  | { readonly _tag: "Refused"; readonly call: Call; readonly error: LimiterError; readonly by: RefusedBy }
  | { readonly _tag: "Cancelled"; readonly call: Call }
  | { readonly _tag: "Held"; readonly duration: number }
  | { readonly _tag: "Cleared"; readonly count: number }
  | { readonly _tag: "Paused" | "Resumed" | "Updated" | "Reset" | "Idle" | "Closed" }

/** Something that happened to a limiter or to one of its calls, at `time` milliseconds since the epoch. */
export type Event = Happening & { readonly time: number }

/** An event of one key of a `Keyed`. */
export type KeyedEvent = Event & { readonly key: string }
