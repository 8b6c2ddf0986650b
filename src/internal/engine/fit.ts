/** Questions about when a call fits. Nothing here spends or moves anything. */
import type { LimiterError } from "../../LimiterError.js"
import { closed, costTooLarge } from "../errors.js"
import { isDue } from "../host.js"
import { type CallSpec, costFor } from "../options/call.js"
import { findLane, type Lane } from "../queue/lane.js"
import { outranks } from "../queue/ordering.js"
import type { Waiter } from "../queue/waiter.js"
import type { Route } from "./call.js"
import type { Gate } from "./gate.js"

/** Why a call can never take this route, if so. */
export const obstacle = ({ gates }: Route, spec: CallSpec): LimiterError | undefined => {
  for (const gate of gates) {
    if (gate.closed) return closed()
    if (spec.permits > gate.maxPermits) return costTooLarge("permits", spec.permits, gate.maxPermits)
    for (const { maxCost, unit } of gate.rules) {
      if (costFor(spec, unit) > maxCost) return costTooLarge("cost", costFor(spec, unit), maxCost)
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

/** When the gate could admit a waiter whose turn it is. */
export const readyAt = (gate: Gate, { call }: Waiter, now: number): number => {
  const at = limitsAllowAt(gate, call.spec, now, undefined)
  const { claim } = gate
  if (claim === undefined || isDue(claim.until, now) || !outranks(claim.waiter.call, call)) return at
  return Math.max(at, Math.min(claim.until, limitsAllowAt(gate, call.spec, now, claim.waiter.call.spec)))
}

/** The waiter at this gate that goes before `waiter`, if there is one. */
const aheadOf = (gate: Gate, waiter: Waiter): Waiter | undefined => {
  const head = gate.line?.parked.peek()?.head
  if (head === undefined || head.call === waiter.call) return undefined
  // Those that a claim holds back cannot hold back the claimant in turn.
  if (gate.claim?.waiter === waiter && outranks(waiter.call, head.call)) return undefined
  return gate.line!.ordering.before(head, waiter) ? head : undefined
}

/** A time before which the gate's rates and hold keep a call from starting, with `ahead(unit)` to be spent first. */
export const earliestAt = (
  gate: Gate,
  spec: CallSpec,
  now: number,
  ahead?: (unit: string | undefined) => number
): number => {
  let at = Math.max(now, gate.heldUntil, gate.remote?.earliest(spec, now) ?? 0)
  for (const rule of gate.rules) {
    const cost = costFor(spec, rule.unit)
    if (cost > 0) at = Math.max(at, rule.earliest(now, cost, ahead?.(rule.unit) ?? 0))
  }
  return at
}

/** A time before which a newcomer cannot start, if those ahead of it keep their places. */
export const earliestStart = (gates: ReadonlyArray<Gate>, newcomer: Waiter, now: number): number => {
  const joint = gates.length > 1 ? findLane(gates) : undefined
  let at = now
  for (const gate of gates) {
    const { line } = gate
    // A full queue is about to drop one call to make room.
    const victim = newcomer.run || gate.waiting < gate.settings.queue.capacity ? undefined : line?.victims?.peek()?.call
    const dropped = victim && line!.ordering.before(victim, newcomer) ? victim.spec : undefined
    const ahead = (unit: string | undefined): number => {
      const queued = (joint?.costAhead(newcomer, unit) ?? 0) + (line?.own?.costAhead(newcomer, unit) ?? 0)
      return dropped ? Math.max(0, queued - costFor(dropped, unit)) : queued
    }
    at = Math.max(at, earliestAt(gate, newcomer.call.spec, now, ahead))
  }
  return at
}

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
  overtaken?: Lane
): Gate | undefined => {
  let blocker: Gate | undefined
  let longest = -1
  for (const gate of gates) {
    const behind = inTurn && gate.line?.parked.peek() !== overtaken && aheadOf(gate, waiter) !== undefined
    if (!behind && isDue(readyAt(gate, waiter, now), now)) continue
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
  for (const gate of gates) {
    // Every store is asked, so that each sets aside what it has granted.
    if (gate.remote?.allows(waiter, now) !== false) continue
    if (ungranted === undefined || gate === waiter.run?.lane.parkedAt) ungranted = gate
  }
  return ungranted
}
