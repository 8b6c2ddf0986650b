import { type Call, type Waiter, waitingAt } from "../engine/state.js"
import { maxWaitOf } from "../engine/waiting.js"
import { costFor } from "../options/call.js"
import { isDue } from "../platform/instant.js"
import { slackOf } from "../rates/rule.js"
import type { Ask } from "./contract.js"
import type { Booking, Mirror } from "./mirror.js"

/** What one reply granted from the rates that `mirrors` stand for. */
export interface Grant {
  readonly mirrors: ReadonlyArray<Mirror>
  /** If it is dated: where it was charged to each, and the last instant at which a call may start on it. */
  readonly bookings: ReadonlyArray<Booking> | undefined
  readonly usableUntil: number
}

const hasSpare = ({ spare, spec }: Mirror): boolean => spare > slackOf(spec.limit)

const giveBack = ({ bookings, mirrors }: Grant, costAt: (mirror: Mirror) => number): void =>
  mirrors.forEach((mirror, i) => mirror.giveBack(costAt(mirror), bookings?.[i]))

/**
 * What the store has granted and no call has used yet. The spare part is not tied to the calls it was asked for: if one of
 * them has left, or a more urgent one has come, whoever is next takes a share of it. Its costs are kept by the mirrors.
 */
export class Grants {
  /** The permits of the spare part. */
  permits = 0
  /** The grant of the call that is being admitted. */
  inUse: Grant | undefined = undefined
  /** A dated grant has gone unused because its time was over. The next is better held. */
  cameLate = false
  /** The grant that the spare part is of. */
  private latest: Grant | undefined = undefined
  /** Calls that have their share, and may still need other limiters. One share serves all of a call's ways. */
  private shares: Map<Call, Grant> | undefined = undefined

  /** Whether anything is left that no call has a share of. */
  get spare(): boolean {
    return this.permits > 0 || !!this.latest?.mirrors.some(hasSpare)
  }

  get hasShares(): boolean {
    return !!this.shares?.size
  }

  hasSharesBeside(call: Call | undefined): boolean {
    return (this.shares?.size ?? 0) > (call && this.has(call) ? 1 : 0)
  }

  has(call: Call): boolean {
    return this.shares?.has(call) === true
  }

  /** Adds the first `calls` calls of some asks. */
  add(asks: ReadonlyArray<Ask>, calls: number, grant: Grant): void {
    const { mirrors } = this.latest = grant
    for (let index = 0, left = calls; left > 0; left -= asks[index++].count) {
      const { costs, count, permits } = asks[index]
      this.permits += Math.min(left, count) * permits
      for (let i = 0; i < mirrors.length; i++) mirrors[i].grant(Math.min(left, count) * costs[i])
    }
  }

  /** Whether the waiter's call has its share, which it takes now if there is enough. */
  cover(waiter: Waiter, mirrors: ReadonlyArray<Mirror>, now: number): boolean {
    const { call } = waiter
    const { spec } = call
    const share = this.shares?.get(call)
    if (!share && spec.permits > this.permits) return false
    const grant = share ?? this.latest!
    if (grant.bookings && !isDue(now, grant.usableUntil)) {
      this.cameLate = true
      if (share) this.dropShares((each) => each === call)
      return false
    }
    if (share) return true
    if (grant.bookings && !startsAtOnce(waiter)) return false
    if (mirrors.some((mirror) => costFor(spec, mirror.unit) > mirror.spare + slackOf(mirror.spec.limit))) return false
    this.permits -= spec.permits
    for (const mirror of mirrors) mirror.spare -= costFor(spec, mirror.unit)
    // A call that needs nothing else, and has no other way, starts in this very step. So its share need not be kept.
    if (waiter !== call || !isAlone(waiter) || !grant.bookings) (this.shares ??= new Map()).set(call, grant)
    return true
  }

  /** The call is being admitted, and so uses its share. */
  use(call: Call): void {
    this.inUse = this.shares?.get(call) ?? this.latest
    this.shares?.delete(call)
  }

  /** The sum of an amount over the shares that the store holds, as against those it has charged. */
  held(amount: (call: Call) => number): number {
    let sum = 0
    if (this.shares?.size) { for (const [call, { bookings }] of this.shares) if (!bookings) sum += amount(call) }
    return sum
  }

  /** Gives whether any went. */
  dropShares(which: (call: Call) => boolean): boolean {
    const { shares } = this
    if (!shares?.size) return false
    const { size } = shares
    for (const [call, grant] of shares) {
      if (!which(call)) continue
      shares.delete(call)
      giveBack(grant, ({ unit }) => costFor(call.spec, unit))
    }
    return shares.size < size
  }

  dropSpare(): void {
    const { latest } = this
    if (latest === undefined) return
    giveBack(latest, ({ spare }) => spare)
    for (const mirror of latest.mirrors) mirror.spare = 0
    this.permits = 0
    this.latest = undefined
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
