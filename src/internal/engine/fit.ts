/** Questions about when a call fits. Nothing here spends or moves anything. */
import type { LimiterError } from "../../LimiterError.js"
import { type CallSpec, costFor } from "../options/call.js"
import { closed, costTooLarge } from "../options/errors.js"
import { isDue } from "../platform/instant.js"
import { laneFor, outranks } from "./ordering.js"
import type { Lane } from "./queue/lanes.js"
import { type Call, type Claim, deciding, type Gate, type Route, type Waiter, waitersOf } from "./state.js"

/** Why a call can never take this route, if so. */
export const obstacle = ({ gates }: Route, spec: CallSpec): LimiterError | undefined => {
  for (let i = 0; i < gates.length; i++) {
    const gate = gates[i]
    if (gate.closed) return closed()
    if (spec.permits > gate.cap && spec.permits > gate.maxPermits) {
      return costTooLarge("permits", spec.permits, gate.maxPermits)
    }
    for (let j = 0; j < gate.rules.length; j++) {
      const { maxCost, unit } = gate.rules[j]
      if (costFor(spec, unit) > maxCost) return costTooLarge("cost", costFor(spec, unit), maxCost, unit)
    }
  }
  return undefined
}

/** When the gate's limits allow a call beside a `reserved` one. `Infinity`: not before something else happens. */
export const limitsAllowAt = (gate: Gate, spec: CallSpec, now: number, reserved: CallSpec | undefined): number => {
  const others = gate.inUse + (reserved?.permits ?? 0)
  // A call larger than an adaptive cap of the moment runs alone, or it would wait for growth that needs it to run.
  if (gate.paused || (others + spec.permits > gate.cap && others > 0)) return Infinity
  const { rules } = gate
  let at = gate.remote ? Math.max(gate.heldUntil, gate.remote.readyAt(spec, now)) : gate.heldUntil
  for (let i = 0; i < rules.length; i++) {
    const rule = rules[i]
    const cost = costFor(spec, rule.unit)
    if (cost > 0) at = Math.max(at, rule.readyAt(now, cost, reserved ? costFor(reserved, rule.unit) : 0))
  }
  return at
}

/** The gate's claim, if it counts at this moment. */
export const claimOn = ({ claim }: Gate, now: number): Claim | undefined =>
  claim?.waiter.run !== undefined && claim.waiter.lane.head === claim.waiter && !isDue(claim.until, now)
    ? claim
    : undefined

/** Whether a claimant may keep its share from another waiter. Fair turns come round too fast to say who is senior. */
export const isSenior = (gate: Gate, claimant: Waiter, other: Waiter): boolean =>
  claimant.call !== other.call
  && (gate.line!.order.fair ? outranks(claimant.call, other.call) : gate.line!.order.before(claimant, other))

/** When the gate could admit a waiter whose turn it is. `overtaken` is a lane that it would be first in. */
export const readyAt = (gate: Gate, waiter: Waiter, now: number, overtaken?: Lane<Waiter, Gate>): number => {
  const { spec } = waiter.call
  const at = limitsAllowAt(gate, spec, now, undefined)
  const claim = claimOn(gate, now)
  if (claim === undefined || claim.waiter.lane === overtaken || !isSenior(gate, claim.waiter, waiter)) return at
  return Math.max(at, Math.min(claim.until, limitsAllowAt(gate, spec, now, claim.waiter.call.spec)))
}

/** The waiter at this gate that goes before `waiter`, if there is one. */
const aheadOf = (gate: Gate, waiter: Waiter): Waiter | undefined => {
  const head = gate.line?.head
  if (head === undefined || head.call === waiter.call) return undefined
  // Those that a claim holds back cannot hold back the claimant in turn.
  if (gate.claim?.waiter === waiter && isSenior(gate, waiter, head)) return undefined
  return gate.line!.order.before(head, waiter) ? head : undefined
}

/** The cost, by unit, that is to be spent before a call. */
export type Ahead = (unit: string | undefined) => number

/** A time before which the gate's rates and hold keep a call from starting. */
export const earliestAt = (gate: Gate, spec: CallSpec, now: number, ahead?: Ahead): number => {
  let at = Math.max(now, gate.heldUntil, gate.remote?.earliest(spec, now) ?? 0)
  for (const rule of gate.rules) {
    const cost = costFor(spec, rule.unit)
    if (cost > 0) at = Math.max(at, rule.earliest(now, cost, ahead?.(rule.unit) ?? 0))
  }
  return at
}

