/**
 * A call that needs several busy gates may never find them free together. After its second bounce it claims the
 * gates it is not parked at: each keeps the call's share from later arrivals, for a bounded time.
 */
import { isDue } from "../platform/instant.js"
import { mark } from "./agenda.js"
import { claimOn, isSenior, knownWait, limitsAllowAt } from "./fit.js"
import type { Gate, Waiter } from "./state.js"

/** Milliseconds by which a claim outlasts the wait it bridges, since real timers are not exact. */
const MARGIN = 5

/** Of two shared gates, the first is the one to claim unless the other makes a call wait this many times as long. */
const BIAS = 2

/** What a waiter has been through. */
class Struggle {
  /** How often it was next at one gate and had to move to another, or was refused by the store of the one it is at. */
  bounces = 0
  /** By gate, the longest wait that it has had there: for a rate, or one that outlasted a claim against the order. */
  readonly waits = new Map<Gate, number>()
  /** The gate that it waits at, and since when. */
  blocker: Gate | undefined = undefined
  cameAt = 0
  /** When the claim against the order that it has made here ends. */
  lapsesAt = Infinity
  readonly beganAt: number

  constructor(now: number) {
    this.beganAt = now
  }

  noteWait(gate: Gate, wait: number): void {
    this.waits.set(gate, Math.max(wait, this.waits.get(gate) ?? 0))
  }

  comeTo(blocker: Gate, now: number): void {
    // That gate was not the quicker one after all, so from now on it is the one to claim.
    if (isDue(this.lapsesAt, now)) this.noteWait(this.blocker!, now - this.cameAt)
    this.lapsesAt = Infinity
    this.blocker = blocker
    this.cameAt = now
  }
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

/** Whether both gates are shared, and the first comes after the second in the order that all processes agree on. */
const isAfter = ({ remote: a }: Gate, { remote: b }: Gate): boolean => !!a && !!b && a.address > b.address

/** Until when a gate may keep the share of a waiter that is known to stay at `blocker` for at least `wait`. */
const claimEnd = (
  gate: Gate,
  blocker: Gate,
  { call }: Waiter,
  struggle: Struggle,
  wait: number,
  now: number
): number => {
  const { beganAt, cameAt, waits } = struggle
  const own = waits.get(gate) ?? 0
  // A gate idles through another's rate only if it has itself made the call wait about as long.
  if (wait > (isAfter(blocker, gate) ? BIAS * own : own)) return -Infinity
  if (blocker.remote === undefined) {
    // The time to a release is unknown, and the holder may itself need a claimed gate. A claim that lasts as long as
    // the call has waited so far cannot deadlock, and grows until it is long enough.
    const awaitsRelease = wait === 0 || limitsAllowAt(blocker, call.spec, now, undefined) === Infinity
    return now + MARGIN + Math.max(wait, awaitsRelease ? now - call.arrivedAt : 0)
  }
  // A store names only the least wait, and what the call waits for may be another process's claim. So the term runs from
  // its coming here, and no refusal renews it.
  const term = cameAt - beganAt
  if (!isAfter(gate, blocker)) return cameAt + MARGIN + term
  // Only a claim against the order can close a circle of processes. It is for a call whose claim in order is ruled out
  // above, and lasts for one wait at this gate.
  return own > BIAS * (waits.get(blocker) ?? 0) ? cameAt + MARGIN + Math.min(term, own) : -Infinity
}

/** Moves the head of a lane to the gate it must wait for, and claims the others if it has earned that. */
export const bounce = (waiter: Waiter, blocker: Gate, now: number): void => {
  const { lane } = waiter
  const wait = knownWait(blocker, waiter, now)
  const moves = lane.parkedAt !== blocker
  dropClaims(lane.owners, waiter)
  lane.park(blocker.line!)
  mark(blocker)
  if (wait === Infinity) return
  const struggle = struggles.get(waiter) ?? new Struggle(now)
  struggles.set(waiter, struggle)
  // Its lane may also have come here within a group.
  if (moves || struggle.blocker !== blocker) struggle.comeTo(blocker, now)
  struggle.noteWait(blocker, wait)
  if (++struggle.bounces < 2) return
  for (const gate of lane.owners) {
    if (gate === blocker) continue
    const until = claimEnd(gate, blocker, waiter, struggle, wait, now)
    if (isDue(until, now)) continue
    const rival = claimOn(gate, now)
    if (rival !== undefined && !isSenior(gate, waiter, rival.waiter)) continue
    gate.claim = { waiter, until }
    if (isAfter(gate, blocker)) struggle.lapsesAt = until
    // Those that the rival held back may fit beside this one.
    if (rival !== undefined) mark(gate)
  }
}
