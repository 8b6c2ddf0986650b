import { sameCalendar, windowIndex, windowStart } from "../options/calendar.js"
import { isDue } from "../platform/instant.js"
import { Rate, type State } from "./rate.js"
import { type RateSpec, type Saved, slackOf } from "./rule.js"

/**
 * Aligned windows of this length or more end when the wall clock says so, also after the machine has slept. Shorter
 * ones keep their length, since a step of the clock would be a large part of them.
 */
const CALENDAR_FROM = 60_000

/** A waiter's timer cannot notice a sleep, so the wall clock is read this often in a window, at most once a minute. */
const LOOKS_PER_WINDOW = 1440

/** When the latest window ends, in monotonic time. */
const END = 0
const SPENT = 1
/** Numbers the windows, and serves as the ticket. */
const SERIAL = 2
/** Its end on the wall clock, and its length there. The length is 0 unless that clock decides. */
const WALL_END = 3
const LENGTH = 4

/** A counter that empties when its window ends. A window opens at first use, or follows the calendar. */
export class FixedWindow extends Rate {
  /** The store's calendar may differ from ours. */
  static override headStart({ calendar, window }: RateSpec): number {
    return window * (calendar ? 1.1 : 1)
  }

  protected unspent(): State {
    return [-Infinity, 0, 0, 0, 0]
  }

  used(now: number): number {
    return this.isOver(now) ? 0 : this.state[SPENT]
  }

  readyAt(now: number, cost: number, reserved: number): number {
    if (cost + reserved > this.spec.limit) return Infinity
    const at = this.earliest(now, cost, reserved)
    if (this.state[LENGTH] === 0) return at
    return Math.min(at, now + Math.max(CALENDAR_FROM, this.spec.window / LOOKS_PER_WINDOW))
  }

  earliest(now: number, cost: number, ahead: number): number {
    const { calendar, limit, window } = this.spec
    const excess = Math.min(this.used(now), limit) + ahead + cost - limit - slackOf(limit)
    if (excess <= 0) return now
    const end = this.isOver(now) ? this.nextEnd(now) : this.state[END]
    const further = Math.ceil(excess / limit) - 1
    if (calendar === undefined || further === 0) return end + further * window
    const next = windowIndex(calendar, this.clock.wall() + end - now + CALENDAR_FROM)
    return end + windowStart(calendar, next + further) - windowStart(calendar, next)
  }

  override forecast(now: number, cost: number, count: number): readonly [number, number] {
    const { limit } = this.spec
    const later = count - Math.max(0, this.fits(now, cost))
    if (later <= 0) return [now, 1]
    const each = Math.floor((limit + slackOf(limit)) / cost)
    const together = (later - 1) % each + 1
    return [this.earliest(now, cost, Math.max(0, limit - this.used(now)) + (later - together) / each * limit), together]
  }

  charge(now: number, cost: number): number {
    const { state } = this
    if (this.isOver(now)) {
      this.endAt(this.nextEnd(now), now)
      state[SPENT] = 0
      state[SERIAL]++
    }
    state[SPENT] += cost
    return state[SERIAL]
  }

  override canBook(now: number, at: number): boolean {
    return this.isOver(now) ? !this.spec.align || at < this.nextEnd(now) : at < this.state[END]
  }

  book(now: number, cost: number, at: number): number {
    return this.charge(this.spec.align || !this.isOver(now) ? now : at, cost)
  }

  settle(now: number, ticket: number, change: number): number | void {
    if (change > 0) return this.charge(now, change)
    if (ticket === this.state[SERIAL]) this.state[SPENT] = Math.max(0, this.state[SPENT] + change)
  }

  freshAt(now: number): number {
    return this.isOver(now) ? now : this.state[END]
  }

  retune(now: number, spec: RateSpec): void {
    const { state } = this
    const growth = spec.window - this.spec.window
    const over = this.isOver(now)
    const moved = growth !== 0 || !sameCalendar(spec.calendar, this.spec.calendar)
    this.spec = spec
    if (!moved) return
    state[LENGTH] = 0
    if (over) state[END] = -Infinity
    else this.endAt(spec.align ? now + this.untilBoundary(0) : state[END] + growth, now)
  }

  /** The age is that of the window's start. For an aligned one it is that of the instant in it which is nearest now. */
  save(now: number, wall: number): Saved {
    if (this.isOver(now)) return []
    const { spec: { align, window }, state } = this
    if (!align) return [now - (state[END] - window), state[SPENT]]
    const end = state[LENGTH] ? state[WALL_END] : Math.round((wall + state[END] - now) / window) * window
    const start = end - (state[LENGTH] || window)
    return [wall - (wall < end ? Math.max(wall, start) : start), state[SPENT]]
  }

  load([age, spent]: Saved, now: number, wall: number): void {
    this.endAt(now - age + (this.spec.align ? this.untilBoundary(0, wall - age) : this.spec.window), now, wall)
    this.state[SPENT] = spent
  }

  private get followsCalendar(): boolean {
    return this.spec.align && this.spec.window >= CALENDAR_FROM
  }

  /** Whether the latest window has ended. A wall clock that has stepped back to before that window has no say. */
  private isOver(now: number): boolean {
    const { state } = this
    const left = state[LENGTH] === 0 ? Infinity : state[WALL_END] - this.clock.wall()
    if (left <= state[LENGTH]) state[END] = now + left
    return isDue(state[END], now)
  }

  private endAt(end: number, now: number, wall?: number): void {
    const { spec: { calendar, window }, state } = this
    state[END] = end
    if (!this.followsCalendar) return
    // The two clocks are read at different instants, so this is only close to the boundary.
    const near = (wall ?? this.clock.wall()) + end - now
    if (calendar === undefined) {
      state[WALL_END] = Math.round(near / window) * window
      state[LENGTH] = window
    } else {
      const next = windowIndex(calendar, near + CALENDAR_FROM)
      state[WALL_END] = windowStart(calendar, next)
      state[LENGTH] = state[WALL_END] - windowStart(calendar, next - 1)
    }
  }

  /** Milliseconds until the first boundary of the calendar that is more than `least` away. */
  private untilBoundary(least: number, wall: number = this.clock.wall()): number {
    const { calendar, window } = this.spec
    if (calendar !== undefined) return windowStart(calendar, windowIndex(calendar, wall + least) + 1) - wall
    return least + window - ((wall + least) % window + window) % window
  }

  /** A wall clock that stepped back must not produce a short window, and with it an extra allowance. */
  private nextEnd(now: number): number {
    const { spec: { align, window }, state } = this
    if (!this.followsCalendar) return Math.max(now + (align ? this.untilBoundary(0) : window), state[END] + window)
    const early = state[LENGTH] ? state[WALL_END] - this.clock.wall() : 0
    return now + this.untilBoundary(early > 1 ? window - 1 : early > 0 ? 1 : 0)
  }
}
