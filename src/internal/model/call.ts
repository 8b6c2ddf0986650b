/** What a call spends: one number, or an amount per unit such as `{ tokens: 800 }`. */
export type Cost = number | Readonly<Record<string, number>>

/** A call, as comparators and events see it. */
export interface CallInfo {
  /** Unique in the process, and larger for later calls. */
  readonly id: number
  readonly cost: Cost
  readonly permits: number
  readonly priority: number
  readonly tenant: string | undefined
  readonly meta: unknown
}

/** A call in the queue. */
export interface Waiting extends CallInfo {
  /** Milliseconds so far. */
  readonly waited: number
}

/** A call that has started and not ended. */
export interface Running extends CallInfo {
  /** Milliseconds since it started. */
  readonly age: number
  /** The stack of the code that made the call. */
  readonly origin: string
}

/** How a task ended. */
export type Outcome =
  | { readonly ok: true; readonly value: unknown }
  | { readonly ok: false; readonly error: unknown }
