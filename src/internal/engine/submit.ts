/** A call's arrival: it starts, waits or is refused. */
import { LimiterError } from "../../LimiterError.js"
import { queueFull, waitExceeded } from "../errors.js"
import { isDue, timeUntil } from "../host.js"
import { defaultSettings } from "../options/settings.js"
import { findLane } from "../queue/lane.js"
import { admit, begin, catchUp, earliestOf, flush } from "./admission.js"
import { mark } from "./agenda.js"
import { decisionTime } from "./begun.js"
import { type Call, NEW, type Route, WAITING } from "./call.js"
import { findBlocker, findUngranted, limitsAllowAt, obstacle } from "./fit.js"
import { deciding, type Gate } from "./gate.js"
import { checkUnits } from "./receipt.js"
import type { Remote } from "./remote.js"
import { enqueue, gatesOf, maxWaitOf, noteRefusal, shed, victimRank } from "./waiting.js"

/** Anything that calls can be submitted to. */
export interface Target {
  /** The ways to be admitted, best first. Throws a `LimiterError` when there is none. */
  routes(): ReadonlyArray<Route>
}

/** Admits a call at a lone gate that has room and no queue. The caller then begins the task itself. */
export const admitAtOnce = (call: Call, route: Route): boolean => {
  const gate = route.gates[0]
  const { spec } = call
  if (route.gates.length > 1 || gate.remote !== undefined) return false
  if (gate.waiting > 0 || gate.closed || gate.inUse + spec.permits > gate.cap) return false
  const timed = gate.rules.length > 0 || gate.heldUntil > 0 || gate.controller !== undefined
  if (!timed) {
    if (gate.paused) return false
    admit(call, route, 0, 0)
    return true
  }
  if (spec.cost !== undefined && (typeof spec.cost === "object" || obstacle(route, spec))) return false
  const now = decisionTime(route.gates)
  if (!isDue(limitsAllowAt(gate, spec, now, undefined), now)) return false
  admit(call, route, now, 0)
  return true
}

/**
 * Queues a call behind one with the very same options at a lone gate with a plain queue. That one has passed every
 * check and is still waiting, so there is nothing to decide.
 */
const joinBack = (call: Call, routes: ReadonlyArray<Route>): boolean => {
  const gate = routes[0].gates[0]
  const lane = gate.line?.own
  const head = lane?.head?.call
  if (routes !== gate.routes || gate.settings.queue !== defaultSettings.queue) return false
  if (head?.spec !== call.spec || head.route !== routes[0] || head.id > call.id) return false
  if (maxWaitOf(call, lane!.gates) < Infinity) return false
  call.arrivedAt = gate.host.now()
  call.queued()
  call.state = WAITING
  call.route = routes[0]
  gate.waiting++
  lane!.add(call)
  if (gate.listeners) gate.emit({ _tag: "Queued", call })
  return true
}

/** The routes that could ever admit the call. Throws the first obstacle when there is none. */
export const viableRoutes = (call: Call, routes: ReadonlyArray<Route>): ReadonlyArray<Route> => {
  if (routes.length > 1) {
    const viable = routes.filter((route) => obstacle(route, call.spec) === undefined)
    if (viable.length > 0) return viable
  }
  const error = obstacle(routes[0], call.spec)
  if (error !== undefined) throw error
  return routes
}

/** A store that has yet to answer for a call which nothing else keeps from starting now. */
const storeToAsk = (call: Call, routes: ReadonlyArray<Route>, now: number): Remote | undefined => {
  for (const { gates } of routes) {
    const store = gates.find((gate) => gate.remote?.undecided)?.remote
    if (store !== undefined && findBlocker(gates, call, now, false) === undefined) return store
  }
  return undefined
}

/** The refusal of a call that provably cannot start within its `maxWait`. */
export const tooLate = (call: Call, routes: ReadonlyArray<Route>, now: number): LimiterError | undefined => {
  const maxWait = maxWaitOf(call, gatesOf(routes))
  if (maxWait === Infinity) return undefined
  const at = earliestOf(call, routes, now)
  const inTime = (maxWait > 0 || storeToAsk(call, routes, now) !== undefined) && isDue(at, call.arrivedAt + maxWait)
  return inTime ? undefined : waitExceeded(maxWait, timeUntil(at, now) || undefined)
}

