import { Alarm } from "../platform/alarm.js"
import type { Timers } from "../platform/host.js"

let begun = 0

/** How many drains have begun. A call that notes this on arrival is known to be older than any later one. */
export const drainsBegun = (): number => begun

/** The time from `close` until a limiter is closed, in which it takes only the retries of calls that it had before. */
export class Drain {
  private readonly number = ++begun
  private readonly timers: Timers
  private readonly alarm: Alarm
  private readonly close: () => void
  private deadline = Infinity
  /** Undefined once it has ended. */
  private waiting: Array<() => void> | undefined = []
  private stopWatching: (() => void) | undefined = undefined

  constructor(timers: Timers, close: () => void) {
    this.timers = timers
    this.close = close
    this.alarm = new Alarm(timers, () => this.end())
  }

  /** Whether it refuses a call which came when so many drains had begun. */
  shutsOut(drainsBefore = Infinity): boolean {
    return this.number <= drainsBefore
  }

  /** Has it end when `whenIdle` calls back, or after so many milliseconds at most. Then calls `done`. */
  endWithin(millis: number, whenIdle: (callback: () => void) => () => void, done: () => void): void {
    if (this.waiting === undefined) return done()
    this.waiting.push(done)
    if (millis === 0) return this.end()
    this.alarm.set(this.deadline = Math.min(this.deadline, this.timers.now() + millis))
    this.stopWatching ??= whenIdle(() => this.end())
  }

  /** Safe to repeat. */
  end(): void {
    const { waiting } = this
    if (waiting === undefined) return
    this.waiting = undefined
    this.alarm.set(Infinity)
    this.stopWatching?.()
    this.close()
    for (const done of waiting) done()
  }
}
