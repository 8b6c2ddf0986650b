import type { Call } from "../engine/call.js"
import type { HeapItem } from "../heap.js"
import type { Lane } from "./lane.js"
import type { Waiter } from "./waiter.js"

/** Empty slots that are not worth a compaction. */
const SPARE_SLOTS = 32

/**
 * Waiters that arrived in order, or in reverse order, and what they cost together. It is an array with gaps because
 * the garbage collector takes twice as long over a long doubly linked list.
 */
export class Run implements HeapItem {
  heapIndex = -1
  readonly lane: Lane
  readonly key: number | string
  /** The first to start and the last. */
  head: Waiter
  tail: Waiter
  size = 0
  /** Later arrivals go first. */
  reversed = false
  /** Under fair order: the head's turn, and the order in which equal turns were given. */
  turn = 0
  turnSerial = 0
  /** In order of arrival. The slots at `from` and at the end are never empty. */
  private slots: Array<Waiter | undefined>
  private from = 0
  /** Waiters that have no other way to start, and so are sure to spend here. */
  private sure = 0
  /** By unit, how far their costs are from 1 each. */
  private surplus: Map<string | undefined, number> | undefined = undefined

  constructor(lane: Lane, key: number | string, first: Waiter) {
    this.lane = lane
    this.key = key
    this.head = this.tail = first
    this.slots = [first]
    first.run = this
    first.slot = 0
    this.count(first.call, 1)
  }

  /** Adds a waiter behind all others or, in a reversed run, before them. */
  add(waiter: Waiter): void {
    waiter.run = this
    waiter.slot = this.slots.push(waiter) - 1
    if (this.reversed) this.head = waiter
    else this.tail = waiter
    this.count(waiter.call, 1)
  }

  remove(waiter: Waiter): void {
    const { slots } = this
    slots[waiter.slot] = waiter.run = undefined
    this.count(waiter.call, -1)
    if (this.size === 0) return
    while (slots[this.from] === undefined) this.from++
    while (slots[slots.length - 1] === undefined) slots.pop()
    this.head = slots[this.reversed ? slots.length - 1 : this.from]!
    this.tail = slots[this.reversed ? this.from : slots.length - 1]!
    if (slots.length > 4 * this.size + SPARE_SLOTS) this.compact()
  }

  cost(unit: string | undefined): number {
    return this.sure + (this.surplus?.get(unit) ?? 0)
  }

  /** Visits up to `most` waiters, from the head on. */
  forEach(visit: (waiter: Waiter) => void, most: number): void {
    for (let slot = this.head.slot, left = Math.min(most, this.size); left > 0; slot += this.reversed ? -1 : 1) {
      const waiter = this.slots[slot]
      if (waiter === undefined) continue
      left--
      visit(waiter)
    }
  }

  private compact(): void {
    const kept: Array<Waiter> = []
    for (let slot = this.from; slot < this.slots.length; slot++) {
      const waiter = this.slots[slot]
      if (waiter !== undefined) waiter.slot = kept.push(waiter) - 1
    }
    this.slots = kept
    this.from = 0
  }

  private count({ spec: { cost }, twin }: Call, sign: 1 | -1): void {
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
