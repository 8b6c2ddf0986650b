/** Putting calls into the queue and taking them out. Each function is part of a step: a `flush` must follow. */
import type { LimiterError } from "../../LimiterError.js"
import { explained, waitExceeded } from "../options/errors.js"
import { isDue, timeUntil } from "../platform/instant.js"
import { afterStep, mark } from "./agenda.js"
import { type Culprit, culpritOf } from "./blame.js"
import { dropClaims } from "./claims.js"
import { noteTaken } from "./demand.js"
import { type Ahead, earliestInQueue, findBlocker, readyAt } from "./fit.js"
import { laneFor, lineOf } from "./ordering.js"
import { append, listOf } from "./queue/allocation.js"
import type { Turn } from "./queue/fairShare.js"
import { openLane } from "./queue/lanes.js"
import { type Rank, Roster } from "./queue/roster.js"
import { type Leaving, noTurns } from "./queue/waiterQueue.js"
import {
  Alternative,
  type Call,
  deciding,
  DONE,
  type Gate,
  gatesOf,
  labelOf,
  type Remote,
  type Route,
  routesOf,
  type Waiter,
  waitersOf,
  WAITING,
  waitingAt
} from "./state.js"

/** The call's own `maxWait`, or the shortest default among its gates. */
export const maxWaitOf = (call: Call, gates: ReadonlyArray<Gate>): number => {
  let maxWait = Infinity
  for (let i = 0; i < gates.length; i++) maxWait = Math.min(maxWait, gates[i].settings.maxWait)
  return (call.spec.maxWait ?? maxWait) + (call.spec.grace ?? 0)
}

/** When a waiting call's `maxWait` ends. */
export const deadlineOf = (call: Call): number => call.arrivedAt + maxWaitOf(call, waitingAt(call))

/** Where a call stands among those that a full gate would drop. */
export const victimRank = (gate: Gate, call: Call): Rank => {
  const { order, overflow } = gate.settings.queue
  if (overflow === "drop-oldest") return { key: 0, pile: undefined, tie: call.id }
  const { keyOf, level } = lineOf(gate).order
  return {
    key: level(call),
    // Under fair order the tenant with the longest queue pays, so that it cannot crowd the others out.
    pile: order === "fair" ? String(keyOf(call)) : undefined,
    tie: order === "lifo" ? call.id : -call.id
  }
}

/** Counts a queued call at its gates, and lists it among their victims and deadlines. */
export const register = (call: Call): void => {
  const gates = waitingAt(call)
  const maxWait = maxWaitOf(call, gates)
  for (let i = 0; i < gates.length; i++) {
    const gate = gates[i]
    gate.waiting++
    if (gate.census) gate.census.waiting++
    gate.active = true
    if (maxWait < Infinity) gate.impatient++
    if (gate.settings.queue.overflow === "reject" || call.spec.patient) continue
    call.listings = append(call.listings, (gate.victims ??= new Roster<Call>()).add(call, victimRank(gate, call)))
  }
  if (call.alternatives !== undefined) {
    for (const gate of gatesPassedOver(call, gates)) (gate.passedOver ??= new Set()).add(call)
  }
  if (maxWait === Infinity) return
  // Its time is up already, and only a store's answer is awaited.
  const store = maxWait === 0 ? awaitedStore(call) : undefined
  if (store !== undefined) {
    call.listings ??= listOf()
    return store.reprieve(call)
  }
  const timekeeper = waitersOf(call)[0].lane.owners[0]
  const deadlines = timekeeper.deadlines ??= new Roster()
  const listing = deadlines.add(call, { key: call.arrivedAt + maxWait, pile: undefined, tie: call.id })
  call.listings = append(call.listings, listing)
  if (deadlines.first === listing) mark(timekeeper)
}

const gatesPassedOver = ({ alternatives }: Call, counting: ReadonlyArray<Gate>): ReadonlyArray<Gate> =>
  alternatives!.flatMap(({ route, run }) => run ? [] : route!.gates.filter((gate) => !counting.includes(gate)))

/** Undoes `register`. Nothing that it read may have changed in between. */
export const unregister = (call: Call): void => {
  const gates = waitingAt(call)
  const impatient = call.listings !== undefined && maxWaitOf(call, gates) < Infinity
  for (let i = 0; i < gates.length; i++) {
    const gate = gates[i]
    if (impatient) gate.impatient--
    if (gate.census) gate.census.waiting--
    // Its deadline may be all that an alarm is set for.
    if (--gate.waiting === 0 || (impatient && gate.deadlines?.first?.item === call)) mark(gate)
  }
  if (call.alternatives !== undefined) {
    for (const gate of gatesPassedOver(call, gates)) if (gate.passedOver!.delete(call)) mark(gate)
  }
  if (call.listings === undefined) return
  for (const listing of call.listings) listing.roster.remove(listing)
  call.listings = undefined
}

