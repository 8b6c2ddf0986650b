import { mark } from "../engine/agenda.js"
import { mapped, shortLived } from "../engine/queue/allocation.js"
import type { Gate } from "../engine/state.js"
import type { Stats } from "../model/observation.js"
import { type CallSpec, costFor } from "../options/call.js"
import type { Host } from "../platform/host.js"
import { isDue, timeUntil } from "../platform/instant.js"
import { nameOf, type RateSpec, slackOf } from "../rates/rule.js"
import type { News, Plan, Reply, Report } from "./contract.js"
import { Grants, permitsOf } from "./grants.js"
import { Booking, type Books, isNews, Mirror } from "./mirror.js"
import { planOf, type Rates, ratesOf } from "./plan.js"
import type { Reach } from "./reach.js"

const noMirrors: ReadonlyArray<Mirror> = []

const isOver = ({ burst, limit }: RateSpec, used: number, cost: number): boolean =>
  cost > 0 && used > 0 && used + cost > burst + slackOf(limit)

/** This process's books for one shared limiter: what it holds, what it has yet to report, and what it last heard. */
export class Ledger implements Books {
  readonly grants = new Grants()
  mirrors = noMirrors
  /** The fleet's hold, as a local time. */
  heldUntil = 0
  /** The store has yet to hear of a change. */
  dirty = false
  /** As far as the store knows, this process holds something. */
  onRecord = false
  private readonly gate: Gate
  private readonly reach: Reach
  private rates!: Rates
  /** Controls not yet reported, and what the report under way was made of. */
  private holdUntil = 0
  private reset = false
  private sentHoldUntil = 0
  private sentMirrors = noMirrors
  /** The rates as the last answer gave them, if it was a refusal. */
  private refusedAt: Reply["rates"] | undefined = undefined
  private othersInUse = 0
  private othersWaiting = 0

  constructor(gate: Gate, reach: Reach) {
    this.gate = gate
    this.reach = reach
  }

  get host(): Host {
    return this.gate.host
  }

  get bypassed(): boolean {
    return this.reach.fallback !== undefined
  }

  get drawsOnStore(): boolean {
    return this.reach.awaited
  }

  get plan(): Plan {
    return planOf(this.rates, this.gate.cap < Infinity ? this.gate.cap : 0)
  }

  /** What the date of a charge must be small against. 0 if a call's end is reported anyway. */
  get period(): number {
    return this.gate.cap < Infinity ? 0 : this.rates.period
  }

  /** Whether the store must keep hearing from this process. */
  get holding(): boolean {
    return (this.gate.cap < Infinity && this.gate.inUse > 0) || this.grants.held(permitsOf) > 0
      || this.mirrors.some((mirror) => mirror.holding)
  }

  /** Whether the fleet's counts are wrong until the store hears from this process. */
  get owes(): boolean {
    return this.onRecord || this.holdUntil > 0 || this.reset || this.mirrors.some((mirror) => mirror.unconfirmed)
  }

  prepaidAt(mirror: Mirror): Booking | undefined {
    const { inUse } = this.grants
    return inUse?.bookings?.[inUse.mirrors.indexOf(mirror)]
  }

  changed(): void {
    this.dirty = true
    mark(this.gate)
  }

  /** Makes mirrors for new rates. One whose window or algorithm changed starts from what its forerunner had used. */
  retune(specs: ReadonlyArray<RateSpec>): void {
    const before = this.mirrors
    this.dropGrants()
    const { rates } = this.rates = ratesOf(specs)
    if (before.length === 0) return void (this.mirrors = mapped(rates, ({ id, spec }) => new Mirror(spec, id, this)))
    const unmatched = before.filter((mirror) => !rates.some(({ id }) => id === mirror.id))
    this.mirrors = rates.map(({ id, spec }) => {
      const kept = before.find((mirror) => mirror.id === id)
      kept?.retune(0, spec)
      if (kept) return kept
      const mirror = new Mirror(spec, id, this)
      const forerunner = unmatched.findIndex(({ unit }) => unit === spec.unit)
      if (forerunner >= 0) unmatched.splice(forerunner, 1)[0].bequeath(mirror, this.host.now())
      return mirror
    })
  }

