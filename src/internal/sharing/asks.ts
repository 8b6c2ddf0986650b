/** Choosing the waiters to ask the store about. */
import { claimOn, earliestAt, readyAt } from "../engine/fit.js"
import { outranks } from "../engine/ordering.js"
import { append, listOf, mapped, shortLived } from "../engine/queue/allocation.js"
import { Heap, type HeapItem } from "../engine/queue/heap.js"
import { type Branch, type Group, Lane } from "../engine/queue/lanes.js"
import type { Call, Gate, Waiter } from "../engine/state.js"
import { type CallSpec, costFor } from "../options/call.js"
import { isDue } from "../platform/instant.js"
import type { Ask } from "./contract.js"
import { type Grants, permitsOf } from "./grants.js"

/** Calls per report. It bounds the script's run time and the size of a message. */
const BATCH = 256

/** Sorted runs of a lane that a report draws from. */
const RUNS = 32

type Units = ReadonlyArray<{ readonly unit: string | undefined }>

/** A waiter parked elsewhere that has claimed this gate and has no grant yet. Its grant is its claim on the fleet. */
const claimantOf = (gate: Gate, grants: Grants, now: number): Waiter | undefined => {
  const claimant = claimOn(gate, now)?.waiter
  return claimant && !grants.has(claimant.call) ? claimant : undefined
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

/** Whether another limiter of a waiter is likely to admit it after `ahead` calls like it. */
export type Likely = (other: Gate, waiter: Waiter, ahead: number, now: number) => boolean

/** Whether a gate's own limits, as far as this process knows them, admit a call after `ahead` like it. */
export const hasRoom = (gate: Gate, { call: { spec } }: Waiter, ahead: number, now: number): boolean =>
  !gate.paused && gate.inUse + (ahead + 1) * spec.permits <= gate.cap
  && isDue(earliestAt(gate, spec, now, (unit) => ahead * costFor(spec, unit)), now)

/** A place in a heap of branches. */
interface Spot extends HeapItem {
  readonly heap: Heap<Branch<Waiter, Gate>>
  readonly index: number
}

/** The lanes that stand at a gate, in the order of their heads. Only as much of each heap is read as is taken. */
function* lanesAt(gate: Gate): Generator<Lane<Waiter, Gate>> {
  const { order, parked } = gate.line!
  const headOf = ({ heap, index }: Spot): Waiter => heap.items[index].head!
  const frontier = new Heap<Spot>((a, b) => order.before(headOf(a), headOf(b)))
  const open = (heap: Spot["heap"], index: number): void => {
    if (index < heap.items.length) frontier.place({ heapIndex: -1, heap, index })
  }
  open(parked, 0)
  for (let spot = frontier.peek(); spot !== undefined; spot = frontier.peek()) {
    const { heap, index } = spot
    const branch = heap.items[index]
    frontier.remove(spot)
    open(heap, 2 * index + 1)
    open(heap, 2 * index + 2)
    if (branch instanceof Lane) yield branch
    else open((branch as Group<Waiter, Gate>).passed, 0)
  }
}

/** The waiters that stand at a gate, roughly the first of them. A miss only delays a call by one report. */
export const standingAt = (gate: Gate, likely: Likely, now: number): Array<Waiter> => {
  const waiters: Array<Waiter> = []
  const counts = new Map<Gate, number>()
  let lanes = 0
  for (const { owners, queue } of lanesAt(gate)) {
    const take = (waiter: Waiter): void => {
      if (owners.length > 1) {
        // A grant that another member's refusal makes useless keeps others waiting for a round trip.
        if (!owners.every((other) => other === gate || likely(other, waiter, counts.get(other) ?? 0, now))) return
        for (const other of owners) counts.set(other, (counts.get(other) ?? 0) + 1)
      }
      waiters.push(waiter)
    }
    queue.forEach(take, owners.length === 1 || waiters.length < 4 * BATCH ? BATCH : 1, RUNS)
    if (++lanes === BATCH) break
  }
  return waiters
}

/** The first waiter of each call. */
const onePerCall = (waiters: ReadonlyArray<Waiter>): Array<Waiter> => {
  const seen = new Set<Call>()
  return waiters.filter(({ call }) => call.alternatives === undefined || (!seen.has(call) && seen.add(call)))
}

/** A waiter for each of these calls that has no grant, in order, as far as this process's own use of the cap leaves room. */
export const frontOf = (
  gate: Gate,
  grants: Grants,
  next: Waiter | undefined,
  waiters: ReadonlyArray<Waiter>
): Array<Waiter> => {
  if (waiters.length === 0) return next === undefined || grants.has(next.call) ? [] : listOf(next)
  const sorted = waiters.filter((waiter) => waiter !== next && waiter.run !== undefined && !grants.has(waiter.call))
  sorted.sort((a, b) => gate.line!.order.before(a, b) ? -1 : 1)
  if (next !== undefined && !grants.has(next.call)) sorted.unshift(next)
  const front = onePerCall(sorted)
  let inUse = gate.inUse + grants.held(permitsOf)
  const end = front.findIndex((waiter, index) =>
    (inUse += waiter.call.spec.permits) > gate.cap && waiter !== next || index === BATCH
  )
  return end < 0 ? front : front.slice(0, end)
}

const noAsks: ReadonlyArray<Ask> = []

const askFor = (spec: CallSpec, priority: number, rates: Units): Ask => shortLived({
  count: 1,
  priority,
  permits: spec.permits,
  costs: mapped(rates, ({ unit }) => costFor(spec, unit))
})

/** Waiters as runs of equal calls. Each is as urgent as the most urgent behind it, which cannot start before it. */
export const toAsks = (
  waiters: ReadonlyArray<Waiter>,
  rates: Units,
  aging: number | undefined,
  now: number
): ReadonlyArray<Ask> => {
  let asks: Array<Ask> | undefined
  let last: Ask | undefined
  for (let i = 0; i < waiters.length; i++) {
    const { arrivedAt, spec } = waiters[i].call
    const priority = spec.priority + (aging === undefined ? 0 : Math.floor((now - arrivedAt) / aging))
    if (last?.priority === priority && sameNeed(waiters[i - 1].call.spec, spec, rates)) last.count++
    else asks = append(asks, last = askFor(spec, priority, rates))
  }
  if (asks === undefined) return noAsks
  for (let i = asks.length - 2; i >= 0; i--) asks[i].priority = Math.max(asks[i].priority, asks[i + 1].priority)
  return asks
}
