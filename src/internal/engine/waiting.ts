/** Putting calls into the queue and taking them out. Callers `flush` afterwards. */
import type { LimiterError } from "../../LimiterError.js"
import { queueFull } from "../errors.js"
import type { Heap } from "../heap.js"
import { isDue } from "../host.js"
import { closeLane, findLane, type Lane, openLane } from "../queue/lane.js"
import { type Listing, makeListings } from "../queue/line.js"
import { Twin, type Waiter } from "../queue/waiter.js"
import { answers, mark } from "./agenda.js"
import { type Call, DONE, type Route, WAITING } from "./call.js"
import { dropClaims } from "./claims.js"
import { findBlocker, readyAt } from "./fit.js"
import { deciding, type Gate } from "./gate.js"
import type { Remote } from "./remote.js"

/** The routes on which a call waits. */
export const routesOf = (call: Call): Array<Route> => {
  const routes: Array<Route> = []
  for (let waiter: Waiter | undefined = call; waiter !== undefined; waiter = waiter.twin) routes.push(waiter.route!)
  return routes
}

/** Each gate of these routes, once. */
export const gatesOf = (routes: ReadonlyArray<Route>): ReadonlyArray<Gate> =>
  routes.length === 1 ? routes[0].gates : [...new Set(routes.flatMap((route) => route.gates))]

/** The gates that count a call as waiting. */
export const waitingAt = (call: Call): ReadonlyArray<Gate> => call.twin ? gatesOf(routesOf(call)) : call.route!.gates

/** The call's own `maxWait`, or the shortest default among its gates. */
export const maxWaitOf = (call: Call, gates: ReadonlyArray<Gate>): number => {
  let maxWait = Infinity
  for (let i = 0; i < gates.length; i++) maxWait = Math.min(maxWait, gates[i].settings.maxWait)
  return call.spec.maxWait ?? maxWait
}

/** When a waiting call's `maxWait` ends. */
export const deadlineOf = (call: Call): number => call.arrivedAt + maxWaitOf(call, waitingAt(call))

const list = (call: Call, heap: Heap<Listing>, key: number, tie: number): void =>
  heap.place(call.listings = { heapIndex: -1, heap, call, key, tie, next: call.listings })

/** Where a call stands among those a gate would drop: the smallest key goes first, then the smallest tie. */
export const victimRank = (gate: Gate, call: Call, route: Route): readonly [key: number, tie: number] => {
  const { order, overflow } = gate.settings.queue
  if (overflow === "drop-oldest") return [0, call.id]
  const level = gate.openLine().ordering.level(call)
  // Under fair order the tenant with the longest queue pays, so that it cannot crowd the others out.
  if (order === "fair") return [level, -(findLane(deciding(route))?.peers(call.spec) ?? 0)]
  return [level, order === "lifo" ? call.id : -call.id]
}

const headChanged = (lane: Lane, formerHead: Waiter): void => {
  const gate = lane.parkedAt!
  if (lane.gates.length > 1) {
    dropClaims(lane, formerHead)
    lane.bounces = 0
    lane.rateWaits = undefined
  }
  if (lane.head === undefined) closeLane(lane)
  else lane.park(gate)
  mark(gate)
}

const join = (waiter: Waiter, route: Route, now: number): void => {
  const gates = deciding(route)
  const lane = openLane(gates)
  const formerHead = lane.head
  const blocker = formerHead === undefined && gates.length > 1 ? findBlocker(gates, waiter, now, true) : undefined
  waiter.route = route
  lane.add(waiter)
  if (formerHead === undefined) {
    lane.park(blocker ?? (lane.shared ? gates.find((gate) => gate.remote)! : gates[0]))
    mark(lane.parkedAt!)
  } else if (lane.head === waiter) headChanged(lane, formerHead)
}

/** Queues a call on each of its routes. */
export const enqueue = (call: Call, routes: ReadonlyArray<Route>, now: number): void => {
  const gates = gatesOf(routes)
  call.state = WAITING
  for (const gate of gates) {
    gate.waiting++
    gate.active = true
    if (gate.settings.queue.overflow === "reject" || call.spec.patient) continue
    list(call, gate.openLine().victims ??= makeListings(), ...victimRank(gate, call, routes[0]))
  }
  let waiter: Waiter = call
  for (let i = 1; i < routes.length; i++) waiter = waiter.twin = new Twin(call)
  waiter = call
  for (let i = 0; i < routes.length; i++, waiter = waiter.twin!) join(waiter, routes[i], now)
  const maxWait = maxWaitOf(call, gates)
  if (maxWait === Infinity) return
  const timekeeper = call.run!.lane.gates[0]
  list(call, timekeeper.line!.deadlines ??= makeListings(), call.arrivedAt + maxWait, call.id)
  if (call.listings!.heapIndex === 0) mark(timekeeper)
}

/** Takes a call out of every queue and heap. `admitted` is the waiter by which it starts, if it does. */
export const dequeue = (call: Call, admitted: Waiter | undefined): void => {
  const gates = waitingAt(call)
  for (let i = 0; i < gates.length; i++) if (--gates[i].waiting === 0) mark(gates[i])
  if (call.listings !== undefined) {
    // Its deadline may be all that the timekeeper's alarm is set for.
    mark(call.run!.lane.gates[0])
    for (let listing: Listing | undefined = call.listings; listing; listing = listing.next) listing.heap.remove(listing)
    call.listings = undefined
  }
  for (let waiter: Waiter | undefined = call; waiter !== undefined; waiter = waiter.twin) {
    const { lane } = waiter.run!
    const wasHead = lane.head === waiter
    lane.remove(waiter, waiter === admitted)
    if (wasHead) headChanged(lane, waiter)
  }
  call.twin = undefined
}

/** Counts and announces a refusal. */
export const noteRefusal = (call: Call, gates: ReadonlyArray<Gate>, error: LimiterError): void => {
  call.state = DONE
  for (const gate of gates) {
    gate.refused++
    if (gate.listeners) gate.emit({ _tag: "Refused", call, error })
  }
}

/** Refuses a waiting call. It hears of that in the next `flush`. */
export const evict = (call: Call, error: LimiterError): void => {
  const gates = waitingAt(call)
  dequeue(call, undefined)
  noteRefusal(call, gates, error)
  answers.add({ call, error })
}

/** The store whose next answer may start a waiting call, if there is one. */
export const awaitedStore = (call: Call): Remote | undefined => {
  for (let waiter: Waiter | undefined = call; waiter !== undefined; waiter = waiter.twin) {
    const gate = waiter.run!.lane.parkedAt!
    if (!gate.remote?.undecided) continue
    const now = gate.host.now()
    if (isDue(readyAt(gate, waiter, now), now)) return gate.remote
  }
  return undefined
}

/** Tells the members of an `any` that a call, which goes on with `kept`, has left them. */
export const leave = (call: Call, gates: ReadonlyArray<Gate>, kept: ReadonlyArray<Gate>): void => {
  for (const gate of gates) {
    if (gate.listeners && !kept.includes(gate)) gate.emit({ _tag: "Cancelled", call })
  }
}

/** Drops a call from a full gate's queue. It is refused unless it can go on waiting for another member of an `any`. */
export const shed = (gate: Gate, call: Call, now: number): void => {
  const others = routesOf(call).filter(({ gates }) => !gates.includes(gate))
  if (others.length === 0) return evict(call, queueFull("queue.capacity", gate.settings.queue.capacity))
  const gates = waitingAt(call)
  dequeue(call, undefined)
  enqueue(call, others, now)
  leave(call, gates, gatesOf(others))
}
