import type { Stats } from "../../model/observation.js"
import type { CallSpec } from "../../options/call.js"
import { Alarm } from "../../time/alarm.js"
import { soon } from "../../time/asyncContext.js"
import { isDue } from "../../time/instant.js"
import { batch, wake } from "../admission.js"
import { mark } from "../agenda.js"
import { bounce } from "../claims.js"
import { claimOn } from "../fit.js"
import type { RateRule, RateSpec } from "../rules/rule.js"
import { type Call, type Gate, type Remote, type Waiter, waitingAt } from "../state.js"
import { maxWaitOf } from "../waiting.js"
import { claimantOf, frontOf, nextToAsk, sameNeed, toAsks } from "./asks.js"
import type { Backend, Channel, Reply, Report } from "./contract.js"
import { Lease } from "./lease.js"
import { Ledger } from "./ledger.js"
import { Outage } from "./outage.js"
import { judgeReprieved, refuseLate } from "./reprieves.js"

/** Milliseconds for which a `Keyed` keeps a key after a reply, so that `stats` can read it. */
const REPLY_LIFETIME = 1000

/** The engine's side of a shared gate. It keeps at most one report under way, and each carries all that has gathered since. */
export class Broker implements Remote {
  private readonly gate: Gate
  private readonly backend: Backend
  private readonly channel: Channel
  private readonly ledger: Ledger
  private readonly lease: Lease
  private readonly outage: Outage
  private readonly alarm: Alarm
  private readonly reprieved = new Set<Call>()
  private reported = false
  private phase: "idle" | "scheduled" | "sent" = "idle"
  /** The store has yet to hear of a change. */
  private dirty = false
  /** The store keeps a place in line for this process. */
  private inLine = false
  /** What the store last turned down, while that answer holds. */
  private refusal: { readonly spec: CallSpec; readonly askAt: number; readonly earliest: number } | undefined =
    undefined
  /** A notice came while a report was under way, so its refusal may be out of date. */
  private noticed = false
  /** A report has ended since the last review. */
  private heard = false
  private flushes: Array<() => void> = []

  constructor(gate: Gate, backend: Backend, channel: Channel) {
    this.gate = gate
    this.backend = backend
    this.channel = channel
    this.lease = new Lease(backend.lease)
    this.outage = new Outage(gate, backend.onOutage)
    this.ledger = new Ledger(gate, () => this.changed(), () => this.outage.bypassed)
    this.alarm = new Alarm(gate.host, () => wake(gate))
  }

  get down(): boolean {
    return this.outage.down
  }

  get undecided(): boolean {
    return this.refusal === undefined && !this.outage.decides
  }

  get busy(): boolean {
    return this.phase !== "idle"
  }

  rates(specs: ReadonlyArray<RateSpec>): ReadonlyArray<RateRule> {
    this.ledger.retune(specs, this.gate.host.now())
    this.dirty ||= this.reported
    this.refusal = undefined
    return this.ledger.mirrors
  }

  readyAt(spec: CallSpec, now: number): number {
    return this.outage.bypassed ? Math.max(this.ledger.heldUntil, this.outage.readyAt(spec, now)) : now
  }

  earliest(spec: CallSpec, now: number): number {
    if (this.outage.bypassed) return Math.max(this.ledger.heldUntil, this.outage.earliest(spec, now))
    const { refusal } = this
    return refusal && sameNeed(refusal.spec, spec, this.ledger.mirrors) ? refusal.earliest : now
  }

  allows(waiter: Waiter, now: number): boolean {
    if (this.outage.bypassed) return true
    return now < this.lease.endsAt && this.ledger.grants.cover(waiter, this.ledger.mirrors)
  }

  admitted(call: Call): void {
    const { gate, ledger } = this
    mark(gate)
    if (this.outage.bypassed) return this.outage.charge(call)
    for (const waiter of ledger.grants.earmarked) if (waiter.call === call) ledger.grants.earmarked.delete(waiter)
    if (gate.cap < Infinity) this.lease.holders.add(call)
  }

  finished(call: Call): void {
    if (this.lease.holders.delete(call) || this.gate.cap < Infinity) this.changed()
  }

  reprieve(call: Call): void {
    this.reprieved.add(call)
    mark(this.gate)
  }

  hold(until: number): void {
    this.ledger.noteHold(until)
    this.changed()
  }

  reset(): void {
    this.ledger.noteReset()
    this.outage.reset()
    this.changed()
  }

  sync(done: () => void): void {
    this.flushes.push(done)
    wake(this.gate)
  }

  describe(local: Stats, now: number): Stats {
    return this.ledger.describe(local, now, !this.down)
  }

  freshAt(now: number): number {
    return Math.max(this.lease.confirmedAt + REPLY_LIFETIME, this.ledger.heldUntil, this.outage.freshAt(now))
  }

