/**
 * A call from arrival to release. Every call, from either API, comes in by `submit` and goes out by `release`. If it
 * has to wait in between, the loop in `admission.ts` starts it.
 */
import { LimiterError } from "../../LimiterError.js"
import { traced } from "../inspect/debug.js"
import { checkBareCost } from "../inspect/warnings.js"
import type { Cost, Outcome } from "../model/call.js"
import { type CallSpec, readCost } from "../options/call.js"
import { closed, explained, invalidCall, naming, queueFull, waitExceeded } from "../options/errors.js"
import { isDue, timeUntil } from "../platform/instant.js"
import { admit, begin, catchUp, decisionTime, flush, flushLater } from "./admission.js"
import { afterStep, inMidStep, mark } from "./agenda.js"
import { culpritOf, gateless } from "./blame.js"
import { noteArrival } from "./demand.js"
import { earliestOnArrival, findBlocker, findUngranted, limitsAllowAt, obstacle, readyAt } from "./fit.js"
import { laneFor } from "./ordering.js"
import { shed } from "./rearrange.js"
import { checkUnits } from "./receipt.js"
import {
  type Call,
  deciding,
  DONE,
  type Gate,
  gatesOf,
  labelOf,
  NEW,
  type Remote,
  type Route,
  RUNNING,
  type Target,
  WAITING,
  waitingAt
} from "./state.js"
import { reclaim, tie, untie } from "./tethers.js"
import { dequeue, enqueue, maxWaitOf, noteRefusal, victimRank } from "./waiting.js"

let nextId = 1

/** Hands a call to a limiter. Exactly one of its `start` and `refuse` follows, now or later, unless it is released. */
export const submit = (call: Call, target: Target): void => {
  if (inMidStep()) return submitAfterStep(call, target)
  reclaim()
  let routes: ReadonlyArray<Route> = noRoutes
  let refusal: LimiterError | undefined
  try {
    routes = target.routes(call)
    // Users' code has run, here and in `catchUp`, and may have called the call off.
    if (call.state !== NEW) return
    call.id = nextId++
    if (target.debug) call.spec = traced(call.spec, target)
    if (typeof call.spec.cost === "number") checkBareCost(call.spec.cost, routes)
    if (!admitIfAlone(call, routes[0])) refusal = place(call, target, routes)
    if (refusal !== undefined && gatesOf(routes).some(isBehind)) {
      catchUp(gatesOf(routes))
      routes = target.routes(call)
      if (call.state !== NEW) return
      call.id = nextId++
      refusal = place(call, target, routes)
    }
  } catch (error) {
    if (!(error instanceof LimiterError)) throw error
    refusal = error
  }
  if (routes.length > 0) noteArrival(call, routes)
  if (refusal === undefined && target.host.hasRequests) tie(call, target.host, forsake)
  if (refusal !== undefined) turnAway(call, target, routes, refusal)
  else if (call.state as number === RUNNING && !begin(call)) return flushLater()
  flush()
}

/** Refuses a call as it arrives. */
const turnAway = (call: Call, target: Target, routes: ReadonlyArray<Route>, error: LimiterError): void => {
  const refusal = explained(error, target.label, call.spec.trace?.origin)
  const culprit = routes.length > 0 ? culpritOf(call, routes, error) : gateless.get(error)?.()
  call.state = DONE
  call.id ||= nextId++
  if (culprit) noteRefusal(call, routes.length > 0 ? gatesOf(routes) : [culprit.gate], refusal, culprit)
  call.refuse(refusal)
}

/** Starts are left to the next turn, when the other calls of the same request have gone too. */
const forsake = (call: Call): void => {
  release(call)
  flushLater()
}

const noRoutes: ReadonlyArray<Route> = []

const submitAfterStep = (call: Call, target: Target): void => {
  call.queued()
  afterStep(() => {
    try {
      submit(call, target)
    } catch (error) {
      call.state = DONE
      call.refuse(error as LimiterError)
    }
  })
}

const obstacleOnArrival = (route: Route, spec: CallSpec): LimiterError | undefined => {
  for (let i = 0; i < route.gates.length; i++) if (route.gates[i].shutsOut(spec.drainsBefore)) return closed()
  return obstacle(route, spec)
}

/** The one short cut: the call needs a single gate, it fits, and nobody waits there. */
const admitIfAlone = (call: Call, route: Route): boolean => {
  const gate = route.gates[0]
  const { spec } = call
  if (route.gates.length > 1 || gate.waiting > 0 || gate.remote !== undefined) return false
  if (typeof spec.cost === "object" || obstacleOnArrival(route, spec) !== undefined) return false
  const timed = gate.rules.length > 0 || gate.heldUntil > 0 || gate.controller !== undefined
  const now = timed ? decisionTime(route.gates) : 0
  if (!isDue(limitsAllowAt(gate, spec, now, undefined), now)) return false
  admit(call, route, now, 0)
  return true
}

