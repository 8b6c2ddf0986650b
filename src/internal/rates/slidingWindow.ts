import { isDue } from "../platform/instant.js"
import { RateWithLog, withLog } from "./log.js"
import type { State } from "./rate.js"
import { HELD, NO_TICKET, type RateSpec, type Saved, slackOf, startBound } from "./rule.js"

/** The latest time of any entry. */
const LATEST = 1
/** Entries before this index have expired, and their cost. */
const HEAD = 2
const EXPIRED = 3
/** Entries cut from the log. A ticket is an index that counts them too. */
const CUT = 4
/** The cost of running calls under `countFrom: "finish"`. */
const RUNNING = 5

/** Beyond so many entries in a store, the charges within this share of the window become one. */
const EXACT = 512

/**
 * An exact log of charges: no span of one window holds more than the limit. An entry is the time it counts from, and
 * its cost. Entries expire in order, so one never leaves before those ahead of it.
 */
export class SlidingWindow extends RateWithLog {
  protected unspent(): State {
    return withLog(-Infinity)
  }

  used(now: number): number {
    this.expire(now)
    return this.total - this.state[EXPIRED] + this.state[RUNNING]
  }

  readyAt(now: number, cost: number, reserved: number): number {
    const { spec: { limit, window }, state } = this
    const room = limit + slackOf(limit) - cost - reserved
    const excess = this.used(now) - room
    if (excess <= 0) return now
    if (state[RUNNING] > room) return Infinity
    const freeing = Math.max(state[HEAD], this.reach(state[EXPIRED] + excess))
    return Math.max(this.label(state[HEAD]), this.label(freeing)) + window
  }

  earliest(now: number, cost: number, ahead: number): number {
    const { limit, window } = this.spec
    const fullWindows = Math.max(0, Math.ceil((ahead + cost - slackOf(limit)) / limit) - 1)
    const at = this.readyAt(now, ahead + cost - fullWindows * limit, 0)
    return (at === Infinity ? now + window : at) + fullWindows * window
  }

  override forecast(now: number, cost: number, count: number): readonly [number, number] {
    const { limit } = this.spec
    const each = Math.floor((limit + slackOf(limit)) / cost)
    const within = (count - 1) % each
    const at = this.earliest(now, cost, (count - 1 - within) / each * limit + within * cost)
    return [at, within < this.fits(now, cost) ? within + 1 : 1]
  }

  charge(now: number, cost: number): number {
    if (this.spec.countFrom === "start") return this.spend(now, cost)
    this.state[RUNNING] += cost
    return HELD
  }

  override spend(now: number, cost: number): number {
    this.push(now, cost)
    this.state[LATEST] = Math.max(now, this.state[LATEST])
    return this.state[CUT] + this.entries - 1
  }

  book(now: number, cost: number, at: number): number {
    this.expire(now)
    const { entries, spec: { window }, state } = this
    const [time, slice] = [Math.max(at, state[LATEST]), window / EXACT]
    if (entries - state[HEAD] < EXACT || Math.floor(time / slice) > Math.floor(state[LATEST] / slice)) {
      return this.spend(time, cost)
    }
    this.relabel(entries - 1, state[LATEST] = time)
    this.add(entries - 1, cost)
    return state[CUT] + entries - 1
  }

  begun(now: number, ticket: number, _cost: number, chargedAt: number): void {
    const index = ticket - this.state[CUT]
    if (index < 0) return
    const at = startBound(now, chargedAt, this.spec.window)
    this.relabel(index, Math.max(at, this.label(index)))
    this.state[LATEST] = Math.max(at, this.state[LATEST])
  }

  finish(now: number, cost: number): number {
    this.hold(-cost)
    return cost > 0 ? this.spend(now, cost) : NO_TICKET
  }

  settle(now: number, ticket: number, change: number): number | void {
    if (ticket === HELD) return this.hold(change)
    this.expire(now)
    const index = ticket - this.state[CUT]
    // A charge that has left the window, or was refunded whole, has nothing to refund, and a debt counts from now.
    if (index < this.state[HEAD] || this.amount(index) <= 0) return change > 0 ? this.spend(now, change) : undefined
    this.add(index, Math.max(change, -this.amount(index)))
  }

  freshAt(now: number): number {
    if (this.state[RUNNING] > 0) return now + this.spec.window
    return this.used(now) > 0 ? this.state[LATEST] + this.spec.window : now
  }

  retune(now: number, spec: RateSpec): void {
    this.expire(now)
    this.spec = spec
  }

  /** Calls that still run count as ending now. */
  save(now: number): Saved {
    this.expire(now)
    const saved: Array<number> = []
    for (let i = this.state[HEAD]; i < this.entries; i++) {
      // The last entry tells when the window is whole again, even if it was refunded.
      const counts = this.amount(i) > 0 || (i === this.entries - 1 && saved.length > 0)
      if (counts) saved.push(now - this.label(i), Math.max(0, this.amount(i)))
    }
    if (this.state[RUNNING] > 0) saved.push(0, this.state[RUNNING])
    return saved
  }

  load(saved: Saved, now: number): void {
    for (let i = 0; i < saved.length; i += 2) this.spend(now - saved[i], saved[i + 1])
  }

  private hold(change: number): void {
    const running = this.state[RUNNING] + change
    this.state[RUNNING] = running > slackOf(this.spec.limit) ? running : 0
  }

  private expire(now: number): void {
    const { entries, state } = this
    let head = state[HEAD]
    while (head < entries && isDue(this.label(head) + this.spec.window, now)) head++
    if (head === state[HEAD]) return
    if (head * 2 >= entries) {
      this.dropFirst(head)
      state[CUT] += head
      head = 0
    }
    state[HEAD] = head
    state[EXPIRED] = this.before(head)
  }
}
