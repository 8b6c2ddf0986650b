import type { NumberInput, UpdateOptions } from "../model/options.js"

/** A work queue at one instant. */
export interface State<T> {
  /** `"collecting"`: it holds fewer items than `startAt`. */
  readonly status: "idle" | "collecting" | "running" | "paused" | "closed"
  /** Items that wait for their turn, next first. */
  readonly pending: ReadonlyArray<T>
  /** Items whose handler is running, oldest first. */
  readonly active: ReadonlyArray<T>
  /** As many items wait as `queue.capacity` allows. */
  readonly full: boolean
  /** Items so far. Each one that was added ends up in exactly one of the other counts. */
  readonly totals: {
    readonly added: number
    readonly succeeded: number
    readonly failed: number
    /** Never started, because `maxWait` ran out. */
    readonly expired: number
    /** Never started for any other reason: no room, dropped, cleared, closed or called off. */
    readonly refused: number
  }
}

/** A limiter's options, which here apply to items: `queue.capacity` bounds them, and `maxWait` is their expiry. */
export interface Limits extends UpdateOptions {
  /** Start nothing until this many items wait; then work until empty, and collect again. Default 1. */
  readonly startAt?: NumberInput | undefined
}
