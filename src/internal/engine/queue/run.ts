import { listOf } from "./allocation.js"
import type { Turn } from "./fairShare.js"
import type { HeapItem } from "./heap.js"

/** All that the queue knows of what it holds. None of it but the place may change while the entry is queued. */
export interface Entry {
  /** Its place: set exactly while it is queued. */
  run: Run<this> | undefined
  slot: number
  /** Larger for later arrivals. */
  readonly id: number
  /** Whose turn it takes under a fair order, and for how long. */
  readonly tenant: string | undefined
  readonly size: number
  /** What it adds to the run's totals: 1 of each unit, except where this says otherwise. */
  readonly amounts: number | Readonly<Record<string, number>> | undefined
  /** Whether it counts in those totals. Change it only inside `Run.recount`. */
  readonly counted: boolean
}

/** Empty slots that are not worth a compaction. */
const SPARE_SLOTS = 32

/**
 * Entries that arrived in order, or in reverse order, and their totals. It is an array with gaps because the garbage
 * collector takes twice as long over a long doubly linked list. A run in a queue is never empty.
 */
export class Run<T extends Entry> implements HeapItem {
  heapIndex = -1
  /** What holds the queue that it belongs to. */
  readonly owner: unknown
  readonly key: number | string
  /** The first to leave and the last. */
  head: T
  tail: T
  size = 0
  /** Later arrivals go first. */
  reversed = false
  /** The head's turn in each fair order that it waits under, and whether those were renewed after it missed one. */
  turns: ReadonlyArray<Turn>
  renewed = false
  /** In order of arrival. The slots at `from` and at the end are never empty. */
  private slots: Array<T | undefined>
  private from = 0
  private counted = 0
  /** By unit, how far the counted amounts are from 1 each. */
  private surplus: Map<string | undefined, number> | undefined = undefined

  constructor(owner: unknown, key: number | string, first: T, turns: ReadonlyArray<Turn>) {
    this.owner = owner
    this.key = key
    this.head = this.tail = first
    this.turns = turns
    this.slots = listOf(first)
    first.run = this
    first.slot = 0
    this.count(first, 1)
  }

  /** Adds an entry behind all others or, in a reversed run, before them. */
  add(entry: T): void {
    entry.run = this
    entry.slot = this.slots.push(entry) - 1
    if (this.reversed) this.head = entry
    else this.tail = entry
    this.count(entry, 1)
  }

  remove(entry: T): void {
    const { slots } = this
    slots[entry.slot] = entry.run = undefined
    this.count(entry, -1)
    if (this.size === 0) return
    while (slots[this.from] === undefined) this.from++
    while (slots[slots.length - 1] === undefined) slots.pop()
    this.head = slots[this.reversed ? slots.length - 1 : this.from]!
    this.tail = slots[this.reversed ? this.from : slots.length - 1]!
    if (slots.length > 4 * this.size + SPARE_SLOTS) this.refill(this.entries())
  }

  /** Makes a change to whether an entry is counted. */
  recount(entry: T, change: () => void): void {
    this.count(entry, -1)
    change()
    this.count(entry, 1)
  }

  /** Restores the order of arrival, after older entries were added. */
  sort(): void {
    const entries = this.entries().sort((a, b) => a.id - b.id)
    this.refill(entries)
    this.head = entries[0]
    this.tail = entries[entries.length - 1]
  }

  total(unit: string | undefined): number {
    return this.counted + (this.surplus?.get(unit) ?? 0)
  }

  /** Visits up to `most` entries, from the head on. */
  forEach(visit: (entry: T) => void, most: number): void {
    for (let slot = this.head.slot, left = Math.min(most, this.size); left > 0; slot += this.reversed ? -1 : 1) {
      const entry = this.slots[slot]
      if (entry === undefined) continue
      left--
      visit(entry)
    }
  }

  private entries(): Array<T> {
    return this.slots.filter((entry) => entry !== undefined)
  }

  private refill(entries: Array<T>): void {
    for (let slot = 0; slot < entries.length; slot++) entries[slot].slot = slot
    this.slots = entries
    this.from = 0
  }

  private count(entry: T, sign: 1 | -1): void {
    this.size += sign
    if (!entry.counted) return
    this.counted += sign
    const { amounts } = entry
    if (amounts === undefined || amounts === 1) return
    if (typeof amounts === "number") this.addSurplus(undefined, sign * (amounts - 1))
    else for (const unit in amounts) this.addSurplus(unit, sign * (amounts[unit] - 1))
  }

  private addSurplus(unit: string | undefined, amount: number): void {
    this.surplus ??= new Map()
    this.surplus.set(unit, (this.surplus.get(unit) ?? 0) + amount)
  }
}
