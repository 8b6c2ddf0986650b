/** The one routine that starts waiting calls, for every rule and every API. */
import { Alarm } from "../alarm.js"
import { waitExceeded } from "../errors.js"
import { isDue, timeUntil } from "../host.js"
import type { Line } from "../queue/line.js"
import { type Waiter } from "../queue/waiter.js"
import { answers, mark, markedGates } from "./agenda.js"
import { decisionTime } from "./begun.js"
import { type Call, type Route, RUNNING, WAITING } from "./call.js"
import { bounce } from "./claims.js"
import { earliestStart, findBlocker, findUngranted, readyAt } from "./fit.js"
import { deciding, type Gate } from "./gate.js"
import { Receipt } from "./receipt.js"
import { awaitedStore, deadlineOf, dequeue, evict, leave, maxWaitOf, routesOf, waitingAt } from "./waiting.js"

/** Starts in one flush before others get a turn: tasks that queue again at once must not freeze the process. */
const STARTS_PER_FLUSH = 2048

/** Gates with opposite orders can pass lanes round for ever. After this many moves per gate in a row, fit alone decides. */
const IDLE_BOUNCES_PER_LANE = 8

/** Milliseconds a timer may be late before a call that now fits counts as having missed its `maxWait`. */
const TIMER_SLACK = 5

let depth = 0
let budget = 0
let bouncesSinceStart = 0

/** Takes a call's permits and charges its rates. `now` may be 0 when no gate of the route reads the time. */
export const admit = (call: Call, route: Route, now: number, waited: number): void => {
  const { gates } = route
  call.state = RUNNING
  call.route = route
  call.waited = waited
  for (let i = 0; i < gates.length; i++) {
    const gate = gates[i]
    gate.inUse += call.spec.permits
    gate.started++
    gate.active = true
    if (gate.rules.length > 0 || gate.controller !== undefined || gate.remote !== undefined) {
      ;(call.receipt ??= new Receipt(now)).charge(gate.rules, call.spec)
      gate.remote?.admitted(call)
    }
    if (gate.listeners) gate.emit({ _tag: "Started", call, waited })
  }
}

/** Begins an admitted call's task, then counts its rates from the moment it really began. */
export const begin = (call: Call): void => {
  call.start()
  if (call.receipt?.charges !== undefined) call.receipt.begun(call.route!.gates[0].host.now())
}

const startWaiter = (waiter: Waiter, now: number): void => {
  const { call } = waiter
  const route = waiter.route!
  const offered = call.twin && waitingAt(call)
  dequeue(call, waiter)
  if (offered) leave(call, offered, route.gates)
  admit(call, route, now, now - call.arrivedAt)
  budget--
  bouncesSinceStart = 0
  begin(call)
}

/** Starts what fits at a gate, one call at a time on a fresh reading of the clock. Gives the time to look again. */
const startWhatFits = (gate: Gate): number => {
  for (let lane = gate.line?.parked.peek(); lane !== undefined; lane = gate.line?.parked.peek()) {
    const waiter = lane.head!
    // A full gate is the common end of this loop, and needs no clock.
    if (gate.inUse >= gate.cap) break
    const now = decisionTime(lane.gates)
    const at = readyAt(gate, waiter, now)
    if (!isDue(at, now)) return at
    if (budget <= 0) {
      markLater(gate)
      break
    }
    if (waiter.call.listings !== undefined && !lane.shared && now > deadlineOf(waiter.call) + TIMER_SLACK) {
      timeOut(waiter.call, now)
      continue
    }
    const ungranted = lane.shared ? findUngranted(lane.gates, waiter, now) : undefined
    const blocker = lane.gates.length > 1
      ? findBlocker(lane.gates, waiter, now, bouncesSinceStart < IDLE_BOUNCES_PER_LANE * gate.line!.joint!.size)
        ?? ungranted
      : ungranted
    if (blocker === undefined) startWaiter(waiter, now)
    else if (blocker === gate) break
    else {
      bouncesSinceStart++
      bounce(lane, blocker, now)
    }
  }
  return Infinity
}

/** The time before which a call cannot start on any of its routes. */
export const earliestOf = (call: Call, routes: ReadonlyArray<Route>, now: number): number =>
  Math.min(...routes.map((route) => earliestStart(deciding(route), call, now)))

