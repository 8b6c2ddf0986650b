import type { Call } from "../engine/call.js"
import { Heap, type HeapItem } from "../heap.js"
import type { CallSpec } from "../options/call.js"
import type { Lane } from "./lane.js"
import { type Ordering, runKey } from "./ordering.js"
import type { Waiter } from "./waiter.js"

/** A linked list of waiters that is already in order, and what they cost together. */
export class Run implements HeapItem {
  heapIndex = -1
  readonly lane: Lane
  readonly key: number | string
  head: Waiter
  tail: Waiter
  size = 0
  /** Under fair order: the head's turn, and the order in which equal turns were given. */
  turn = 0
  turnSerial = 0
  /** Waiters that have no other way to start, and so are sure to spend here. */
  private sure = 0
  /** By unit, how far their costs are from 1 each. */
  private surplus: Map<string | undefined, number> | undefined = undefined

  constructor(lane: Lane, key: number | string, first: Waiter) {
    this.lane = lane
    this.key = key
    this.head = this.tail = first
  }

  cost(unit: string | undefined): number {
    return this.sure + (this.surplus?.get(unit) ?? 0)
  }

  count({ spec: { cost }, twin }: Call, sign: 1 | -1): void {
    this.size += sign
    if (twin !== undefined) return
    this.sure += sign
    if (cost === undefined || cost === 1) return
    if (typeof cost === "number") this.addSurplus(undefined, sign * (cost - 1))
    else for (const unit in cost) this.addSurplus(unit, sign * (cost[unit] - 1))
  }

  private addSurplus(unit: string | undefined, amount: number): void {
    this.surplus ??= new Map()
    this.surplus.set(unit, (this.surplus.get(unit) ?? 0) + amount)
  }
}

/** `costAhead` looks at no more runs than this. It may then count too little, which never refuses a call wrongly. */
const MAX_RUNS_COUNTED = 64

/**
 * The one waiter queue: a heap of sorted runs. Arrivals in order extend a run in O(1), whether FIFO, LIFO or a few
 * priorities; any other order costs O(log n).
 */
export class WaiterQueue {
  readonly ordering: Ordering
  private readonly runs: Heap<Run>
  /** The run last added to, and by key the earlier ones that may still grow. */
  private recent: Run | undefined = undefined
  private open: Map<number | string, Run> | undefined = undefined

  constructor(ordering: Ordering) {
    this.ordering = ordering
    this.runs = new Heap((a, b) => ordering.before(a.head, b.head))
  }

  get head(): Waiter | undefined {
    return this.runs.peek()?.head
  }

  add(this: Lane, waiter: Waiter): void {
    const { before, fair } = this.ordering
    const { spec } = waiter.call
    const key = runKey(this.ordering, spec)
    let run = this.openRun(key)
    if (run !== undefined && (fair !== undefined || before(run.tail, waiter))) {
      waiter.previous = run.tail
      run.tail = run.tail.next = waiter
    } else if (run !== undefined && before(waiter, run.head)) {
      waiter.next = run.head
      run.head = run.head.previous = waiter
    } else {
      run = new Run(this, key, waiter)
      if (fair !== undefined) {
        run.turn = fair.take(spec)
        run.turnSerial = ++fair.turnsGiven
      }
      if (this.recent !== undefined) (this.open ??= new Map()).set(this.recent.key, this.recent)
      this.open?.set(key, run)
    }
    this.recent = waiter.run = run
    run.count(waiter.call, 1)
    if (run.head === waiter) this.runs.place(run)
  }

  remove(waiter: Waiter, started: boolean): void {
    const { call: { spec }, next, previous } = waiter
    const run = waiter.run!
    waiter.run = waiter.previous = waiter.next = undefined
    run.count(waiter.call, -1)
    if (next !== undefined) next.previous = previous
    if (previous !== undefined) {
      previous.next = next
      if (next === undefined) run.tail = previous
      return
    }
    const { fair } = this.ordering
    if (fair !== undefined) {
      run.turn = fair.pass(run.turn, spec, started, next?.call.spec)
      if (started) run.turnSerial = ++fair.turnsGiven
    }
    if (next !== undefined) {
      run.head = next
      return this.runs.place(run)
    }
    this.runs.remove(run)
    if (this.recent === run) this.recent = undefined
    if (this.open?.get(run.key) === run) this.open.delete(run.key)
  }

  /** How many waiters a newcomer would join in its run. */
  peers(spec: CallSpec): number {
    return this.openRun(runKey(this.ordering, spec))?.size ?? 0
  }

  /** The cost, in one unit, of waiters that are sure to go before `newcomer`. */
  costAhead(newcomer: Waiter, unit: string | undefined): number {
    const { before, fair, level } = this.ordering
    const key = runKey(this.ordering, newcomer.call.spec)
    const runs = this.runs.items
    let cost = 0
    for (let i = 0; i < runs.length && i < MAX_RUNS_COUNTED; i++) {
      const { tail } = runs[i]
      const ahead = fair ? runs[i].key === key || level(tail.call) > level(newcomer.call) : before(tail, newcomer)
      if (ahead && tail.call.id !== newcomer.call.id && (!fair || tail.call.id < newcomer.call.id)) {
        cost += runs[i].cost(unit)
      }
    }
    return cost
  }

  /** Visits waiters run by run: all of them, or the first `perRun` of each of the `runs` nearest the heap's top. */
  forEach(visit: (waiter: Waiter) => void, perRun = Infinity, runs = Infinity): void {
    for (const run of this.runs.items.slice(0, runs)) {
      let waiter: Waiter | undefined = run.head
      for (let i = 0; waiter !== undefined && i < perRun; i++, waiter = waiter.next) visit(waiter)
    }
  }

  private openRun(key: number | string): Run | undefined {
    return this.recent?.key === key ? this.recent : this.open?.get(key)
  }
}