const isFull = (gate: Gate): boolean => gate.waiting >= gate.settings.queue.capacity

/** Whether a gate's queue is full and nobody in it would make way for the call. */
const turnsAway = (gate: Gate, call: Call, route: Route): boolean => {
  if (!isFull(gate)) return false
  const victim = gate.line?.victims?.peek()
  if (victim === undefined || gate.settings.queue.capacity === 0) return true
  const [key, tie] = victimRank(gate, call, route)
  return key === victim.key ? tie <= victim.tie : key < victim.key
}

/** Queues the call, dropping others where the policy says so. Gives the refusal if it cannot wait. */
const wait = (call: Call, viable: ReadonlyArray<Route>, now: number): LimiterError | undefined => {
  let routes = viable
  let gates = gatesOf(routes)
  const late = tooLate(call, routes, now)
  if (late !== undefined) return late
  const full = !call.spec.patient && gates.some(isFull)
  const store = full ? storeToAsk(call, routes, now) : undefined
  if (store !== undefined) store.reprieve(call)
  else if (full) {
    const fullGate = (route: Route): Gate | undefined => route.gates.find((gate) => turnsAway(gate, call, route))
    routes = viable.filter((route) => fullGate(route) === undefined)
    if (routes.length === 0) return queueFull("queue.capacity", fullGate(viable[0])!.settings.queue.capacity)
    gates = gatesOf(routes)
    for (const gate of gates) {
      if (isFull(gate)) shed(gate, gate.line!.victims!.peek()!.call, now)
    }
  }
  call.queued()
  enqueue(call, routes, now)
  for (const gate of gates) if (gate.listeners) gate.emit({ _tag: "Queued", call })
  return undefined
}

/** Admits the call if it fits and nobody is before it, or else queues it. Gives the refusal if neither works. */
const place = (call: Call, all: ReadonlyArray<Route>): LimiterError | undefined => {
  const routes = viableRoutes(call, all)
  const { cost } = call.spec
  if (typeof cost === "object") checkUnits("cost", cost, gatesOf(all).flatMap((gate) => gate.settings.rate))
  const now = call.arrivedAt = decisionTime(gatesOf(routes))
  for (const route of routes) {
    const gates = deciding(route)
    const lane = findLane(gates)
    if (lane?.head !== undefined && lane.ordering.before(lane.head, call)) continue
    if (findBlocker(gates, call, now, true, lane) ?? findUngranted(gates, call, now)) continue
    for (const gate of gates) {
      const fair = gate.line?.ordering.fair
      fair?.serve(fair.preview(call.spec))
      // The overtaken head may now have to wait longer.
      if (gate.waiting > 0) mark(gate)
    }
    admit(call, route, now, 0)
    return undefined
  }
  return wait(call, routes, now)
}

const isBehind = (gate: Gate): boolean => gate.waiting > 0 && (gate.marked || gate.deferred)

/** Hands a call to a limiter. Exactly one of its `start` and `refuse` follows, now or later, unless it is cancelled. */
export const submit = (call: Call, target: Target): void => {
  let routes: ReadonlyArray<Route> = []
  let refusal: LimiterError | undefined
  try {
    routes = target.routes()
    if (joinBack(call, routes)) return
    if (!admitAtOnce(call, routes[0])) refusal = place(call, routes)
    if (refusal !== undefined && gatesOf(routes).some(isBehind)) {
      catchUp(gatesOf(routes))
      if (call.state !== NEW) return
      refusal = place(call, routes = target.routes())
    }
  } catch (error) {
    if (!(error instanceof LimiterError)) throw error
    refusal = error
  }
  if (refusal !== undefined) {
    noteRefusal(call, gatesOf(routes), refusal)
    call.refuse(refusal)
  } else if (call.run === undefined) begin(call)
  flush()
}