/** What is to be spent at a gate before a waiter, if those ahead of it keep their places. */
export const spentAhead = (gate: Gate, waiter: Waiter, joint?: Lane<Waiter, Gate>, inRun?: Ahead): Ahead => {
  // A full queue is about to drop one call to make room for a newcomer.
  const victim = waiter.run || gate.waiting < gate.settings.queue.capacity ? undefined : gate.victims?.first?.item
  const dropped = victim && gate.line!.order.before(waitersOf(victim)[0], waiter) ? victim.spec : undefined
  return (unit) => {
    const queued = (joint?.queue.totalAhead(waiter, unit) ?? 0) + (gate.line?.own?.queue.totalAhead(waiter, unit) ?? 0)
    return Math.max(0, queued + (inRun?.(unit) ?? 0) - (dropped ? costFor(dropped, unit) : 0))
  }
}

/** A time before which a waiter cannot start on a route. `inRun` is ahead in its run. */
export const earliestOn = (route: Route, waiter: Waiter, now: number, inRun?: Ahead): number => {
  const gates = deciding(route)
  const joint = gates.length > 1 ? laneFor(gates) : undefined
  let at = now
  for (let i = 0; i < gates.length; i++) {
    const ahead = gates[i].waiting > 0 ? spentAhead(gates[i], waiter, joint, inRun) : undefined
    at = Math.max(at, earliestAt(gates[i], waiter.call.spec, now, ahead))
  }
  return at
}

/** A time before which a newcomer cannot start on any of these routes. */
export const earliestOnArrival = (call: Call, routes: ReadonlyArray<Route>, now: number): number => {
  let at = Infinity
  for (let i = 0; i < routes.length; i++) at = Math.min(at, earliestOn(routes[i], call, now))
  return at
}

/** A time before which a waiting call cannot start. */
export const earliestInQueue = (call: Call, now: number, inRun?: Ahead): number =>
  Math.min(
    ...call.alternatives?.map((each) => each.run ? earliestOn(each.route!, each, now, inRun) : each.forgoneUntil)
      ?? [earliestOn(call.route!, call, now, inRun)]
  )

/** How long the gate is known to keep a waiter out: `Infinity` when paused, 0 when it waits for a release. */
export const knownWait = (gate: Gate, waiter: Waiter, now: number): number => {
  if (gate.paused) return Infinity
  const head = aheadOf(gate, waiter)
  const at = Math.max(earliestAt(gate, waiter.call.spec, now), head ? earliestAt(gate, head.call.spec, now) : now)
  return isDue(at, now) ? 0 : at - now
}

/**
 * The gate that keeps a waiter from starting now, if any. Of several it is the one known to take longest, so that the
 * waiter stands in nobody's way at a gate it could not use anyway. `overtaken` is a lane it would be first in.
 */
export const findBlocker = (
  gates: ReadonlyArray<Gate>,
  waiter: Waiter,
  now: number,
  inTurn: boolean,
  overtaken?: Lane<Waiter, Gate>
): Gate | undefined => {
  let blocker: Gate | undefined
  let longest = -1
  for (const gate of gates) {
    const behind = inTurn && gate.line?.head !== overtaken?.head && aheadOf(gate, waiter) !== undefined
    if (!behind && isDue(readyAt(gate, waiter, now, overtaken), now)) continue
    if (gates.length === 1) return gate
    const wait = knownWait(gate, waiter, now)
    if (wait > longest) {
      longest = wait
      blocker = gate
    }
  }
  return blocker
}

/** A gate whose store has not granted what the waiter needs, by preference the one it is parked at. */
export const findUngranted = (gates: ReadonlyArray<Gate>, waiter: Waiter, now: number): Gate | undefined => {
  let ungranted: Gate | undefined
  for (let i = 0; i < gates.length; i++) {
    // Every store is asked, so that each sets aside what it has granted.
    if (gates[i].remote?.allows(waiter, now) !== false) continue
    if (ungranted === undefined || (waiter.run && gates[i] === waiter.lane.parkedAt)) ungranted = gates[i]
  }
  return ungranted
}

/** Whether a waiting call can start only once a task ends whose caller has already been answered. */
export const waitsForAbandoned = (call: Call, now: number): boolean =>
  waitersOf(call).every(({ lane }) =>
    lane.owners.some((gate) => {
      if (gate.abandoned === 0 || gate.paused) return false
      if (gate.abandoned + call.spec.permits > gate.cap) return true
      const next = gate.line?.head?.call ?? call
      return gate.abandoned >= gate.inUse && limitsAllowAt(gate, next.spec, now, undefined) === Infinity
    })
  )
