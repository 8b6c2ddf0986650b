import { type Call, type Waiter, waitingAt } from "../engine/state.js"
import { maxWaitOf } from "../engine/waiting.js"
import { costFor } from "../options/call.js"
import { isDue } from "../platform/instant.js"
import { slackOf } from "../rates/rule.js"
import type { Ask } from "./contract.js"
import type { Booking, Mirror } from "./mirror.js"

/** What the store charged for a grant, to each of `mirrors`. It covers calls that start until `usableUntil`. */
export interface Dated {
  readonly usableUntil: number
  readonly mirrors: ReadonlyArray<Mirror>
  readonly bookings: ReadonlyArray<Booking>
}

const isStale = (dated: Dated | undefined, now: number): boolean =>
  dated !== undefined && !isDue(now, dated.usableUntil)

const refund = (dated: Dated | undefined, costAt: (mirror: Mirror) => number): void =>
  dated?.mirrors.forEach((mirror, i) => mirror.refund(dated.bookings[i], costAt(mirror)))

/**
 * What the store has granted and no call has used yet. The spare part is not tied to the calls it was asked for: if one of
 * them has left, or a more urgent one has come, whoever is next takes a share of it. Its costs are kept by the mirrors.
 * What is given up is refunded if it was dated, and else returned by leaving it out of the next report.
 */
export class Grants {
  /** The permits of the spare part. */
  permits = 0
  /** The charge that covers the call which is being admitted. Undefined if its grant was held. */
  prepaid: Dated | undefined = undefined
  /** A dated grant has gone unused because its time was over. The next is better held. */
  cameLate = false
  /** The spare part's charge. */
  private dated: Dated | undefined = undefined
  /** Waiters that have their share, and may still need other limiters. */
  private shares: Map<Waiter, Dated | undefined> | undefined = undefined

  /** Whether anything is left that no waiter has a share of. */
  get spare(): boolean {
    return this.permits > 0
  }

  get hasShares(): boolean {
    return !!this.shares?.size
  }

  has(waiter: Waiter): boolean {
    return this.shares?.has(waiter) === true
  }

  /** Adds the first `calls` calls of some asks. */
  add(asks: ReadonlyArray<Ask>, calls: number, mirrors: ReadonlyArray<Mirror>, dated: Dated | undefined): void {
    this.dated = dated
    for (let index = 0, left = calls; left > 0; left -= asks[index++].count) {
      const { costs, count, permits } = asks[index]
      this.permits += Math.min(left, count) * permits
      for (let i = 0; i < mirrors.length; i++) mirrors[i].spare += Math.min(left, count) * costs[i]
    }
  }

  /** Whether the waiter has its share, which it takes now if there is enough. */
  cover(waiter: Waiter, mirrors: ReadonlyArray<Mirror>, now: number): boolean {
    const { spec } = waiter.call
    const hasShare = this.has(waiter)
    if (!hasShare && spec.permits > this.permits) return false
    if (isStale(hasShare ? this.shares!.get(waiter) : this.dated, now)) {
      this.cameLate = true
      if (hasShare) this.dropShares((each) => each === waiter)
      return false
    }
    if (hasShare) return true
    if (this.dated !== undefined && !startsAtOnce(waiter)) return false
    if (mirrors.some((mirror) => costFor(spec, mirror.unit) > mirror.spare + slackOf(mirror.spec.limit))) return false
    this.permits -= spec.permits
    for (const mirror of mirrors) mirror.spare -= costFor(spec, mirror.unit)
    ;(this.shares ??= new Map()).set(waiter, this.dated)
    return true
  }

  /** The call is being admitted, and so uses its share. Under `any`, that may be the share of another of its waiters. */
  use(call: Call): void {
    const { shares } = this
    const waiter = shares!.has(call) ? call : [...shares!.keys()].find((each) => each.call === call)!
    this.prepaid = shares!.get(waiter)
    shares!.delete(waiter)
  }

  /** The sum of an amount over the shares that the store holds, as against those it has charged. */
  held(amount: (call: Call) => number): number {
    let sum = 0
    if (this.shares?.size) { for (const [{ call }, dated] of this.shares) if (!dated) sum += amount(call) }
    return sum
  }

  /** Gives whether any went. */
  dropShares(which: (waiter: Waiter) => boolean): boolean {
    const { shares } = this
    if (!shares?.size) return false
    const { size } = shares
    for (const [waiter, dated] of shares) {
      if (!which(waiter)) continue
      shares.delete(waiter)
      refund(dated, ({ unit }) => costFor(waiter.call.spec, unit))
    }
    return shares.size < size
  }

  dropSpare(mirrors: ReadonlyArray<Mirror>): void {
    refund(this.dated, ({ spare }) => spare)
    this.permits = 0
    this.dated = undefined
    for (const mirror of mirrors) mirror.spare = 0
  }
}

/** For `held`. */
export const permitsOf = (call: Call): number => call.spec.permits

/** Whether a waiter needs one limiter only. */
export const isAlone = (waiter: Waiter): boolean => waiter.run !== undefined && waiter.lane.owners.length === 1

/** Whether a queued call may wait for more than a store's answer. */
export const canWait = ({ call }: Waiter): boolean => maxWaitOf(call, waitingAt(call)) > 0

/** Whether a waiter that has its grant will start, or else be refused, about now. Only such grants are dated. */
export const startsAtOnce = (waiter: Waiter): boolean =>
  isAlone(waiter) || (waiter.run !== undefined && !canWait(waiter))
