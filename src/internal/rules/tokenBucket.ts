import { isDue } from "../host.js"
import { type RateRule, type RateSpec, slackOf, startBound } from "./rule.js"

/** A bucket of `burst` tokens that gains `limit` per window, continuously or in steps. It starts full. */
export class TokenBucketRule implements RateRule {
  spec: RateSpec
  readonly unit: string | undefined
  /** Tokens missing from a full bucket at `at`. More than `burst` is a debt. */
  private missing = 0
  private at = 0
  /** What a smaller bucket had no room to miss. It counts again if the bucket grows before it has been earned back. */
  private clipped = 0
  private charges = 0
  /**
   * Pairs of a ticket and what was missing just before its charge, kept only where no later pair is as low.
   * They tell how much of a late refund would have spilled from a full bucket, had it never been taken.
   */
  private readonly lows: Array<number> = []

  constructor(spec: RateSpec) {
    this.spec = spec
    this.unit = spec.unit
  }

  get maxCost(): number {
    return this.spec.burst
  }

  used(now: number): number {
    const { limit, stepped, window } = this.spec
    let windows = (now - this.at) / window
    if (stepped) windows = Math.floor(windows) + (isDue(this.at + (Math.floor(windows) + 1) * window, now) ? 1 : 0)
    if (windows > 0) {
      const left = this.missing - windows * limit
      if (left < 0 && this.clipped > 0) this.clipped = Math.max(0, this.clipped + left)
      this.missing = Math.max(0, left)
      this.at = stepped ? this.at + windows * window : now
    }
    // Steps count from the moment the bucket stops being full, so a full bucket has no state.
    if (this.missing === 0) this.at = now
    return this.missing
  }

  readyAt(now: number, cost: number, reserved: number): number {
    return cost + reserved > this.spec.burst ? Infinity : this.earliest(now, cost, reserved)
  }

  earliest(now: number, cost: number, ahead: number): number {
    return this.gainedAt(now, this.used(now) + cost + ahead - this.spec.burst)
  }

  charge(now: number, cost: number): number {
    const { lows } = this
    const missing = this.used(now)
    while (lows.length > 0 && lows[lows.length - 1] >= missing) {
      lows.pop()
      lows.pop()
    }
    lows.push(++this.charges, missing)
    this.missing = missing + cost
    return this.charges
  }

  begun(now: number, _ticket: number, cost: number, chargedAt: number): void {
    const at = startBound(now, chargedAt, cost * this.spec.window / this.spec.limit)
    if (this.spec.stepped || at <= this.at) return
    this.missing = Math.max(this.used(at), cost)
  }

  settle(now: number, ticket: number, change: number): number | void {
    if (change > 0) return this.charge(now, change)
    const { lows } = this
    const missing = this.used(now)
    let refund = Math.min(-change, missing)
    let later = lows.length
    for (; later > 0 && lows[later - 2] > ticket; later -= 2) refund = Math.min(refund, lows[later - 1])
    for (; later < lows.length; later += 2) lows[later + 1] -= refund
    this.missing = missing - refund
  }

  freshAt(now: number): number {
    return this.gainedAt(now, this.used(now))
  }

  retune(now: number, spec: RateSpec): void {
    const missing = this.used(now)
    // Shrinking the bucket empties it at worst; it does not invent a debt.
    const spent = missing + this.clipped
    this.missing = Math.min(spent, spec.burst + Math.max(0, missing - this.spec.burst))
    this.clipped = spent - this.missing
    this.spec = spec
  }

  private gainedAt(now: number, tokens: number): number {
    const { limit, stepped, window } = this.spec
    const slack = slackOf(Math.min(limit, this.spec.burst))
    if (tokens <= slack) return now
    return this.at + (stepped ? Math.ceil((tokens - slack) / limit) * window : tokens * window / limit)
  }
}