  noteHold(until: number): void {
    this.holdUntil = until
    this.heldUntil = Math.max(this.heldUntil, until)
    this.changed()
  }

  noteReset(): void {
    this.reset = true
    this.holdUntil = this.heldUntil = 0
    this.mirrors = noMirrors
    this.changed()
  }

  /** Returns spare grants. `again`: the last report was not answered. One of `answered` and `lost` follows. */
  report(now: number, again: boolean): News | undefined {
    const { gate, grants, holdUntil, mirrors, reset } = this
    grants.dropSpare()
    this.sentHoldUntil = holdUntil
    this.sentMirrors = mirrors
    this.holdUntil = 0
    this.reset = this.dirty = false
    const permits = gate.cap < Infinity ? gate.inUse + grants.held(permitsOf) : 0
    const rates = mapped(
      mirrors,
      (mirror) => mirror.report(grants.held(({ spec }) => costFor(spec, mirror.unit)), again)
    )
    const hold = timeUntil(holdUntil, now)
    return permits > 0 || hold > 0 || reset || rates.some(isNews) ? { permits, hold, reset, rates } : undefined
  }

  /** `usableUntil` is the end of the grants, if they are dated. */
  answered({ asks, news, plan }: Report, reply: Reply, now: number, usableUntil: number): void {
    const { grants, sentMirrors } = this
    for (let i = 0; i < sentMirrors.length; i++) sentMirrors[i].answered(reply.rates[i], now)
    const bookings = reply.dated
      ? mapped(reply.rates, ({ born, grantTicket }) => new Booking(born, grantTicket))
      : undefined
    grants.add(asks, reply.granted, shortLived({ mirrors: sentMirrors, bookings, usableUntil }))
    const permits = (news?.permits ?? 0) + (plan.cap > 0 ? grants.permits : 0)
    this.onRecord = permits > 0 || (!reply.dated && sentMirrors.some(({ spare }) => spare > 0))
      || !!news?.rates.some(({ held }) => held > 0)
    this.othersInUse = reply.inUse - permits
    this.othersWaiting = reply.othersWaiting
    this.refusedAt = reply.refusal ? reply.rates : undefined
    if (sentMirrors !== this.mirrors) {
      // Grants for rates that have changed since say nothing about the new ones.
      grants.dropSpare()
      this.dirty = true
    }
    this.dirty ||= this.mirrors.some((mirror) => mirror.unconfirmed)
    if (this.holdUntil > 0 || this.reset) return
    this.heldUntil = now + reply.heldFor
    // The store has the hold now, where another process's `reset` can reach it.
    this.gate.heldUntil = 0
  }

  /** A hold is safe to send twice. A reset is not: it could erase what others have spent since. */
  lost(): void {
    if (!this.reset) this.holdUntil = Math.max(this.holdUntil, this.sentHoldUntil)
    this.dropGrants()
    this.dirty = true
  }

  /** The limit that was short for such a call, going by the last answer. While that `stands`, unused grants count too. */
  lacks(spec: CallSpec, now: number, stands: boolean): string | undefined {
    const inUse = this.gate.inUse + this.othersInUse
    if (!isDue(this.heldUntil, now)) return "hold"
    const [short] = this.mirrors.filter((mirror, i) => {
      const cost = costFor(spec, mirror.unit)
      return mirror.isShortOf(cost, now) || (stands && isOver(mirror.spec, this.refusedAt?.[i]?.used ?? 0, cost))
    }).sort((a, b) => b.nextAt() - a.nextAt())
    if (short) return nameOf(short.spec)
    return inUse > 0 && inUse + spec.permits > this.gate.cap
      ? "concurrency"
      : this.othersWaiting > 0
      ? "queue"
      : undefined
  }

  describe(local: Stats, now: number): Stats {
    const inUse = this.gate.inUse + this.othersInUse
    return {
      ...local,
      available: Math.max(0, this.gate.cap - inUse),
      heldFor: timeUntil(this.heldUntil, now),
      shared: { reachable: !this.reach.down, inUse, waiting: local.waiting + this.othersWaiting }
    }
  }

  private dropGrants(): void {
    this.grants.dropSpare()
    this.grants.dropShares(() => true)
  }
}
