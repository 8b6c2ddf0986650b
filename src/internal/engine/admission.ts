/** The one loop that starts waiting calls, for every rule and every API. `call.ts` tells the rest of a call's life. */
import { noteStalled } from "../inspect/warnings.js"
import { Alarm } from "../platform/alarm.js"
import { isDue } from "../platform/instant.js"
import { Streak } from "../platform/streak.js"
import { errands, inMidStep, mark, markedGates } from "./agenda.js"
import { bounce } from "./claims.js"
import { noteTaken } from "./demand.js"
import { findBlocker, findUngranted, readyAt } from "./fit.js"
import { Receipt } from "./receipt.js"
import { type Call, type Gate, type Route, RUNNING, waitersOf, WAITING } from "./state.js"
import { timersOf } from "./tethers.js"
import { awaitedStore, deadlineOf, dequeue, timeOut } from "./waiting.js"

/** Gates with opposite orders can pass lanes round for ever. After this many moves per lane in a row, fit alone decides. */
const IDLE_BOUNCES_PER_LANE = 8

/** Milliseconds a timer may be late before a call that now fits counts as having missed its `maxWait`. */
const TIMER_SLACK = 5

/** The most starts that `catchUp` makes out of turn, and how deep it may nest. */
const CATCH_UP_STARTS = 2048
const CATCH_UP_DEPTH = 8

/** How many loops and batches are under way. Only the outermost works off the agenda. */
let depth = 0
/** The loop under way leaves starts to the next turn. */
let postponing = false
/** Starts that the loop under way may make even if the event loop is due a turn. */
let urgentStarts = 0
let bouncesSinceStart = 0

/** The time, for a decision at these gates. Whatever they admitted before has begun by now. */
export const decisionTime = (gates: ReadonlyArray<Gate>, now: number = gates[0].host.now()): number => {
  for (let i = 0; i < gates.length; i++) {
    gates[i].beginning?.begun(now)
    gates[i].beginning = undefined
  }
  return now
}

/** Takes a call's permits and charges its rates. `now` may be 0 when no gate of the route reads the time. */
export const admit = (call: Call, route: Route, now: number, waited: number): void => {
  const { gates } = route
  call.state = RUNNING
  call.route = route
  call.timing = waited
  route.taken?.()
  for (let i = 0; i < gates.length; i++) {
    const gate = gates[i]
    gate.inUse += call.spec.permits
    gate.started++
    if (gate.census) {
      gate.census.started++
      if (route.chosen) noteTaken(call, gate)
    }
    gate.active = true
    if (gate.rules.length > 0 || gate.controller !== undefined || gate.remote !== undefined) {
      call.receipt ??= new Receipt(now)
      gate.remote?.admitted(call)
      call.receipt.charge(gate, call.spec)
    }
    if (gate.listeners) gate.emit({ _tag: "Started", call, waited })
  }
}

const watchBeginning = (gate: Gate): void => {
  gate.watchingBeginning = true
  gate.host.defer(() => {
    gate.watchingBeginning = false
    decisionTime(gate.routes[0].gates)
  })
}

/**
 * Begins an admitted call's task, and has its rates count it from the first reading of the clock after that. False:
 * the task begins only when the engine has returned, so that reading comes later, on the next turn at the latest.
 */
export const begin = (call: Call): boolean => {
  const begun = call.start()
  const { receipt } = call
  if (receipt?.charges === undefined) return begun
  const { gates } = call.route!
  if (begun) receipt.begun(gates[0].host.now())
  else {
    for (let i = 0; i < gates.length; i++) {
      if (gates[i].rules.length === 0) continue
      gates[i].beginning = receipt
      if (!gates[i].watchingBeginning) watchBeginning(gates[i])
    }
  }
  return begun
}

const markLater = (gate: Gate): void => {
  if (gate.deferred) return
  gate.deferred = true
  timersOf(gate.host).defer(() => {
    gate.deferred = false
    wake(gate)
  })
}

