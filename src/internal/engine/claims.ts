/**
 * A call that needs several busy gates may never find them free together. After its second bounce it claims the
 * gates it is not parked at: each keeps the call's share from later arrivals, for a bounded time.
 */
import { mark } from "./agenda.js"
import { claimOn, isSenior, knownWait, limitsAllowAt } from "./fit.js"
import type { Gate, Waiter } from "./state.js"

/** Milliseconds by which a claim outlasts the wait it bridges, since real timers are not exact. */
const MARGIN = 5

/** What a waiter has been through. */
interface Struggle {
  /** How often it was next at one gate and had to move to another. */
  bounces: number
  /** By gate, the longest wait for a rate that it has had there. */
  readonly rateWaits: Map<Gate, number>
}

/** Kept apart from the waiters, since few ever bounce. */
const struggles = /* @__PURE__ */ new WeakMap<Waiter, Struggle>()

/** Ends a waiter's claims on these gates. */
export const dropClaims = (gates: ReadonlyArray<Gate>, waiter: Waiter): void => {
  for (const gate of gates) {
    if (gate.claim?.waiter !== waiter) continue
    gate.claim = undefined
    mark(gate)
  }
}

/** Moves the head of a lane to the gate it must wait for, and claims the others if it has earned that. */
export const bounce = (waiter: Waiter, blocker: Gate, now: number): void => {
  const { lane } = waiter
  const wait = knownWait(blocker, waiter, now)
  dropClaims(lane.owners, waiter)
  lane.park(blocker.line!)
  mark(blocker)
  if (wait === Infinity) return
  const struggle = struggles.get(waiter) ?? { bounces: 0, rateWaits: new Map() }
  struggles.set(waiter, struggle)
  if (wait > 0) struggle.rateWaits.set(blocker, Math.max(wait, struggle.rateWaits.get(blocker) ?? 0))
  if (++struggle.bounces < 2) return
  // The time to a release is unknown, and the holder may itself need a claimed gate. A claim that lasts as long as
  // the call has waited so far cannot deadlock, and grows until it is long enough.
  const awaitsRelease = wait === 0 || limitsAllowAt(blocker, waiter.call.spec, now, undefined) === Infinity
  const until = now + MARGIN + Math.max(wait, awaitsRelease ? now - waiter.call.arrivedAt : 0)
  for (const gate of lane.owners) {
    // A gate idles through another's rate only if its own rate has made the call wait at least as long.
    if (gate === blocker || wait > (struggle.rateWaits.get(gate) ?? 0)) continue
    const rival = claimOn(gate, now)
    if (rival !== undefined && !isSenior(gate, waiter, rival.waiter)) continue
    gate.claim = { waiter, until }
    // Those that the rival held back may fit beside this one.
    if (rival !== undefined) mark(gate)
  }
}
