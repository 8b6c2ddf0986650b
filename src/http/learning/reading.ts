import { isDue } from "../../internal/time/instant.js"
import { CONCURRENT, type Counted } from "../headers/model.js"
import { Ramp } from "./ramp.js"

/** Milliseconds for which a server's cap on requests at once is believed after its last mention. */
const CAP_MEMORY = 10_000

/** Units per millisecond that come back before the reset. */
const refillRate = ({ gradual, limit = 0, remaining, resetIn }: Counted): number =>
  gradual && resetIn && limit > remaining ? (limit - remaining) / resetIn : 0

/** Milliseconds until a quota gives anything back, if the server said. */
export const nextRefillIn = (quota: Counted): number | undefined => {
  const rate = refillRate(quota)
  return rate > 0 ? Math.ceil(1 / rate) : quota.resetIn ?? quota.window
}

/** A cap is a quota of which the calls in flight are the only spenders. */
const asAllowance = (quota: Counted, maxHold: number): Counted =>
  quota.unit === CONCURRENT
    ? { ...quota, remaining: Math.max(1, quota.limit ?? quota.remaining + 1), resetIn: Math.min(CAP_MEMORY, maxHold) }
    : quota

/** What one reply said about one quota. */
export class Reading {
  readonly resetAt: number
  /** Lets calls through that the count does not cover, to find out what the server allows by then. */
  readonly probes: Ramp
  /** Replies that may yet come and be older than this one: the calls that were in flight beside it. */
  rivals: number
  /** The cost of calls that have ended since without bringing a count. */
  unreported = 0
  private readonly at: number
  private readonly remaining: number
  private readonly rate: number
  /** The most that is sure to be there after the reset. A sliding window gives back only part. */
  private readonly ceiling: number

  constructor(stated: Counted, now: number, rivals: number, maxHold: number) {
    const quota = asAllowance(stated, maxHold)
    const resetIn = quota.resetIn ?? quota.window ?? Infinity
    const refillIn = nextRefillIn(quota)
    this.at = now
    this.rivals = rivals
    this.remaining = quota.remaining
    this.rate = refillRate(quota)
    this.ceiling = Math.max(quota.remaining, quota.gradual ? quota.limit ?? 0 : 0)
    this.resetAt = now + resetIn
    // Nobody sleeps for an unknown time or beyond the maximum: calls go on, few at a time, and get the server's answer.
    this.probes = refillIn === undefined || refillIn > maxHold
      ? new Ramp(now, rivals)
      : new Ramp(now + Math.min(resetIn, maxHold))
  }

  /** What is left now, calls in flight aside. */
  level(now: number): number {
    return (isDue(this.resetAt, now) ? this.ceiling : this.remaining + this.rate * (now - this.at)) - this.unreported
  }

  /** When the count covers `amount`, or `Infinity`. */
  coversAt(amount: number): number {
    const needed = amount + this.unreported
    if (needed <= this.remaining) return this.at
    if (needed > this.ceiling) return Infinity
    return this.rate > 0 ? this.at + (needed - this.remaining) / this.rate : this.resetAt
  }
}
