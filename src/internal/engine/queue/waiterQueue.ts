import { type FairShare, isMissed, type Turn } from "./fairShare.js"
import { Heap } from "./heap.js"
import { type Entry, Run } from "./run.js"

/** Who goes first. It never changes its mind about two queued entries, unless one of them gets a new turn. */
export interface Order<T> {
  readonly before: (a: T, b: T) => boolean
  /** What counts before all else: the higher goes first. */
  readonly level: (entry: T) => number
  /** Entries with equal keys tend to arrive already in order. Under a fair order they have one tenant. */
  readonly keyOf: (entry: T) => number | string
  readonly fair: FairShare | undefined
  /** Of the orders that meet in one queue, the most particular decides. */
  readonly particularity: number
}

/** Why an entry leaves. One that is moved takes its turns along. */
export type Leaving = "served" | "gone" | "moved"

/** `totalAhead` looks at no more runs than this. It may then count too little, never too much. */
const MAX_RUNS_COUNTED = 64

/** No turns. */
export const noTurns: ReadonlyArray<Turn> = []

/**
 * The one queue: a heap of sorted runs. Arrivals in order extend a run in O(1), whether FIFO, LIFO or a few
 * priorities; any other order costs O(log n). Under a fair order there is one run per key.
 */
export class WaiterQueue<T extends Entry> {
  readonly order: Order<T>
  readonly runs: Heap<Run<T>>
  private readonly owner: unknown
  /** The fair orders in which each run holds a turn. */
  private readonly shares: ReadonlyArray<FairShare>
  /** The run last added to, and by key the earlier ones that may still grow. */
  private recent: Run<T> | undefined = undefined
  private open: Map<number | string, Run<T>> | undefined = undefined
  private unsorted: Set<Run<T>> | undefined = undefined

  constructor(owner: unknown, order: Order<T>, shares: ReadonlyArray<FairShare>) {
    this.owner = owner
    this.order = order
    this.shares = shares
    this.runs = new Heap((a, b) => order.before(a.head, b.head))
  }

  get head(): T | undefined {
    return this.runs.peek()?.head
  }

  /** `turns` are those that it brings from another place. After adding entries out of arrival order, call `sort`. */
  add(entry: T, turns: ReadonlyArray<Turn>): void {
    const { before, fair, keyOf } = this.order
    const key = keyOf(entry)
    let run = this.recent?.key === key ? this.recent : this.open?.get(key)
    const behind = run !== undefined && (fair !== undefined || before(run.tail, entry))
    if (run?.size === 1) run.reversed = !behind
    if (run !== undefined && (run.reversed ? before(entry, run.head) : behind)) {
      if (fair !== undefined && entry.id < run.tail.id) (this.unsorted ??= new Set()).add(run)
      run.add(entry)
    } else {
      run = new Run(this.owner, key, entry, this.turnsFor(entry, turns))
      if (this.recent !== undefined) (this.open ??= new Map()).set(this.recent.key, this.recent)
      this.open?.set(key, run)
    }
    for (let i = 0; i < turns.length; i++) {
      if (!run.turns.includes(turns[i])) turns[i].share.pass(turns[i], false, undefined)
    }
    this.recent = run
    if (run.head === entry) this.runs.place(run)
  }

  /** Gives the turns that a moved entry takes along. */
  remove(entry: T, why: Leaving): ReadonlyArray<Turn> {
    const run = entry.run!
    const wasHead = run.head === entry
    run.remove(entry)
    if (!wasHead) return noTurns
    const { turns } = run
    const next = run.size > 0 ? run.head : undefined
    run.renewed = false
    if (why === "moved") run.turns = next ? this.turnsFor(next, noTurns) : noTurns
    else for (let i = 0; i < turns.length; i++) turns[i].share.pass(turns[i], why === "served", next?.size)
    if (next !== undefined) this.runs.place(run)
    else {
      this.runs.remove(run)
      if (this.recent === run) this.recent = undefined
      if (this.open?.get(run.key) === run) this.open.delete(run.key)
    }
    return why === "moved" ? turns : noTurns
  }

  /** Restores the order within each tenant's run. */
  sort(): void {
    for (const run of this.unsorted ?? []) {
      if (run.size === 0) continue
      run.sort()
      this.runs.place(run)
    }
    this.unsorted = undefined
  }

  /**
   * Gives the head new turns if it has missed one, once. Otherwise a tenant whose runs were held up elsewhere would
   * serve them all in a row. Gives whether it did.
   */
  renewMissedTurn(): boolean {
    const run = this.runs.peek()!
    if (run.renewed || !run.turns.some(isMissed)) return false
    run.renewed = true
    for (const turn of run.turns) if (isMissed(turn)) turn.share.renew(turn, run.head.size)
    this.runs.place(run)
    return true
  }

  /** The total, in one unit, of the entries that are sure to go before `entry`. */
  totalAhead(entry: T, unit: string | undefined): number {
    const { before, fair, keyOf, level } = this.order
    const key = keyOf(entry)
    const runs = this.runs.items
    let total = 0
    for (let i = 0; i < runs.length && i < MAX_RUNS_COUNTED; i++) {
      const { tail } = runs[i]
      const ahead = fair
        ? tail.id < entry.id && (runs[i].key === key || level(tail) > level(entry))
        : tail.id !== entry.id && before(tail, entry)
      if (ahead) total += runs[i].total(unit)
    }
    return total
  }

  /** Visits entries run by run: all of them, or the first `perRun` of each of the `runs` nearest the heap's top. */
  forEach(visit: (entry: T) => void, perRun = Infinity, runs = Infinity): void {
    for (const run of this.runs.items.slice(0, runs)) run.forEach(visit, perRun)
  }

  private turnsFor({ size, tenant }: T, brought: ReadonlyArray<Turn>): ReadonlyArray<Turn> {
    if (this.shares.length === 0) return noTurns
    return this.shares.map((share) => brought.find((turn) => turn.share === share) ?? share.take(tenant, size))
  }
}
