import type { Call } from "../engine/call.js"
import type { Host } from "../host.js"
import type { CallSpec } from "../options/call.js"
import type { QueueSettings } from "../options/settings.js"
import { FairShare } from "./fairShare.js"
import { infoOf, type Waiter } from "./waiter.js"

/** Who goes first. It never changes its mind about two waiters, so heaps stay valid as time passes. */
export interface Ordering {
  readonly before: (a: Waiter, b: Waiter) => boolean
  /** A call's priority, less what it would have gained by arriving at time 0. */
  readonly level: (call: Call) => number
  readonly fair: FairShare | undefined
}

/** Priority, then arrival. */
export const outranks = (a: Call, b: Call): boolean =>
  a.spec.priority === b.spec.priority ? a.id < b.id : a.spec.priority > b.spec.priority

/** The default order. */
export const byArrival: Ordering = {
  before: (a, b) => outranks(a.call, b.call),
  level: (call) => call.spec.priority,
  fair: undefined
}

/** Calls with equal keys tend to arrive already in order, so they can share a run. */
export const runKey = (ordering: Ordering, spec: CallSpec): number | string =>
  ordering.fair === undefined ? spec.priority : `${spec.priority}${spec.tenant === undefined ? "" : ":" + spec.tenant}`

/** The order that the queue options ask for. */
export const makeOrdering = ({ aging, order, weights }: QueueSettings, host: Host): Ordering => {
  if (order === "fifo" && aging === undefined) return byArrival
  const fair = order === "fair" ? new FairShare(weights) : undefined
  // All waiters age alike, so only their arrival times matter. Other orders need ties to break, hence whole levels.
  const level: Ordering["level"] = aging === undefined
    ? byArrival.level
    : order === "fifo"
    ? (call) => call.spec.priority * aging - call.arrivedAt
    : (call) => call.spec.priority - Math.floor(call.arrivedAt / aging)
  const turn = (waiter: Waiter): number => waiter.run?.turn ?? fair!.preview(waiter.call.spec)
  const serial = (waiter: Waiter): number => waiter.run?.turnSerial ?? Infinity
  const compare = (a: Waiter, b: Waiter): number => {
    if (fair) return turn(a) - turn(b) || serial(a) - serial(b)
    if (typeof order !== "function") return order === "lifo" ? b.call.id - a.call.id : 0
    let result = 0
    host.shield(() => result = order(infoOf(a.call), infoOf(b.call)))
    return result
  }
  return {
    before: (a, b) => (level(b.call) - level(a.call) || compare(a, b) || a.call.id - b.call.id) < 0,
    level,
    fair
  }
}