/** Puts a waiter into the lane of its route. A new lane stands at the gate that its head must wait for. */
export const seat = (waiter: Waiter, now: number, turns: ReadonlyArray<Turn> = noTurns): void => {
  const gates = deciding(waiter.route!)
  const existing = laneFor(gates)
  if (gates.length === 1) return (existing ?? openLane(listOf(lineOf(gates[0])))).add(waiter, turns)
  if (existing !== undefined) {
    const formerHead = existing.head
    existing.add(waiter, turns)
    // A claim rests while its waiter is not first.
    if (existing.head === waiter) { for (const gate of gates) if (gate.claim?.waiter === formerHead) mark(gate) }
    return
  }
  const blocker = findBlocker(gates, waiter, now, true) ?? gates.find((gate) => gate.remote) ?? gates[0]
  const lane = openLane(gates.map(lineOf))
  lane.add(waiter, turns)
  lane.park(blocker.line!)
}

/** Takes a waiter out of its lane. Gives the turns that a moved one takes along; it also keeps its claims. */
export const unseat = (waiter: Waiter, why: Leaving): ReadonlyArray<Turn> => {
  const { lane } = waiter
  if (lane.owners.length > 1 && why !== "moved") dropClaims(waiter.route!.gates, waiter)
  return lane.remove(waiter, why)
}

const seatAlternatives = (call: Call, routes: ReadonlyArray<Route>, open: ReadonlyArray<Route>, now: number): void => {
  call.alternatives = routes.map((route) => new Alternative(call, route))
  const isOpen = new Set(open)
  for (const alternative of call.alternatives) {
    alternative.counted = open.length === 1
    if (isOpen.has(alternative.route!)) seat(alternative, now)
  }
}

/** Queues a call on the `open` ones of its routes. It may take the others later, if they change. */
export const enqueue = (call: Call, routes: ReadonlyArray<Route>, open: ReadonlyArray<Route>, now: number): void => {
  call.state = WAITING
  if (routes.length === 1) {
    call.route = routes[0]
    seat(call, now)
  } else seatAlternatives(call, routes, open, now)
  register(call)
  const gates = gatesOf(open)
  for (let i = 0; i < gates.length; i++) if (gates[i].listeners) gates[i].emit({ _tag: "Queued", call })
}

/** Takes a call out of the queue. `served` is the waiter by which it starts, if it does. */
export const dequeue = (call: Call, served: Waiter | undefined): void => {
  const offered = served && call.alternatives && waitingAt(call)
  unregister(call)
  if (call.alternatives === undefined) return void unseat(call, served ? "served" : "gone")
  for (const waiter of waitersOf(call)) unseat(waiter, waiter === served ? "served" : "gone")
  call.alternatives = undefined
  if (offered) announce("Cancelled", call, offered, served.route!.gates)
}

/** Tells the members of an `any` that are among `gates`, but not among `except`, that a call has come or gone. */
export const announce = (
  _tag: "Queued" | "Cancelled",
  call: Call,
  gates: ReadonlyArray<Gate>,
  except: ReadonlyArray<Gate>
): void => {
  for (const gate of gates) if (gate.listeners && !except.includes(gate)) gate.emit({ _tag, call })
}

/** Tells a call's gates of its refusal. It counts once: at the culprit, and at each `all` or `any` that it came through. */
export const noteRefusal = (call: Call, gates: ReadonlyArray<Gate>, error: LimiterError, culprit: Culprit): void => {
  const { gate: { census, isCombined, key, settings }, limit } = culprit
  // An `all` or `any` has no name of its own, so what it refuses counts for the first member that has one.
  const meter = (isCombined ? gates.find((gate) => gate.meter) : culprit.gate)?.meter
  if (census) {
    census.refused++
    noteTaken(call, culprit.gate)
    census.noteRefusal(key!)
  }
  meter?.refused(error.reason._tag, limit)
  for (const gate of gates) {
    if (gate === culprit.gate || gate.isCombined) gate.refused++
    // Nothing else may show that the limiter is in use, and so has reason to try its store again.
    if (gate.remote?.down) mark(gate)
    if (gate.listeners) gate.emit({ _tag: "Refused", call, error, by: { limiter: settings.name, key, limit } })
  }
}

/** Refuses a waiting call. It hears of that when the step has ended. */
export const evict = (call: Call, error: LimiterError, culprit = culpritOf(call, routesOf(call), error)): void => {
  const gates = waitingAt(call)
  dequeue(call, undefined)
  call.state = DONE
  const refusal = explained(error, labelOf(gates), call.spec.trace?.origin)
  noteRefusal(call, gates, refusal, culprit)
  afterStep(() => call.refuse(refusal))
}

/** Refuses a waiting call that has not started, or cannot start, within its `maxWait`. */
export const timeOut = (call: Call, now: number, inRun?: Ahead): void => {
  const retryAfter = timeUntil(earliestInQueue(call, now, inRun), now)
  const gates = waitingAt(call)
  evict(call, waitExceeded(maxWaitOf(call, gates), retryAfter || undefined, labelOf(gates)))
}

/** The store whose next answer may start a waiting call, if there is one. */
export const awaitedStore = (call: Call): Remote | undefined => {
  for (const waiter of waitersOf(call)) {
    const gate = waiter.lane.parkedAt
    if (!gate.remote?.mayGrant(call)) continue
    const now = gate.host.now()
    if (isDue(readyAt(gate, waiter, now), now)) return gate.remote
  }
  return undefined
}
