import { isDue } from "../host.js"
import { type RateRule, type RateSpec, slackOf } from "./rule.js"

/** A counter that empties when its window ends. A window opens at first use, or follows the calendar. */
export class FixedWindowRule implements RateRule {
  spec: RateSpec
  readonly unit: string | undefined
  private readonly wall: () => number
  /** Monotonic, so a step of the wall clock neither ends nor stretches the open window. */
  private end = -Infinity
  private spent = 0
  /** Numbers the windows, and serves as the ticket. */
  private serial = 0

  constructor(spec: RateSpec, wall: () => number) {
    this.spec = spec
    this.unit = spec.unit
    this.wall = wall
  }

  get maxCost(): number {
    return this.spec.limit
  }

  used(now: number): number {
    return isDue(this.end, now) ? 0 : this.spent
  }

  readyAt(now: number, cost: number, reserved: number): number {
    return cost + reserved > this.spec.limit ? Infinity : this.earliest(now, cost, reserved)
  }

  earliest(now: number, cost: number, ahead: number): number {
    const { limit, window } = this.spec
    const excess = Math.min(this.used(now), limit) + ahead + cost - limit - slackOf(limit)
    if (excess <= 0) return now
    return (isDue(this.end, now) ? this.nextEnd(now) : this.end) + (Math.ceil(excess / limit) - 1) * window
  }

  charge(now: number, cost: number): number {
    if (isDue(this.end, now)) {
      this.end = this.nextEnd(now)
      this.spent = 0
      this.serial++
    }
    this.spent += cost
    return this.serial
  }

  settle(now: number, ticket: number, change: number): number | void {
    if (change > 0) return this.charge(now, change)
    if (ticket === this.serial) this.spent = Math.max(0, this.spent + change)
  }

  freshAt(now: number): number {
    return Math.max(now, this.end)
  }

  retune(now: number, spec: RateSpec): void {
    const growth = spec.window - this.spec.window
    this.spec = spec
    if (growth === 0) return
    if (isDue(this.end, now)) this.end = -Infinity
    else this.end = spec.align ? this.calendarEnd(now) : this.end + growth
  }

  private calendarEnd(now: number): number {
    const { window } = this.spec
    return now + window - (this.wall() % window + window) % window
  }

  private nextEnd(now: number): number {
    const { align, window } = this.spec
    // A wall clock that stepped must not produce a short window, and with it an extra allowance.
    return Math.max(align ? this.calendarEnd(now) : now + window, this.end + window)
  }
}