/** Starts what fits at a gate, one call at a time on a fresh reading of the clock. Gives the time to look again. */
const startWhatFits = (gate: Gate): number => {
  for (let waiter = gate.line?.head; waiter !== undefined; waiter = gate.line?.head) {
    // A full gate is the common end of this loop, and needs no clock.
    if (gate.inUse >= gate.cap) break
    const { call, lane } = waiter
    const gates = lane.owners
    const now = decisionTime(gates)
    const at = readyAt(gate, waiter, now)
    if (!isDue(at, now)) return at
    // A task would begin before a holder that was admitted earlier, who marks the gate once it has heard.
    if (gate.lagging > 0 && !call.lags) break
    if (postponing || ((gate.streak ??= new Streak(gate.host)).isTooLong() && urgentStarts-- <= 0)) {
      markLater(gate)
      break
    }
    if (call.listings !== undefined && now > deadlineOf(call) + TIMER_SLACK && !gates.some((each) => each.remote)) {
      timeOut(call, now)
      continue
    }
    if (lane.queue.order.fair !== undefined && lane.renewMissedTurn()) continue
    const ungranted = findUngranted(gates, waiter, now)
    const inTurn = gates.length > 1 && bouncesSinceStart < IDLE_BOUNCES_PER_LANE * gate.line!.joint!.size
    const blocker = gates.length > 1 ? findBlocker(gates, waiter, now, inTurn) ?? ungranted : ungranted
    if (blocker === gate) break
    if (blocker !== undefined) {
      bouncesSinceStart++
      bounce(waiter, blocker, now)
      continue
    }
    bouncesSinceStart = 0
    waiter = waiter.route!.best?.(waiter, now) ?? waiter
    dequeue(call, waiter)
    admit(call, waiter.route!, now, now - call.arrivedAt)
    if (!begin(call)) postponing = true
  }
  return Infinity
}

/** Refuses the calls whose `maxWait` is over. Gives the next deadline. */
const expire = (gate: Gate): number => {
  for (let first = gate.deadlines?.first; first !== undefined; first = gate.deadlines?.first) {
    const { item: call, key: deadline } = first
    const now = gate.host.now()
    if (!isDue(deadline, now)) return deadline
    // A call that can start at its very deadline does, even if the gate it waits at has yet to be looked at.
    const parkedAt = waitersOf(call).map((waiter) => waiter.lane.parkedAt)
    parkedAt.forEach(startWhatFits)
    const stillWaits = call.state === WAITING && first.heapIndex >= 0
    if (stillWaits && now <= deadline + TIMER_SLACK && parkedAt.some((each) => each.deferred || each.lagging > 0)) {
      for (const each of [...parkedAt, gate]) markLater(each)
      break
    }
    parkedAt.forEach(mark)
    if (!stillWaits) continue
    const store = awaitedStore(call)
    if (store === undefined) timeOut(call, gate.host.now())
    else {
      first.roster.remove(first)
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
  const next = gate.deadlines === undefined ? opening : Math.min(opening, expire(gate))
  if (next < Infinity) gate.alarm ??= new Alarm(timersOf(gate.host), () => wake(gate))
  gate.alarm?.set(next)
  const stalled = gate.waiting > 0 && gate.running > 0 && next === Infinity && !gate.paused
  if (stalled !== gate.stalled && !(stalled && gate.host.isVirtual())) noteStalled(gate, stalled)
  gate.remote?.review()
  if (!gate.idle) return
  // A caller that has yet to hear of its refusal may be about to retry.
  if (errands.empty) rest(gate)
  else mark(gate)
}

const work = (postpone: boolean, urgent: number): void => {
  const wasPostponing = postponing
  const wereUrgent = urgentStarts
  depth++
  postponing = postpone
  urgentStarts = urgent
  bouncesSinceStart = 0
  try {
    while (true) {
      const errand = errands.take()
      if (errand !== undefined) {
        errand()
        continue
      }
      const gate = markedGates.take()
      if (gate === undefined) return
      review(gate)
    }
  } finally {
    depth--
    postponing = wasPostponing
    urgentStarts = wereUrgent
  }
}

const isMineToDo = (): boolean => depth === 0 && !(markedGates.empty && errands.empty) && !inMidStep()

/** Works off the agenda, unless a flush further up the stack is about to. */
export const flush = (): void => {
  if (isMineToDo()) work(false, 0)
}

/**
 * Like `flush`, but starts calls on the next turn. A failure or an interruption is often about to interrupt the
 * waiters too, and each would otherwise start just before it is stopped.
 */
export const flushLater = (): void => {
  if (isMineToDo()) work(true, 0)
}

/** Works off the agenda even inside a flush, for a decision that must not rest on calls which are about to start. */
export const catchUp = (gates: ReadonlyArray<Gate>): void => {
  if (depth >= CATCH_UP_DEPTH) return
  // A gate under review further up the stack is marked, but no longer listed.
  for (const gate of gates) markedGates.add(gate)
  work(false, CATCH_UP_STARTS)
}

/** Makes several changes, and starts nothing until all are made. */
export const batch = <A>(changes: () => A): A => {
  depth++
  try {
    return changes()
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
