import { type CallSpec, costFor } from "../../options/call.js"
import { slackOf } from "../rules/rule.js"
import type { Gate, Waiter } from "../state.js"
import type { Ask } from "./contract.js"
import type { Mirror } from "./mirror.js"

/**
 * What the store has granted and no call has used yet. It is not tied to the calls it was asked for: if one of them has
 * left, or a more urgent one has come, whoever is next takes it.
 */
export class Grants {
  private permits = 0
  private readonly costs = new Map<Mirror, number>()
  /** Waiters that have their share, and may still need other limiters. */
  readonly earmarked = new Set<Waiter>()

  /** Whether anything is left that no waiter has a share of. */
  get spare(): boolean {
    return this.permits > 0
  }

  add(granted: ReadonlyArray<Ask>, mirrors: ReadonlyArray<Mirror>): void {
    for (const { costs, count, permits } of granted) {
      this.permits += count * permits
      mirrors.forEach((mirror, index) => this.change(mirror, count * costs[index]))
    }
  }

  /** Whether the waiter has its share, which it takes now if there is enough. */
  cover(waiter: Waiter, mirrors: ReadonlyArray<Mirror>): boolean {
    if (this.earmarked.has(waiter)) return true
    const { spec } = waiter.call
    const short = (mirror: Mirror): boolean =>
      costFor(spec, mirror.unit) > (this.costs.get(mirror) ?? 0) + slackOf(mirror.spec.limit)
    if (spec.permits > this.permits || mirrors.some(short)) return false
    this.permits -= spec.permits
    for (const mirror of mirrors) this.change(mirror, -costFor(spec, mirror.unit))
    this.earmarked.add(waiter)
    return true
  }

  /** The sum of something over the earmarked shares. */
  total(amount: (spec: CallSpec) => number): number {
    let sum = 0
    for (const waiter of this.earmarked) sum += amount(waiter.call.spec)
    return sum
  }

  /** A waiter keeps its share only as a claim, or while another store decides. Gives whether any share went. */
  dropIdle(gate: Gate, claimant: Waiter | undefined): boolean {
    const { size } = this.earmarked
    for (const waiter of this.earmarked) {
      const lane = waiter.run && waiter.lane
      const awaitsOther = lane?.head === waiter && lane.parkedAt !== gate && lane.parkedAt.remote?.undecided
      if (waiter !== claimant && !awaitsOther) this.earmarked.delete(waiter)
    }
    return this.earmarked.size < size
  }

  /** Gives up the spare part: a report that leaves it out returns it. */
  dropSpare(): void {
    this.permits = 0
    this.costs.clear()
  }

  dropAll(): void {
    this.dropSpare()
    this.earmarked.clear()
  }

  private change(mirror: Mirror, amount: number): void {
    this.costs.set(mirror, (this.costs.get(mirror) ?? 0) + amount)
  }
}
