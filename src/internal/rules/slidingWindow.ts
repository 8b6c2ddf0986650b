import { isDue } from "../host.js"
import { HELD, NO_TICKET, type RateRule, type RateSpec, slackOf, startBound } from "./rule.js"

/** An exact log of charges: no span of one window holds more than the limit. */
export class SlidingWindowRule implements RateRule {
  spec: RateSpec
  readonly unit: string | undefined
  private readonly times: Array<number> = []
  /** Running totals, so that the entry which frees enough is found by bisection. */
  private readonly sums: Array<number> = []
  /** Entries before this index have expired. */
  private head = 0
  /** Entries cut from the arrays. A ticket is an index that counts them too. */
  private cut = 0
  /** The cost of running calls under `countFrom: "finish"`. */
  private held = 0

  constructor(spec: RateSpec) {
    this.spec = spec
    this.unit = spec.unit
  }

  get maxCost(): number {
    return this.spec.limit
  }

  used(now: number): number {
    this.expire(now)
    return this.sumBefore(this.sums.length) - this.sumBefore(this.head) + this.held
  }

  readyAt(now: number, cost: number, reserved: number): number {
    const room = this.spec.limit + slackOf(this.spec.limit) - cost - reserved
    const excess = this.used(now) - room
    if (excess <= 0) return now
    if (this.held > room) return Infinity
    const needed = this.sumBefore(this.head) + excess
    let low = this.head
    let high = this.sums.length - 1
    while (low < high) {
      const middle = (low + high) >>> 1
      if (this.sums[middle] >= needed) high = middle
      else low = middle + 1
    }
    return this.times[low] + this.spec.window
  }

  earliest(now: number, cost: number, ahead: number): number {
    const { limit, window } = this.spec
    const fullWindows = Math.max(0, Math.ceil((ahead + cost - slackOf(limit)) / limit) - 1)
    const at = this.readyAt(now, ahead + cost - fullWindows * limit, 0)
    return (at === Infinity ? now + window : at) + fullWindows * window
  }

  charge(now: number, cost: number): number {
    if (this.spec.countFrom === "start") return this.append(now, cost)
    this.held += cost
    return HELD
  }

  begun(now: number, ticket: number, _cost: number, chargedAt: number): void {
    if (ticket < this.cut) return
    const at = startBound(now, chargedAt, this.spec.window)
    // Calls made by the task itself follow its entry, and the log must stay sorted.
    for (let i = ticket - this.cut; i < this.times.length && this.times[i] < at; i++) this.times[i] = at
  }

  finish(now: number, cost: number): number {
    this.hold(-cost)
    return cost > 0 ? this.append(now, cost) : NO_TICKET
  }

  settle(now: number, ticket: number, change: number): number | void {
    if (ticket === HELD) return this.hold(change)
    this.expire(now)
    const index = ticket - this.cut
    if (index < this.head) {
      // The charge has left the window: there is nothing to refund, and a debt counts from now.
      return change > 0 ? this.append(now, change) : undefined
    }
    const applied = Math.max(change, this.sumBefore(index) - this.sums[index])
    for (let i = index; i < this.sums.length; i++) this.sums[i] += applied
  }

  freshAt(now: number): number {
    if (this.held > 0) return now + this.spec.window
    return this.used(now) > 0 ? this.times[this.times.length - 1] + this.spec.window : now
  }

  retune(now: number, spec: RateSpec): void {
    this.expire(now)
    this.spec = spec
  }

  private hold(change: number): void {
    const held = this.held + change
    this.held = held > slackOf(this.spec.limit) ? held : 0
  }

  private sumBefore(index: number): number {
    return index > 0 ? this.sums[index - 1] : 0
  }

  private append(now: number, cost: number): number {
    this.sums.push(this.sumBefore(this.sums.length) + cost)
    return this.cut + this.times.push(now) - 1
  }

  private expire(now: number): void {
    const { sums, times } = this
    let head = this.head
    while (head < times.length && isDue(times[head] + this.spec.window, now)) head++
    if (head === this.head) return
    if (head * 2 >= times.length) {
      const expired = sums[head - 1]
      times.splice(0, head)
      sums.splice(0, head)
      for (let i = 0; i < sums.length; i++) sums[i] -= expired
      this.cut += head
      head = 0
    }
    this.head = head
  }
}
