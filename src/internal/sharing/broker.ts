import type { LimiterError } from "../../LimiterError.js"
import { wake } from "../engine/admission.js"
import { mark } from "../engine/agenda.js"
import { bounce } from "../engine/claims.js"
import { claimOn } from "../engine/fit.js"
import { shortLived } from "../engine/queue/allocation.js"
import { type Call, type Gate, type Meter, type Remote, type Waiter, WAITING } from "../engine/state.js"
import { timersOf } from "../engine/tethers.js"
import type { Stats } from "../model/observation.js"
import type { CallSpec } from "../options/call.js"
import { Alarm } from "../platform/alarm.js"
import { soon } from "../platform/asyncContext.js"
import type { Host } from "../platform/host.js"
import { isDue } from "../platform/instant.js"
import type { RateRule, RateSpec } from "../rates/rule.js"
import { frontOf, nextToAsk, sameNeed, standingAt, toAsks } from "./asks.js"
import type { Answer, Reply, Report } from "./contract.js"
import { Conversation, type Sent } from "./conversation.js"
import { canWait, type Grants, startsAtOnce } from "./grants.js"
import { dropIdleShares, inviteOthers, isLikely, jointWaiters, type Member, tellPartners } from "./joint.js"
import { Lease } from "./lease.js"
import { Ledger } from "./ledger.js"
import { unreachable } from "./outage.js"
import { Reach } from "./reach.js"
import type { Refused } from "./refusals.js"
import { refuseLate, Reprieves } from "./reprieves.js"
import { nextSeq, type Sender } from "./sender.js"
import type { Session } from "./session.js"
import { joinsLine, Standing } from "./standing.js"

/** The share of a lead in which a dated grant may be used. The rest is for the way from admission to the task. */
const USABLE_LEAD = 0.75

const nobody: ReadonlyArray<Waiter> = []

/**
 * The engine's side of a shared gate. Admission asks it as a `Remote`, and ends each look at the gate with `review`. That
 * schedules a report if one is due, for which the session calls `prepare`, `compose` and `hear`. Each report carries all
 * that has gathered since the last.
 */
export class Broker implements Remote, Sender, Refused, Member {
  readonly address: string
  readonly standing = new Standing()
  /** It has an answer that admission has yet to act on. */
  heard = false
  partners: Set<Gate> | undefined = undefined
  private readonly gate: Gate
  private readonly session: Session
  private readonly conversation: Conversation
  private readonly ledger: Ledger
  private readonly lease: Lease
  private readonly reach: Reach
  private alarm: Alarm | undefined = undefined
  private reprieves: Reprieves | undefined = undefined
  /** For the next report: the waiters that stand here, and those that stand at another shared gate and need this one too. */
  private front = nobody
  private guests: Set<Waiter> | undefined = undefined

  constructor(gate: Gate, session: Session, address: string) {
    this.gate = gate
    this.session = session
    this.address = address
    this.conversation = new Conversation(gate, session)
    this.lease = new Lease(session.backend.lease)
    this.reach = new Reach(gate, session.outage)
    this.ledger = new Ledger(gate, this.reach)
  }

  get host(): Host {
    return this.gate.host
  }

  get grants(): Grants {
    return this.ledger.grants
  }

  // What admission asks and tells.

  get down(): boolean {
    return this.reach.down
  }

  get failure(): LimiterError | undefined {
    return this.conversation.unanswered === undefined && !this.failing
      ? undefined
      : unreachable(this.reach.cause ?? "no answer")
  }

  get undecided(): boolean {
    return (this.standing.refusal === undefined || this.grants.spare) && !this.reach.decides
  }

  get busy(): boolean {
    return this.conversation.state !== "idle"
  }

  rates(specs: ReadonlyArray<RateSpec>): ReadonlyArray<RateRule> {
    this.ledger.retune(specs)
    this.ledger.dirty ||= this.conversation.seq > 0
    this.standing.refusal = undefined
    return this.ledger.mirrors
  }

