/** The errors of this library. A task's own errors are never wrapped in them. */
import * as Data from "effect/Data"

/** There was no room to wait: the queue was at `queue.capacity`, or a `Keyed` at `maxKeys`. */
export interface QueueFull {
  readonly _tag: "QueueFull"
  readonly message: string
  /** The option that set the bound. */
  readonly option: "queue.capacity" | "maxKeys"
  readonly capacity: number
}

/** The call did not start within its `maxWait`, or could not have. */
export interface WaitExceeded {
  readonly _tag: "WaitExceeded"
  readonly message: string
  /** Milliseconds. */
  readonly maxWait: number
  /** Milliseconds until the call could start. Unknown when it waits for a running call to end. */
  readonly retryAfter: number | undefined
}

/** The call asks for more than the limiter could ever give at once. */
export interface CostTooLarge {
  readonly _tag: "CostTooLarge"
  readonly message: string
  readonly option: "cost" | "permits"
  readonly requested: number
  readonly maximum: number
}

/** One call's options or arguments were not acceptable. */
export interface InvalidCall {
  readonly _tag: "InvalidCall"
  readonly message: string
  readonly option: string
  readonly value: unknown
}

/** The call was waiting when `clear` removed it. */
export interface Cleared {
  readonly _tag: "Cleared"
  readonly message: string
}

/** The limiter was closed before the call started. */
export interface Closed {
  readonly _tag: "Closed"
  readonly message: string
}

/** The shared store did not answer, or a slot's lease was lost. */
export interface StoreUnavailable {
  readonly _tag: "StoreUnavailable"
  readonly message: string
  readonly cause: unknown
}

/** Why a call was refused. */
export type Reason = QueueFull | WaitExceeded | CostTooLarge | InvalidCall | Cleared | Closed | StoreUnavailable

/**
 * A refused call.
 *
 * @example
 * task.pipe(Limiter.limit(limiter), Effect.catchReason("LimiterError", "QueueFull", () => fallback))
 */
export class LimiterError extends Data.TaggedError("LimiterError")<{ readonly reason: Reason }> {
  override get message(): string {
    return this.reason.message
  }

  /** Milliseconds until a new attempt could start, when that is known. */
  get retryAfter(): number | undefined {
    return this.reason._tag === "WaitExceeded" ? this.reason.retryAfter : undefined
  }
}

/** An option that cannot be used. The message names the option, the value and what is accepted. */
export class InvalidOptions extends Data.TaggedError("InvalidOptions")<{
  /** The path of the option, such as `queue.capacity` or `rate[1].window`. */
  readonly option: string
  readonly value: unknown
  readonly expected: string
  readonly message: string
}> {}