/** The routes that could ever admit a call. Throws the first obstacle when there is none. */
const viableRoutes = (routes: ReadonlyArray<Route>, spec: CallSpec): ReadonlyArray<Route> => {
  const error = obstacleOnArrival(routes[0], spec)
  const viable = error === undefined && routes.length === 1 ? routes : withoutObstacle(routes, spec)
  if (viable.length === 0) throw error
  return viable
}

const withoutObstacle = (routes: ReadonlyArray<Route>, spec: CallSpec): ReadonlyArray<Route> =>
  routes.filter((route) => obstacleOnArrival(route, spec) === undefined)

/** Admits the call if it fits and nobody is before it, or else queues it. Gives the refusal if neither works. */
const place = (call: Call, target: Target, routes: ReadonlyArray<Route>): LimiterError | undefined => {
  const { spec } = call
  const viable = viableRoutes(routes, spec)
  if (typeof spec.cost === "object") checkUnits("cost", spec.cost, ratesOf(gatesOf(routes)))
  const now = call.timing = decisionTime(gatesOf(viable))
  for (let i = 0; i < viable.length; i++) {
    const gates = deciding(viable[i])
    const lane = laneFor(gates)
    if (lane?.head !== undefined && lane.queue.order.before(lane.head, call)) continue
    if (findBlocker(gates, call, now, true, lane) ?? findUngranted(gates, call, now)) continue
    for (const gate of gates) {
      gate.line?.order.fair?.serveNewcomer(call.tenant, call.size)
      // The overtaken head may now have to wait longer.
      if (gate.waiting > 0) mark(gate)
    }
    admit(call, viable[i], now, 0)
    return undefined
  }
  return wait(call, target, routes, viable, now)
}

/** Queues the call, dropping others where the policy says so. Gives the refusal if it cannot wait. */
const wait = (
  call: Call,
  target: Target,
  routes: ReadonlyArray<Route>,
  viable: ReadonlyArray<Route>,
  now: number
): LimiterError | undefined => {
  const gates = gatesOf(viable)
  const maxWait = maxWaitOf(call, gates)
  const full = !call.spec.patient && gates.some(isFull)
  // With a store, "now" and "no room" mean once it has answered.
  const store = full || maxWait === 0 ? storeToAsk(call, viable, now) : undefined
  if (maxWait < Infinity) {
    const at = earliestOnArrival(call, viable, now)
    if ((maxWait === 0 && store === undefined) || !isDue(at, now + maxWait)) {
      return waitExceeded(maxWait, timeUntil(at, now) || undefined, target.label)
    }
  }
  let open = viable
  if (full && store !== undefined) store.reprieve(call)
  else if (full) {
    open = withRoom(viable, call)
    if (open.length === 0) return queueFull("queue.capacity", fullGate(viable[0], call)!.settings.queue.capacity)
    makeRoom(gatesOf(open), now)
  }
  call.queued()
  enqueue(call, routes, open, now)
  // A timer may be overdue or lost, and the clock may have jumped. A store's answer brings a look soon enough.
  for (let i = 0; i < gates.length; i++) if (gates[i].alarm?.isSet && !gates[i].remote?.busy) mark(gates[i])
  return undefined
}

const ratesOf = (gates: ReadonlyArray<Gate>) => gates.flatMap((gate) => gate.settings.rate)

/** Whether admission has yet to start calls at this gate that it could. */
const isBehind = (gate: Gate): boolean => {
  if (gate.waiting === 0) return false
  if (gate.marked || gate.deferred) return true
  const head = gate.alarm?.isSet ? gate.line?.head : undefined
  const now = gate.host.now()
  return head !== undefined && isDue(readyAt(gate, head, now), now)
}

/** A store that has yet to answer for a call which nothing else keeps from starting now. */
const storeToAsk = (call: Call, routes: ReadonlyArray<Route>, now: number): Remote | undefined => {
  for (const { gates } of routes) {
    const store = gates.find((gate) => gate.remote?.mayGrant(call))?.remote
    if (store !== undefined && findBlocker(gates, call, now, false) === undefined) return store
  }
  return undefined
}

const isFull = (gate: Gate): boolean => gate.waiting >= gate.settings.queue.capacity