  mayGrant({ spec, state }: Call): boolean {
    const { refusal } = this.standing
    if (this.undecided || !refusal) return this.undecided
    if (this.mayGetBack(this.host.now())) return true
    // Whether a more urgent call does go first shows once it is in the queue.
    const first = state === WAITING ? nextToAsk(this.gate, this.grants, this.host.now())?.call.spec : spec
    const overtakes = first !== undefined && first.priority > refusal.spec.priority
    return overtakes || !(refusal.stays || sameNeed(refusal.spec, spec, this.ledger.mirrors))
  }

  readyAt(spec: CallSpec, now: number): number {
    const { fallback } = this.reach
    return fallback ? Math.max(this.ledger.heldUntil, fallback.readyAt(spec, now)) : now
  }

  earliest(spec: CallSpec, now: number): number {
    const { reach: { fallback }, standing: { refusal } } = this
    if (fallback) return Math.max(this.ledger.heldUntil, fallback.earliest(spec, now))
    return refusal && sameNeed(refusal.spec, spec, this.ledger.mirrors) ? refusal.earliest : now
  }

  freshAt(now: number): number {
    return Math.max(this.reach.freshAt(now), this.down ? this.ledger.heldUntil : now)
  }

  lacks(spec: CallSpec, now: number): string | undefined {
    if (this.down) return "store"
    const { refusal, state } = this.standing
    return state === "clear" ? undefined : this.ledger.lacks(spec, now, refusal !== undefined)
  }

  allows(waiter: Waiter, now: number): boolean {
    const { bypassed, grants, mirrors } = this.ledger
    if (bypassed || (now < this.lease.endsAt && grants.cover(waiter, mirrors, now))) return true
    // A grant whose time is over goes back, and may be the very room that was lacking.
    if (grants.cameLate) this.standing.refusal = undefined
    return false
  }

  admitted(call: Call): void {
    const { gate, reach: { fallback } } = this
    mark(gate)
    if (fallback) return fallback.charge(call)
    this.grants.use(call)
    if (gate.cap < Infinity) this.lease.add(call)
  }

  finished(call: Call): void {
    if (this.lease.remove(call) || this.gate.cap < Infinity) this.ledger.changed()
  }

  reprieve(call: Call): void {
    ;(this.reprieves ??= new Reprieves(this, this.session.backend)).add(call)
    mark(this.gate)
  }

  hold(until: number): void {
    this.ledger.noteHold(until)
  }

  reset(): void {
    this.ledger.noteReset()
    this.reach.reset()
  }

  evicted(reporting: Set<Gate>): void {
    this.conversation.evicted(reporting)
  }

  sync(done: () => void): void {
    ;(this.conversation.flushes ??= []).push(done)
    wake(this.gate)
  }

  describe(local: Stats, now: number): Stats {
    return this.ledger.describe(local, now)
  }

  review(): void {
    const { conversation, gate, grants, standing } = this
    const hasLooseEnds = this.heard || standing.refusal || grants.hasShares || this.reprieves?.size
      || this.lease.revokeAt < Infinity
    // While a report is on its way, the review after its answer is soon enough.
    const mayHaveToReport = !this.busy
      && (gate.waiting > 0 || !conversation.isOver || this.ledger.dirty || grants.spare || this.down
        || this.alarm?.isSet)
    if (hasLooseEnds || mayHaveToReport) this.reconsider(gate.host.now())
    if (this.busy && !gate.hasCalls) gate.keeper?.rested()
  }

  // What the session, the store's notices and other gates ask and tell.

  get meter(): Meter | undefined {
    return this.gate.meter
  }

  get failing(): boolean {
    return this.reach.failures > 0
  }

  get caller(): Call | undefined {
    return this.conversation.sent?.front[0]?.call
  }

  prepare(now: number): void {
    const { gate, grants } = this
    const next = this.ledger.bypassed ? undefined : nextToAsk(gate, grants, now)
    if (next === undefined) return
    this.front = frontOf(gate, grants, next, gate.waiting === 1 ? nobody : standingAt(gate, isLikely, now))
    // After a refusal here, the other members are asked only for what this one grants.
    if (this.standing.state === "clear") inviteOthers(gate, this.front, now)
  }

