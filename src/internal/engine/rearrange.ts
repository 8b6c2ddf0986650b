/**
 * What a change does to calls that already wait. Nobody is moved unless their place depends on the change, and those
 * that are moved keep their seniority, turns and claims. Each function is part of a step: a `flush` must follow.
 */
import type { LimiterError } from "../../LimiterError.js"
import { costFor } from "../options/call.js"
import { closed, queueFull } from "../options/errors.js"
import { isDue } from "../platform/instant.js"
import { mark } from "./agenda.js"
import { type Ahead, earliestInQueue, earliestOn, obstacle } from "./fit.js"
import { type Call, type Gate, type Route, routesOf, type Waiter, waitersOf, waitingAt } from "./state.js"
import {
  announce,
  awaitedStore,
  deadlineOf,
  evict,
  maxWaitOf,
  register,
  seat,
  timeOut,
  unregister,
  unseat
} from "./waiting.js"

/** Calls in order of arrival. */
export const inArrivalOrder = (calls: Iterable<Call>): Array<Call> => [...calls].sort((a, b) => a.id - b.id)

/** Makes a change that these calls' deadlines, or their places among victims, depend on. */
export const relist = (calls: ReadonlyArray<Call>, change: () => void): void => {
  calls.forEach(unregister)
  change()
  calls.forEach(register)
}

/** Makes a change that these calls' places in the queue depend on. */
export const reseat = (calls: ReadonlyArray<Call>, now: number, change: () => void): void =>
  relist(calls, () => {
    const waiters = inArrivalOrder(calls).flatMap(waitersOf)
    const heads = waiters.filter((waiter) => waiter.lane.head === waiter).map((w) => [w, w.lane.parkedAt] as const)
    const turns = waiters.map((waiter) => unseat(waiter, "moved"))
    change()
    waiters.forEach((waiter, index) => seat(waiter, now, turns[index]))
    for (const lane of new Set(waiters.map((waiter) => waiter.lane))) lane.sort()
    for (const [head, gate] of heads) {
      if (head.lane.head === head && head.lane.owners.includes(gate)) head.lane.park(gate.line!)
      head.route!.gates.forEach(mark)
    }
  })

/** Has a call with several routes wait on the `open` ones, of which there is at least one. */
const reroute = (call: Call, open: ReadonlyArray<Route>, now: number): void => {
  const before = waitingAt(call)
  relist([call], () => {
    for (const alternative of call.alternatives!) {
      const recount = (): void => void (alternative.counted = open.length === 1)
      if (!open.includes(alternative.route!)) {
        if (alternative.run) unseat(alternative, "gone")
      } else if (alternative.run) alternative.run.recount(alternative, recount)
      else {
        recount()
        seat(alternative, now)
      }
    }
  })
  announce("Cancelled", call, before, waitingAt(call))
  announce("Queued", call, waitingAt(call), before)
}

/** Takes a call off the routes that have a `fault`, and refuses it with the first if none is left. */
const prune = (call: Call, now: number, fault: (route: Route) => LimiterError | undefined): void => {
  const routes = routesOf(call)
  const faults = routes.map(fault)
  const open = routes.filter((_, index) => faults[index] === undefined)
  if (open.length === 0) evict(call, faults[0]!)
  else if (open.length < routes.length) reroute(call, open, now)
}

const through = (gate: Gate, error: LimiterError) => (route: Route) => route.gates.includes(gate) ? error : undefined

/** Drops a call from a full gate's queue. It is refused unless it can go on waiting for another member of an `any`. */
export const shed = (gate: Gate, call: Call, now: number): void =>
  prune(call, now, through(gate, queueFull("queue.capacity", gate.settings.queue.capacity)))

/** Takes a call whose time is up off the routes that have turned it down, if it has others. Its refusal still allows for them. */
export const forgo = (call: Call, isTurnedDown: (waiter: Waiter) => boolean, now: number): void => {
  const queued = call.alternatives?.filter(({ run }) => run) ?? []
  const lost = queued.filter(isTurnedDown)
  if (lost.length === 0 || lost.length === queued.length) return
  for (const each of lost) each.forgoneUntil = earliestOn(each.route!, each, now)
  // Its `maxWait` may be the default of a gate that it leaves.
  call.spec = { ...call.spec, maxWait: maxWaitOf(call, waitingAt(call)), grace: 0 }
  reroute(call, queued.filter((each) => !lost.includes(each)).map(({ route }) => route!), now)
}

/** Drops calls from a closed gate. One error serves them all, since a stack trace costs more than all the rest. */
export const shutOut = (gate: Gate, calls: ReadonlyArray<Call>, now: number): void => {
  const fault = through(gate, closed())
  for (const call of inArrivalOrder(calls)) prune(call, now, fault)
}

/** Drops calls from the routes that have become too small for them. */
export const dropTooLarge = (calls: ReadonlyArray<Call>, now: number): void => {
  for (const call of inArrivalOrder(calls)) prune(call, now, (route) => obstacle(route, call.spec))
}

/** Offers a gate that has changed to the calls that had passed it over. */
export const reoffer = (gate: Gate, now: number): void => {
  const calls = inArrivalOrder(gate.passedOver ?? [])
  for (const call of calls) {
    const counting = waitingAt(call)
    const hasRoom = (each: Gate): boolean =>
      call.spec.patient || counting.includes(each) || each.waiting < each.settings.queue.capacity
    const isOpen = (route: Route): boolean =>
      route.gates.includes(gate) && obstacle(route, call.spec) === undefined && route.gates.every(hasRoom)
    const open = call.alternatives!.filter(({ route, run }) => run || isOpen(route!)).map(({ route }) => route!)
    if (open.length > waitersOf(call).length) reroute(call, open, now)
  }
  for (const lane of new Set(calls.flatMap(waitersOf).map((waiter) => waiter.lane))) lane.sort()
}

/** Refuses those of these calls that can no longer start within their `maxWait`. */
export const refuseLate = (calls: ReadonlyArray<Call>, now: number): void => {
  /** By run and unit, the cost of the calls so far that stay. */
  const staying = new Map<object, Map<string | undefined, number>>()
  // The most urgent first: one that leaves must not count against those behind it.
  for (const call of [...calls].sort((a, b) => b.spec.priority - a.spec.priority || a.id - b.id)) {
    const [{ counted, lane, run }] = waitersOf(call)
    const costs = counted && !run!.reversed ? staying.get(run!) ?? new Map() : undefined
    const inRun: Ahead = (unit) => costs?.get(unit) ?? 0
    const deadline = deadlineOf(call)
    // One that waits only for a store's answer may start now, even if its time is up.
    const latest = deadline < now && awaitedStore(call) ? now : deadline
    if (latest < Infinity && !isDue(earliestInQueue(call, now, inRun), latest)) timeOut(call, now, inRun)
    else if (costs !== undefined) {
      const units = new Set(lane.owners.flatMap((gate) => gate.rules.map((rule) => rule.unit)))
      for (const unit of units) costs.set(unit, inRun(unit) + costFor(call.spec, unit))
      staying.set(run!, costs)
    }
  }
}