/** A gate of the route whose queue is full, with nobody in it who would make way for the call. */
const fullGate = ({ gates }: Route, call: Call): Gate | undefined =>
  gates.find((gate) =>
    isFull(gate) && (gate.settings.queue.capacity === 0 || (gate.victims?.wouldLead(victimRank(gate, call)) ?? true))
  )

const withRoom = (routes: ReadonlyArray<Route>, call: Call): ReadonlyArray<Route> =>
  routes.filter((route) => fullGate(route, call) === undefined)

/** Each full gate loses one waiter. One that needed several of them makes room in all. */
const makeRoom = (gates: ReadonlyArray<Gate>, now: number): void => {
  const crowds = gates.map((gate) => gate.waiting)
  gates.forEach((gate, index) => {
    if (isFull(gate) && gate.waiting === crowds[index]) shed(gate, gate.victims!.first!.item, now)
  })
}

const readActual = ({ route, spec }: Call, input: unknown): Cost => {
  const actual = readCost(input, "settle")
  if (typeof actual === "object") checkUnits("settle", actual, ratesOf(route!.gates))
  // A bare token count would be charged to the rate that counts requests.
  else if (typeof spec.cost === "object") throw invalidCall("settle", input, "an amount per unit, as in cost")
  return actual
}

/** Replaces an admitted call's estimate with its real cost, also after it has ended. Throws `InvalidCall`. */
export const settle = (call: Call, input: unknown): void => {
  const { gates } = call.route!
  const actual = naming(() => labelOf(gates), () => readActual(call, input))
  if (inMidStep()) return afterStep(() => settle(call, actual))
  call.receipt?.settle(gates[0].host.now(), actual)
  gates.forEach(mark)
}

/** Counts a running call's permits as `abandoned`, or no longer. */
export const noteAbandoned = (call: Call, sign: 1 | -1): void => {
  for (const gate of call.route!.gates) gate.abandoned += sign * call.spec.permits
}

/**
 * Ends a call in whatever state it is: frees its permits or its place in the queue. Safe to repeat. `ok` tells whether
 * `result` is the task's value or its error, and is undefined when the caller gave up. A `flush` must follow.
 */
export const release = (call: Call, ok?: boolean, result?: unknown): void => {
  if (inMidStep()) return releaseAfterStep(call, ok, result)
  const { state } = call
  call.state = DONE
  untie(call)
  if (state === RUNNING) finish(call, ok, result)
  else if (state === WAITING) cancel(call)
}

const releaseAfterStep = (call: Call, ok: boolean | undefined, result: unknown): void =>
  afterStep(() => release(call, ok, result))

const outcomeOf = (ok: boolean | undefined, result: unknown): Outcome | undefined =>
  ok === undefined ? undefined : ok ? { ok, value: result } : { ok, error: result }

/** Runs the user's `classify`, so it comes before the step. That may itself replace the controller. */
const adapt = (gate: Gate, { receipt, spec: { permits } }: Call, outcome: Outcome | undefined): void =>
  gate.host.shield(() => {
    const { controller, host, inUse } = gate
    const cap = controller!({ outcome, startedAt: receipt!.startedAt, now: host.now(), inUse, permits })
    if (gate.controller === controller) gate.cap = cap
  })

const finish = (call: Call, ok: boolean | undefined, result: unknown): void => {
  const { receipt } = call
  const { gates } = call.route!
  if (receipt !== undefined) {
    for (let i = 0; i < gates.length; i++) if (gates[i].controller) adapt(gates[i], call, outcomeOf(ok, result))
    receipt.finish(gates[0].host)
  }
  for (let i = 0; i < gates.length; i++) {
    const gate = gates[i]
    // Sums past 2^53 are rounded, and what is lost must not stay for good.
    gate.inUse = ++gate.finished === gate.started ? 0 : Math.max(gate.running, gate.inUse - call.spec.permits)
    if (gate.inUse === 0) gate.abandoned = 0
    gate.remote?.finished(call)
    if (ok === false) gate.failed++
    if (gate.census) {
      gate.census.finished++
      if (ok === false) gate.census.failed++
    }
    if (gate.listeners) gate.emit({ _tag: "Finished", call, outcome: outcomeOf(ok, result) })
    if (gate.waiting > 0 || (gate.running === 0 && (gate.listeners || gate.idlers || gate.keeper))) mark(gate)
  }
}

const cancel = (call: Call): void => {
  const gates = waitingAt(call)
  dequeue(call, undefined)
  for (const gate of gates) {
    gate.cancelled++
    if (gate.census) gate.census.cancelled++
    if (gate.listeners) gate.emit({ _tag: "Cancelled", call })
  }
}
