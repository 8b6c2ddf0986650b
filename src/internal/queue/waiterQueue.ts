import { Heap } from "../heap.js"
import type { CallSpec } from "../options/call.js"
import type { Lane } from "./lane.js"
import { type Ordering, runKey } from "./ordering.js"
import { Run } from "./run.js"
import type { Waiter } from "./waiter.js"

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
    const behind = run !== undefined && (fair !== undefined || before(run.tail, waiter))
    if (run?.size === 1) run.reversed = !behind
    if (run !== undefined && (run.reversed ? before(waiter, run.head) : behind)) run.add(waiter)
    else {
      run = new Run(this, key, waiter)
      if (fair !== undefined) {
        run.turn = fair.take(spec)
        run.turnSerial = ++fair.turnsGiven
      }
      if (this.recent !== undefined) (this.open ??= new Map()).set(this.recent.key, this.recent)
      this.open?.set(key, run)
    }
    this.recent = run
    if (run.head === waiter) this.runs.place(run)
  }

  remove(waiter: Waiter, started: boolean): void {
    const run = waiter.run!
    const wasHead = run.head === waiter
    run.remove(waiter)
    if (!wasHead) return
    const { fair } = this.ordering
    if (fair !== undefined) {
      run.turn = fair.pass(run.turn, waiter.call.spec, started, run.size > 0 ? run.head.call.spec : undefined)
      if (started) run.turnSerial = ++fair.turnsGiven
    }
    if (run.size > 0) return this.runs.place(run)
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
    for (const run of this.runs.items.slice(0, runs)) run.forEach(visit, perRun)
  }

  private openRun(key: number | string): Run | undefined {
    return this.recent?.key === key ? this.recent : this.open?.get(key)
  }
}