  compose(now: number): Report {
    const { address, conversation, gate, grants, guests, ledger, session, standing } = this
    const stay = this.front.some((waiter) => joinsLine(gate, waiter))
    const front = guests === undefined || ledger.bypassed
      ? this.front
      : frontOf(gate, grants, this.front[0], [...new Set([...guests, ...this.front])])
    // Grants that go back may be the very room that was lacking.
    if (grants.spare) standing.refusal = undefined
    // While the rates are the bottleneck, the report of a start costs less of them than a date ahead would.
    const dates = standing.state !== "in line" && !grants.cameLate && front.every(startsAtOnce)
    const seq = nextSeq()
    const report = shortLived<Report>({
      address,
      plan: ledger.plan,
      holder: conversation.nameAt(address),
      seq,
      first: conversation.unanswered ?? seq,
      lead: dates ? session.leadFor(ledger.period, gate.host) : undefined,
      waiting: gate.waiting,
      stay,
      asks: toAsks(front, ledger.mirrors, gate.settings.queue.aging, now),
      news: ledger.report(now, conversation.unanswered !== undefined)
    })
    if (stay) session.refusals.expect(seq, this)
    if (standing.state === "in line") session.refusals.forget(conversation.seq)
    conversation.send(report, front, now)
    this.reach.trying()
    standing.noticedFor = Infinity
    grants.cameLate = false
    this.front = nobody
    this.guests = undefined
    return report
  }

  hear(answer: Answer, now: number): void {
    const sent = this.conversation.end("granted" in answer)
    this.heard = true
    this.standing.reported()
    if ("granted" in answer) this.answered(sent, answer, now)
    else {
      this.ledger.lost()
      if (answer.failure !== undefined) this.reach.failed(answer.failure, now)
    }
    if (sent.report.stay && this.standing.state !== "in line") this.session.refusals.forget(sent.report.seq)
    mark(this.gate)
    sent.flushes?.forEach(soon)
  }

  skip(cause: unknown, now: number): void {
    const flushes = this.conversation.unschedule()
    this.heard = true
    this.guests = undefined
    this.reach.trying()
    this.reach.failed(cause, now)
    mark(this.gate)
    flushes?.forEach(soon)
  }

  mustRenew(now: number): boolean {
    return this.ledger.onRecord && isDue(this.lease.renewAt, now)
  }

  /** It may have granted what nobody will use; a new report returns that. */
  late(): void {
    if (this.conversation.unanswered !== undefined) this.sync(() => {})
  }

  whenReported(done: () => void): void {
    const { sent } = this.conversation
    // An answer may grant what nobody needs any more, and a report that is repeated carries no newer charge.
    const finish = (): void => (this.ledger.dirty || this.grants.spare) && !this.failing ? this.sync(done) : done()
    if (sent && !this.ledger.dirty) (sent.flushes ??= []).push(finish)
    else this.sync(this.conversation.unanswered === undefined ? done : finish)
  }

  askWithin(millis: number): void {
    this.standing.noticedFor = Math.min(this.standing.noticedFor, this.host.now() + millis)
    mark(this.gate)
  }

  invite(waiter: Waiter): void {
    const { call } = waiter
    if (this.down || this.grants.has(call) || this.conversation.sent?.front.some((each) => each.call === call)) return
    ;(this.guests ??= new Set()).add(waiter)
    this.conversation.schedule(this)
  }

