import { isDue } from "../platform/instant.js"
import { Rate, type State } from "./rate.js"
import { HELD, type RateSpec, type Saved, startBound } from "./rule.js"

/** Where the current gap began, and the cost it pays for. */
const FROM = 0
const COST = 1
/** Numbers the gaps, and serves as the ticket. */
const SERIAL = 2
/** 1 while a call is running under `countFrom: "finish"`. */
const RUNNING = 3

/** Even spacing: a call of cost `c` is followed by a gap of `c × window ÷ limit`. Idle time earns no burst. */
export class Spaced extends Rate {
  static override maxCost(): number {
    return Infinity
  }

  override get maxCost(): number {
    return Infinity
  }

  protected unspent(): State {
    return [-Infinity, 0, 0, 0]
  }

  used(now: number): number {
    return isDue(this.freshAt(now), now) ? 0 : this.state[COST]
  }

  readyAt(now: number, _cost: number, reserved: number): number {
    return this.state[RUNNING] || reserved > 0 ? Infinity : this.freshAt(now)
  }

  earliest(now: number, _cost: number, ahead: number): number {
    return this.freshAt(now) + this.gap(ahead)
  }

  override fits(): number {
    return 1
  }

  charge(now: number, cost: number): number {
    const ticket = this.spend(now, cost)
    if (this.spec.countFrom === "start") return ticket
    this.state[RUNNING] = 1
    return HELD
  }

  override spend(now: number, cost: number): number {
    const { state } = this
    const end = state[FROM] + this.gap(state[COST])
    // A punctual start continues from the exact end of the last gap, so rounding does not add up.
    state[FROM] = isDue(now, end) && isDue(end, now) ? end : now
    state[COST] = cost
    return ++state[SERIAL]
  }

  book(now: number, cost: number, at: number): number {
    return this.spend(Math.max(at, this.freshAt(now)), cost)
  }

  begun(now: number, ticket: number, cost: number, chargedAt: number): void {
    const { state } = this
    if (ticket === state[SERIAL] && !isDue(now, state[FROM])) state[FROM] = startBound(now, chargedAt, this.gap(cost))
  }

  finish(now: number): number {
    this.state[RUNNING] = 0
    this.state[FROM] = now
    return this.state[SERIAL]
  }

  settle(now: number, ticket: number, change: number): number | void {
    const { state } = this
    const inGap = state[RUNNING] || !isDue(this.freshAt(now), now)
    if (change > 0 && !inGap) return this.spend(now, change)
    if (change > 0 || ticket === state[SERIAL] || ticket === HELD) state[COST] = Math.max(0, state[COST] + change)
  }

  freshAt(now: number): number {
    return Math.max(now, (this.state[RUNNING] ? now : this.state[FROM]) + this.gap(this.state[COST]))
  }

  retune(_now: number, spec: RateSpec): void {
    this.spec = spec
  }

  save(now: number): Saved {
    return this.used(now) > 0 ? [this.state[RUNNING] ? 0 : now - this.state[FROM], this.state[COST]] : []
  }

  load([age, cost]: Saved, now: number): void {
    this.spend(now - age, cost)
  }

  private gap(cost: number): number {
    return cost * this.spec.window / this.spec.limit
  }
}
