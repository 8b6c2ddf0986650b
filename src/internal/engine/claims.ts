/**
 * A call that needs several busy gates may never find them free together. After its second bounce it claims the
 * gates it is not parked at: each keeps the call's share from later arrivals, for a bounded time.
 */
import { isDue } from "../host.js"
import type { Lane } from "../queue/lane.js"
import { outranks } from "../queue/ordering.js"
import type { Waiter } from "../queue/waiter.js"
import { mark } from "./agenda.js"
import { knownWait, limitsAllowAt } from "./fit.js"
import type { Gate } from "./gate.js"

/** A gate's promise to one waiter. */
export interface Claim {
  readonly waiter: Waiter
  readonly until: number
}

/** Milliseconds by which a claim outlasts the wait it bridges, since real timers are not exact. */
const MARGIN = 5

/** Ends the claims of a waiter that was the head of `lane`. */
export const dropClaims = (lane: Lane, waiter: Waiter): void => {
  for (const gate of lane.gates) {
    if (gate.claim?.waiter !== waiter) continue
    gate.claim = undefined
    mark(gate)
  }
}

/** Moves a lane to the gate its head must wait for, and claims the others if the head has earned that. */
export const bounce = (lane: Lane, blocker: Gate, now: number): void => {
  const waiter = lane.head!
  const wait = knownWait(blocker, waiter, now)
  dropClaims(lane, waiter)
  lane.park(blocker)
  mark(blocker)
  if (wait === Infinity) return
  if (wait > 0) (lane.rateWaits ??= new Map()).set(blocker, Math.max(wait, lane.rateWaits.get(blocker) ?? 0))
  if (++lane.bounces < 2) return
  // The time to a release is unknown, and the holder may itself need a claimed gate. A claim that lasts as long as
  // the call has waited so far cannot deadlock, and grows until it is long enough.
  const awaitsRelease = wait === 0 || limitsAllowAt(blocker, waiter.call.spec, now, undefined) === Infinity
  const until = now + MARGIN + Math.max(wait, awaitsRelease ? now - waiter.call.arrivedAt : 0)
  for (const gate of lane.gates) {
    // A gate idles through another's rate only if its own rate has made the call wait at least as long.
    if (gate === blocker || wait > (lane.rateWaits?.get(gate) ?? 0)) continue
    const rival = gate.claim
    if (rival === undefined || isDue(rival.until, now) || outranks(waiter.call, rival.waiter.call)) {
      gate.claim = { waiter, until }
    }
  }
}