  /** Refuses those that cannot wait, gives up what nobody needs, and sees to the next report. */
  private reconsider(now: number): void {
    const { conversation, gate, grants, lease, ledger, standing } = this
    const next = nextToAsk(gate, grants, now)
    lease.enforce(now, this.reach.cause)
    standing.review(gate, next, ledger.mirrors, now)
    const granted = grants.spare || (next !== undefined && grants.has(next.call))
    const { refusal } = standing
    if (refusal && !granted && !this.mayGetBack(now) && refuseLate(gate, next!, refusal.earliest, now)) return
    // Admission has put off calls that have their grants, and comes back to them.
    const starting = granted && (gate.deferred || gate.lagging > 0)
    const decided = !starting && (this.heard || !this.undecided || !next)
    if (decided) {
      const wentWell = standing.state === "clear" && !this.failing
      this.reprieves?.judge(now, !this.heard ? "nothing" : wentWell ? "progress" : "setback")
      this.heard = false
    }
    const claim = claimOn(gate, now)
    const inLine = standing.state === "in line"
    if (dropIdleShares(gate, grants, claim?.waiter.call, now)) {
      // The store counted them, so those that it turned down are asked about again in the report that returns them.
      standing.refusal = undefined
      ledger.dirty = true
    }
    if ((grants.spare && !starting) || (inLine && !next)) ledger.dirty = true
    if (decided) tellPartners(this, next !== undefined && this.undecided)

    const sendAt = starting ? Infinity : this.nextReportAt(next !== undefined, now)
    if (isDue(sendAt, now)) conversation.schedule(this)
    if (!this.busy) conversation.pause(inLine || ledger.onRecord)
    const at = Math.min(this.busy ? Infinity : sendAt, lease.revokeAt, claim?.until ?? Infinity)
    if (at < Infinity) this.alarm ??= new Alarm(timersOf(gate.host), () => wake(gate))
    this.alarm?.set(at)
  }

  /** Whether a refusal has counted shares that are about to be used or returned. A claimant that can wait may keep its own. */
  private mayGetBack(now: number): boolean {
    const { gate, grants, reach } = this
    if (!grants.hasShares || reach.decides) return false
    const claimant = claimOn(gate, now)?.waiter
    return grants.hasSharesBeside(claimant && canWait(claimant) ? claimant.call : undefined)
  }

  private nextReportAt(asking: boolean, now: number): number {
    const { gate, ledger, reach } = this
    if (this.conversation.flushes !== undefined) return now
    if (reach.down) {
      const stakes = { asking, inUse: gate.waiting > 0 || ledger.holding, owes: ledger.owes }
      return reach.nextTryAt(stakes, this.session.busy, now)
    }
    if (ledger.dirty || this.guests !== undefined) return now
    return Math.min(ledger.holding ? this.lease.renewAt : Infinity, asking ? this.standing.askAt(now) : Infinity)
  }

  private answered({ at, front, report }: Sent, reply: Reply, now: number): void {
    const { gate, grants, ledger, standing } = this
    this.lease.enforce(now, this.reach.cause)
    this.reach.answered()
    this.lease.confirmedAt = at
    ledger.answered(report, reply, now, at + (report.lead ?? 0) * USABLE_LEAD)
    if (front.length > 0) standing.state = !reply.refusal ? "clear" : report.stay ? "in line" : "turned down"
    for (let i = 0; i < reply.granted; i++) {
      // A call that needs other limiters too keeps its share while their stores decide.
      for (const waiter of jointWaiters(gate, front[i].call)) {
        if (grants.cover(waiter, ledger.mirrors, now)) mark(waiter.lane.parkedAt)
      }
    }
    if (reply.refusal) this.refused(front[reply.granted].call, reply.refusal, now)
  }

  private refused(call: Call, { askIn, earliestIn, listens }: NonNullable<Reply["refusal"]>, now: number): void {
    const { gate, standing } = this
    const patience = standing.state === "in line" ? this.session.refusals.patience() : Infinity
    // What has happened since the report left may have made room.
    if (this.ledger.dirty || isDue(standing.noticedFor, now)) return
    const askAt = now + Math.min(askIn, listens ? patience : Infinity)
    standing.refusal = { spec: call.spec, askAt, earliest: now + earliestIn, stays: false }
    for (const waiter of jointWaiters(gate, call)) {
      const { lane } = waiter
      if (lane.head !== waiter || lane.parkedAt !== gate) continue
      // The wait is known now, so the claims and grants it holds elsewhere are weighed again.
      bounce(waiter, gate, now)
      lane.owners.forEach(mark)
    }
  }
}