/** Refuses a waiting call that has not started, or cannot start, within its `maxWait`. */
export const timeOut = (call: Call, now: number): void => {
  const retryAfter = timeUntil(earliestOf(call, routesOf(call), now), now)
  evict(call, waitExceeded(maxWaitOf(call, waitingAt(call)), retryAfter || undefined))
}

/** Refuses the calls whose `maxWait` is over. Gives the next deadline. */
const expire = (gate: Gate, line: Line): number => {
  for (let first = line.deadlines?.peek(); first !== undefined; first = line.deadlines?.peek()) {
    const { call, key } = first
    if (!isDue(key, gate.host.now())) return key
    // A call that can start at its very deadline does, even if the timer of the gate it waits at has yet to ring.
    for (let waiter: Waiter | undefined = call; waiter?.run !== undefined; waiter = waiter.twin) {
      const parkedAt = waiter.run.lane.parkedAt!
      startWhatFits(parkedAt)
      mark(parkedAt)
    }
    if (budget <= 0) {
      markLater(gate)
      break
    }
    if (call.state !== WAITING || first.heapIndex < 0) continue
    const store = awaitedStore(call)
    if (store === undefined) timeOut(call, gate.host.now())
    else {
      first.heap.remove(first)
      store.reprieve(call)
    }
  }
  return Infinity
}

const rest = (gate: Gate): void => {
  const { idlers } = gate
  if (gate.active) {
    gate.active = false
    if (gate.listeners) gate.emit({ _tag: "Idle" })
  }
  gate.idlers = undefined
  gate.keeper?.rested()
  idlers?.forEach((idler) => idler())
}

const review = (gate: Gate): void => {
  let opening: number
  try {
    opening = startWhatFits(gate)
  } finally {
    // It read the state anew after each start, so marks made meanwhile need no second look.
    gate.marked = false
  }
  const { line } = gate
  if (line !== undefined) {
    const next = line.deadlines === undefined ? opening : Math.min(opening, expire(gate, line))
    if (next < Infinity && gate.line === line) line.alarm ??= new Alarm(gate.host, () => wake(gate))
    if (gate.line === line) line.alarm?.set(next)
  }
  gate.remote?.review()
  if (gate.idle) rest(gate)
}

const work = (): void => {
  if (depth++ === 0) budget = STARTS_PER_FLUSH
  bouncesSinceStart = 0
  try {
    while (true) {
      const answer = answers.take()
      if (answer !== undefined) {
        answer.call.refuse(answer.error)
        continue
      }
      const gate = markedGates.take()
      if (gate === undefined) return
      review(gate)
    }
  } finally {
    depth--
  }
}

/** Works off the agenda, unless a flush further up the stack is about to. */
export const flush = (): void => {
  if (depth === 0 && !(markedGates.empty && answers.empty)) work()
}

/** Works off the agenda even inside a flush, for a decision that must not rest on calls which are about to start. */
export const catchUp = (gates: ReadonlyArray<Gate>): void => {
  if (depth >= 8) return
  // A gate under review further up the stack is marked, but no longer listed.
  for (const gate of gates) markedGates.add(gate)
  work()
}

/** Makes several changes, and starts nothing until all are made. */
export const batch = (changes: () => void): void => {
  depth++
  try {
    changes()
  } finally {
    depth--
    flush()
  }
}

/** Looks at a gate now. */
export const wake = (gate: Gate): void => {
  mark(gate)
  flush()
}

const markLater = (gate: Gate): void => {
  if (gate.deferred) return
  gate.deferred = true
  gate.host.defer(() => {
    gate.deferred = false
    wake(gate)
  })
}

/**
 * Like `flush`, but starts calls on the scheduler's next turn. A failure or an interruption is often about to
 * interrupt the waiters too, and each would otherwise start just before it is stopped.
 */
export const flushLater = (): void => {
  if (depth > 0) return
  const quiet: Array<Gate> = []
  for (let gate = markedGates.take(); gate !== undefined; gate = markedGates.take()) {
    gate.marked = false
    if (gate.waiting > 0) markLater(gate)
    else quiet.push(gate)
  }
  quiet.forEach(mark)
  work()
}
