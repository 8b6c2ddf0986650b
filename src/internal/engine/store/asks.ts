/** Choosing the waiters to ask the store about. */
import { type CallSpec, costFor } from "../../options/call.js"
import { isDue } from "../../time/instant.js"
import { claimOn, readyAt } from "../fit.js"
import { outranks } from "../ordering.js"
import type { Gate, Waiter } from "../state.js"
import type { Ask } from "./contract.js"
import type { Grants } from "./grants.js"

/** Calls per report. It bounds the script's run time and the size of a message. */
const BATCH = 256

/** Sorted runs of the queue that a report draws from. */
const RUNS = 32

type Units = ReadonlyArray<{ readonly unit: string | undefined }>

/** A waiter parked elsewhere that has claimed this gate and has no grant yet. Its grant is its claim on the fleet. */
export const claimantOf = (gate: Gate, grants: Grants, now: number): Waiter | undefined => {
  const claimant = claimOn(gate, now)?.waiter
  return claimant && !grants.earmarked.has(claimant) ? claimant : undefined
}

/** The gate's next waiter, if only the store stands in its way there. */
export const nextToAsk = (gate: Gate, grants: Grants, now: number): Waiter | undefined => {
  const head = gate.line?.head
  const claimant = claimantOf(gate, grants, now)
  const next = claimant && !(head && outranks(head.call, claimant.call)) ? claimant : head
  return next !== undefined && isDue(readyAt(gate, next, now), now) ? next : undefined
}

/** Whether the store would give two calls the same answer. */
export const sameNeed = (a: CallSpec, b: CallSpec, rates: Units): boolean =>
  a === b || (a.permits === b.permits && rates.every(({ unit }) => costFor(a, unit) === costFor(b, unit)))

/** The waiters at the front, in order, as far as this process's own use of the cap leaves room. */
export const frontOf = (gate: Gate, next: Waiter): Array<Waiter> => {
  const { order, parked } = gate.line!
  const front: Array<Waiter> = []
  // The top of a heap holds its least item and most of the next ones. A miss only delays a call by one report.
  for (const branch of parked.items.slice(0, BATCH)) {
    // Whether other limiters will admit a lane's second call is not known until its first has started.
    if (branch !== gate.line!.own) front.push(branch.head!)
    else gate.line!.own.queue.forEach((waiter) => front.push(waiter), BATCH, RUNS)
  }
  front.sort((a, b) => order.before(a, b) ? -1 : 1)
  if (front[0] !== next) front.unshift(next)
  let inUse = gate.inUse
  const end = front.findIndex(({ call }, index) =>
    (inUse += call.spec.permits) > gate.cap && index > 0 || index === BATCH
  )
  return end < 0 ? front : front.slice(0, end)
}

/** Waiters as runs of equal calls. */
export const toAsks = (waiters: ReadonlyArray<Waiter>, rates: Units): Array<Ask> => {
  const asks: Array<Ask> = []
  let last: CallSpec | undefined
  for (const { call: { spec } } of waiters) {
    if (last !== undefined && sameNeed(last, spec, rates)) asks[asks.length - 1].count++
    else asks.push({ count: 1, permits: spec.permits, costs: rates.map(({ unit }) => costFor(spec, unit)) })
    last = spec
  }
  return asks
}

/** The first `calls` calls of some asks. */
export const firstOf = (asks: ReadonlyArray<Ask>, calls: number): Array<Ask> => {
  let left = calls
  return asks.map((ask) => {
    const count = Math.min(left, ask.count)
    left -= count
    return { ...ask, count }
  })
}