  review(): void {
    const { gate, ledger } = this
    const now = gate.host.now()
    const next = nextToAsk(gate, ledger.grants, now)
    this.lease.enforce(now, this.outage.cause)
    const { refusal } = this
    if (refusal && (!next || isDue(refusal.askAt, now) || !sameNeed(refusal.spec, next.call.spec, ledger.mirrors))) {
      this.refusal = undefined
    }
    if (this.refusal && refuseLate(gate, next!, this.refusal.earliest, now)) return
    if (this.heard || !this.undecided || !next) judgeReprieved(this.reprieved, this, now, this.backend.timeout)
    this.heard = false
    const claim = claimOn(gate, now)
    if (ledger.grants.dropIdle(gate, claim?.waiter) || ledger.grants.spare || (this.inLine && !next)) this.dirty = true
    if (!next) this.channel.hangUp()

    const sendAt = this.nextReportAt(next !== undefined, now)
    if (this.phase === "idle" && isDue(sendAt, now)) {
      this.phase = "scheduled"
      // By the next turn, the calls of a burst have all arrived and share one report.
      gate.host.defer(() => this.send())
    }
    const revokeAt = this.lease.holders.size > 0 ? this.lease.endsAt : Infinity
    this.alarm.set(Math.min(this.phase === "idle" ? sendAt : Infinity, revokeAt, claim?.until ?? Infinity))
  }

  private changed(): void {
    this.dirty = true
    mark(this.gate)
  }

  private nextReportAt(asking: boolean, now: number): number {
    const { gate, ledger, outage } = this
    if (this.flushes.length > 0) return now
    if (outage.down) {
      if (asking && !outage.decides) return now
      // With nothing at stake it sets no timer, and tries again when the limiter is next used.
      const inUse = gate.waiting > 0 || ledger.holding || (outage.usedSinceFailure && isDue(outage.retryAt, now))
      return inUse ? outage.retryAt : Infinity
    }
    if (this.dirty) return now
    return Math.min(ledger.holding ? this.lease.renewAt : Infinity, asking ? this.refusal?.askAt ?? now : Infinity)
  }

  private send(): void {
    const { flushes, gate, ledger } = this
    const sentAt = gate.host.now()
    const next = nextToAsk(gate, ledger.grants, sentAt)
    const front = next && !this.outage.bypassed ? frontOf(gate, next) : []
    const report: Report = {
      stay: gate.settings.queue.capacity > 0 && front.some(({ call }) => maxWaitOf(call, waitingAt(call)) > 0),
      asks: toAsks(front, ledger.mirrors),
      ...ledger.report(sentAt)
    }
    this.phase = "sent"
    this.reported = true
    this.dirty = this.noticed = false
    this.flushes = []
    const ended = (apply: () => void): void => {
      batch(() => {
        this.phase = "idle"
        this.heard = true
        apply()
        mark(gate)
      })
      for (const done of flushes) soon(done)
    }
    this.channel.send(report, {
      answered: (reply) => ended(() => reply ? this.answered(report, reply, front, sentAt) : this.changed()),
      failed: (cause) => ended(() => this.failed(cause)),
      // It may have granted what nobody will use; a new report returns that.
      late: () => this.sync(() => {}),
      askAgain: () => this.askAgain()
    })
  }

  private answered(report: Report, reply: Reply, front: ReadonlyArray<Waiter>, sentAt: number): void {
    const { gate, ledger } = this
    const now = gate.host.now()
    this.lease.enforce(now, this.outage.cause)
    this.lease.confirmedAt = sentAt
    this.outage.end()
    ledger.answered(report, reply, now)
    this.inLine = reply.refusal !== undefined && report.stay
    this.refusal = undefined
    if (reply.granted > 0 && !ledger.grants.spare) this.dirty = true
    const claimant = claimantOf(gate, ledger.grants, now)
    if (claimant && claimant === front[0] && ledger.grants.cover(claimant, ledger.mirrors)) {
      mark(claimant.lane.parkedAt)
    }
    if (reply.refusal === undefined) return
    if (this.noticed || this.dirty) return
    const waiter = front[reply.granted]
    this.refusal = {
      spec: waiter.call.spec,
      askAt: now + reply.refusal.askIn,
      earliest: now + reply.refusal.earliestIn
    }
    const lane = waiter.run && waiter.lane
    if (lane?.head !== waiter || lane.owners.length === 1 || lane.parkedAt !== gate) return
    // The wait is known now, so the claims and grants it holds elsewhere are weighed again.
    bounce(waiter, gate, now)
    lane.owners.forEach(mark)
  }

  private failed(cause: unknown): void {
    this.ledger.lost()
    this.dirty = true
    this.inLine = false
    this.refusal = undefined
    this.outage.begin(cause)
  }

  private askAgain(): void {
    this.noticed = true
    this.refusal = undefined
    wake(this.gate)
  }
}
