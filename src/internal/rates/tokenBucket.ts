import { isDue } from "../platform/instant.js"
import { RateWithLog, withLog } from "./log.js"
import type { State } from "./rate.js"
import { type RateSpec, type Saved, slackOf, startBound } from "./rule.js"

/** An instant, and the tokens missing from a full bucket then. More than `burst` is a debt. */
const AT = 1
const MISSING = 2
/** What a smaller bucket had no room to miss. It counts again if the bucket grows before it has been earned back. */
const CLIPPED = 3
/** Numbers the charges, and serves as the ticket. */
const SERIAL = 4

/** The most low marks that a store keeps. */
const STORED_MARKS = 32

/**
 * A bucket of `burst` tokens that gains `limit` per window, continuously or in steps. It starts full.
 *
 * Its log has the low marks: what was missing just before a charge, kept only where no later mark is as low. They tell
 * how much of a late refund would have spilled from a full bucket, had it never been taken. An entry is its charge's
 * ticket, and its rise over the mark before.
 */
export class TokenBucket extends RateWithLog {
  static override headStart({ stepped, window }: RateSpec): number {
    return stepped ? window : 0
  }

  protected unspent(): State {
    return withLog(0)
  }

  used(now: number): number {
    const { spec: { limit, stepped, window }, state } = this
    let windows = (now - state[AT]) / window
    if (stepped) windows = Math.floor(windows) + (isDue(state[AT] + (Math.floor(windows) + 1) * window, now) ? 1 : 0)
    if (windows > 0) {
      const left = state[MISSING] - windows * limit
      if (left < 0 && state[CLIPPED] > 0) state[CLIPPED] = Math.max(0, state[CLIPPED] + left)
      state[MISSING] = Math.max(0, left)
      state[AT] = stepped ? state[AT] + windows * window : now
    }
    // Steps count from the moment the bucket stops being full, so a full bucket has no state.
    if (state[MISSING] === 0 && state[CLIPPED] === 0) state[AT] = now
    return state[MISSING]
  }

  readyAt(now: number, cost: number, reserved: number): number {
    return cost + reserved > this.spec.burst ? Infinity : this.earliest(now, cost, reserved)
  }

  earliest(now: number, cost: number, ahead: number): number {
    return this.gainedAt(now, this.used(now) + cost + ahead - this.spec.burst)
  }

  charge(now: number, cost: number): number {
    const { state } = this
    const missing = this.used(now)
    // A mark that is lower by rounding alone would stay for good, and keep all before it. The new one takes its level.
    const asLow = missing - this.slack
    let level = missing
    while (this.entries > 0 && this.total >= asLow) {
      level = Math.max(0, Math.min(level, this.total))
      this.pop()
    }
    this.push(++state[SERIAL], level - this.total)
    if (missing === 0) state[AT] = now
    state[MISSING] = missing + cost
    return state[SERIAL]
  }

  /** A bucket that fills up before the call starts gains nothing from then on, which one instant cannot express. */
  override canBook(now: number, at: number): boolean {
    return this.used(now) === 0
      || (this.spec.stepped ? at < this.state[AT] + this.spec.window : at <= this.freshAt(now))
  }

  book(now: number, cost: number, at: number): number {
    const wasFull = this.used(now) === 0
    const ticket = this.charge(now, cost)
    if (wasFull) this.state[AT] = at
    while (this.entries > STORED_MARKS) {
      // The second mark comes down to the first, which can only make a refund smaller.
      const rise = this.amount(1)
      this.add(1, this.amount(0) - rise)
      this.add(2, rise)
      this.dropFirst(1)
    }
    return ticket
  }

  begun(now: number, _ticket: number, cost: number, chargedAt: number): void {
    const at = startBound(now, chargedAt, cost * this.spec.window / this.spec.limit)
    if (this.spec.stepped || at <= this.state[AT]) return
    this.state[MISSING] = Math.max(this.used(at), cost)
  }

  settle(now: number, ticket: number, change: number): number | void {
    if (change > 0) return this.charge(now, change)
    const missing = this.used(now)
    this.state[MISSING] = missing - this.lowerMarks(ticket, Math.min(-change, missing))
  }

  freshAt(now: number): number {
    return this.gainedAt(now, this.used(now))
  }

  override forgottenAt(now: number): number {
    return this.gainedAt(now, this.used(now) + this.state[CLIPPED])
  }

  retune(now: number, spec: RateSpec): void {
    const { state } = this
    const missing = this.used(now)
    // Shrinking the bucket empties it at worst; it does not invent a debt.
    const spent = missing + state[CLIPPED]
    state[MISSING] = Math.min(spent, spec.burst + Math.max(0, missing - this.spec.burst))
    state[CLIPPED] = spent - state[MISSING]
    this.spec = spec
  }

  /** What is missing, then what is clipped, if anything. */
  save(now: number): Saved {
    const missing = this.used(now)
    const age = now - this.state[AT]
    return this.state[CLIPPED] > 0 ? [age, missing, age, this.state[CLIPPED]] : missing > 0 ? [age, missing] : []
  }

  load([age, missing, , clipped = 0]: Saved, now: number): void {
    this.charge(now - age, missing)
    this.state[CLIPPED] = clipped
  }

  private get slack(): number {
    return slackOf(Math.min(this.spec.limit, this.spec.burst))
  }

  /** Lowers the marks after `ticket` by a refund, or by as much as the lowest of them allows. Gives that amount. */
  private lowerMarks(ticket: number, refund: number): number {
    let later = 0
    for (let high = this.entries; later < high;) {
      const middle = (later + high) >>> 1
      if (this.label(middle) > ticket) high = middle
      else later = middle + 1
    }
    if (later === this.entries) return refund
    let level = this.before(later + 1)
    const granted = Math.min(refund, level)
    // Earlier marks that would now be higher come down with it.
    for (const target = level - granted; level > target;) {
      const index = Math.min(later, this.reach(level * (1 - 1e-12)))
      const fall = Math.min(level - target, this.amount(index))
      if (level - fall >= level) break
      this.add(index, -fall)
      level -= fall
    }
    return granted
  }

  private gainedAt(now: number, tokens: number): number {
    const { limit, stepped, window } = this.spec
    const { slack } = this
    if (tokens <= slack) return now
    return this.state[AT] + (stepped ? Math.ceil((tokens - slack) / limit) * window : tokens * window / limit)
  }
}
