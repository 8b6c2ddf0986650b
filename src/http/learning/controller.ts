/**
 * What the replies of one server mean for its requests. It has no timer and starts nothing: times are arguments, in
 * milliseconds.
 *
 * ```text
 *            a refusal                       refusals for too long
 * sending ───────────────► probing ─────────────────────────────────► down
 *    ▲    ◄───────────────                                              │
 *    │      a success, which ends a cycle and sets the pace             │
 *    └──────────────────────────────────────────────────────────────────┘
 * ```
 */
import { isDue } from "../../internal/platform/instant.js"
import { type History, SETTLED_AFTER, TRIED } from "./history.js"
import { Meter } from "./meter.js"
import { FIRST_GAP, Pace } from "./pace.js"
import { type Circumstances, LIMIT_PAUSE, Probing, type Refusal, type Sent } from "./probing.js"
import { Ramp } from "./ramp.js"

/** The cycles that prove a server's 503s to be a limit. */
const PROOF = 2

/** The doubtful refusals close together that mean a limit: at first, and at most once slowing down has proved futile. */
const FIRST_BAR = 4
const LAST_BAR = 16

/** How late a timer may be. */
const TIMER_SLACK = 3

/** Timers ring on whole milliseconds, which is too coarse for a gap below this. So a late one is made up for. */
const SHORT_GAP = 10

/** The requests of a limiter. During a start or a reply, `running` includes that request. */
export interface Load {
  readonly running: number
  readonly waiting: number
}

/** The state machine. A limiter or key gets one at its first refusal. */
export class Controller {
  /** Keeps the calls that gathered during a stated wait from starting all at once. */
  ramp: Ramp = new Ramp(-Infinity)
  /** The server has another status for its limit, so its 503s are faults. */
  saysSo = false
  private pace = new Pace()
  private probing: Probing | undefined = undefined
  /** So many may be in flight whatever the gap, as long as the limit looks like a cap on connections. */
  private connections = 0
  /** Rises with each refusal that may be a mere fault, and falls with each success. At the bar it is a limit. */
  private doubt: number
  private bar = FIRST_BAR
  /** The cycles that looked like a limit's: a refusal met the pace, or a server that was given up on came back for a run. */
  private proofs = 0
  /** The next cycle follows traffic that the server has long been taking, so its refusal may be a one-off. */
  private settled: boolean
  /** The last cycle was put down to particular requests. A limit can look like that too, so the next one is not. */
  private excused = false
  /** The refusal of a request that was sent up to this instant says nothing new. */
  private changedAt = -Infinity
  /** 503s that return by this instant come too soon to be a new outage. */
  private relapseUntil = -Infinity
  /** The instant that the next gap counts from. */
  private scheduled: number
  private lastReply: number
  private readonly meter: Meter
  private readonly load: Load
  private readonly history: History

  constructor(load: Load, history: History, now: number) {
    this.load = load
    this.history = history
    this.meter = new Meter(now, history.accepted + load.running, now - history.since)
    this.scheduled = this.lastReply = now
    this.settled = history.isSettled(now)
    this.doubt = history.total < TRIED ? FIRST_BAR / 2 : 0
  }

  /** The learnt gap between starts, or 0. */
  get gap(): number {
    return this.isDown ? 0 : this.pace.gap
  }

  /** Whether it spaces requests. */
  get isActive(): boolean {
    return this.gap > 0 || (this.probing?.nextIn ?? 0) > 0
  }

  /** Whether its pace rests on more than one stretch of refusals. */
  get isConfirmed(): boolean {
    return this.pace.cycles > 1 || this.probing !== undefined
  }

  /** Waiting has not helped, so callers should get their replies. */
  get isDown(): boolean {
    return this.probing?.down ?? false
  }

  /** Whether this server's 503s have been a limit, and no outage. */
  get hasProof(): boolean {
    return this.proofs >= PROOF && !this.saysSo
  }

  /** Whether a server that has been accepting may yet open for a request that was refused when it was sent at `sentAt`. */
  mayOpen(sentAt: number): boolean {
    const { history, probing } = this
    const inTime = probing === undefined || sentAt <= probing.since + probing.maxHold
    return inTime && (!history.misled || (probing?.firsts ?? 0) > 0)
  }

  /** When the next request may start, beside so many others. */
  dueAt(others: number): number {
    const { meter, pace, probing } = this
    const opens = this.ramp.opensAt(others)
    if (probing === undefined) return others < this.connections ? opens : Math.max(opens, this.scheduled + pace.gap)
    if (probing.down) return opens
    // The pace changes only once a probe is answered, and many requests may go until then.
    const gap = Math.min(2.5 * probing.edge, Math.max(probing.edge, meter.span / Math.max(1, meter.sent)))
    const probe = Math.max(meter.lastStart, this.changedAt) + probing.nextIn
    const spaced = meter.lastStart + Math.min(gap, LIMIT_PAUSE, probing.leeway)
    return Math.max(opens, probe, this.connections > 0 ? 0 : spaced)
  }

  noteStart(now: number): void {
    const others = this.load.running - 1
    const { meter, pace, probing, ramp } = this
    const due = this.dueAt(others)
    const followsWait = probing !== undefined || meter.lastStart < ramp.from
    meter.noteStart(now, others > 0 ? 0 : now - Math.max(due, this.lastReply), followsWait ? undefined : pace.gap)
    this.scheduled = pace.gap < SHORT_GAP ? now - Math.min(TIMER_SLACK, Math.max(0, now - due)) : now
    ramp.noteStart(now)
  }

  noteAccepted(now: number, sent: Sent): void {
    const { probing } = this
    this.lastReply = now
    this.ramp.noteAccepted(now)
    this.doubt = Math.max(0, this.doubt - (this.bar > FIRST_BAR ? 1 : 0.5))
    if (sent.beside > this.connections && sent.at > this.changedAt) this.connections = 0
    if (probing === undefined) this.pace.speedUp(Math.max(0, this.meter.slack))
    else if (!isDue(sent.at, probing.since)) this.endCycle(now, probing, sent)
    else if (now - sent.at < 1.2 * probing.lag) probing.passed++
  }

  /** Gives the pause that it chooses before the next probe, apart from the wait that the server names. */
  noteRefused(now: number, refusal: Refusal): number {
    const { certain, overload, sent, wait } = refusal
    const added = this.obey(now, wait)
    this.meter.noteRefused()
    this.saysSo ||= !overload
    if (isDue(sent.at, this.changedAt)) return this.noteStraggler(now, sent, added)
    const meetsPace = this.pace.gap > 0 && (certain || !this.saysSo)
    if (this.probing === undefined && !meetsPace && !this.isConvinced(refusal)) return 0
    if (sent.beside < this.connections) this.connections = 0
    this.changedAt = now
    this.probing?.backOff(now, refusal, added, this.circumstances())
    const { down, nextIn } = this.probing ??= this.beginProbing(now, refusal, added)
    return down ? 0 : nextIn
  }

  /** Takes a wait that is no evidence of the rate. Gives by how much it lengthens the wait in force. */
  obey(now: number, wait: number | undefined): number {
    this.lastReply = now
    if (wait === undefined) return 0
    const earlier = Math.max(now, this.ramp.from)
    const from = Math.max(now + wait, earlier)
    // With no pause, the calls still in flight are the probes.
    this.ramp = new Ramp(from, from > now ? undefined : Math.max(0, this.load.running - 1))
    return from - earlier
  }

  /** Lets requests go, one at a time, in spite of a stated wait. */
  release(now: number): void {
    this.ramp = new Ramp(now, Math.max(0, this.load.running - 1))
  }

  /** The pace may rest on requests that no pace would get through. The search begins anew after the next success. */
  doubtPace(): void {
    this.pace.isFutile = true
  }

  /** A request got through after more refusals than chance explains, so they were a limit's. */
  trustRefusals(): void {
    this.bar = FIRST_BAR
  }

  /** The refusals under way have another cause than the pace. */
  keepPace(): void {
    this.settled = true
  }

  /** Drops the pace, when there is something better to go by. */
  forget(): void {
    this.pace = new Pace()
    this.probing = undefined
    this.connections = this.doubt = this.proofs = 0
    this.saysSo = false
    this.meter.restart()
  }

  /** Servers also send 503 for faults that no pace would mend. So do some with 429, which shows when pacing is futile. */
  private isConvinced({ certain, overload, sent, wait }: Refusal): boolean {
    if (!certain && this.hasProof) return true
    // One broken URL on a sound server is one fault, however often it is asked for.
    if (!certain && sent.repeated && this.history.total >= TRIED) return false
    return ++this.doubt >= this.bar || (certain && (this.bar === FIRST_BAR || (!overload && wait !== undefined)))
  }

  private noteStraggler(now: number, sent: Sent, added: number): 0 {
    const { probing } = this
    if (probing === undefined) return 0
    probing.noteStraggler(sent, added)
    if (this.pace.cycles > 0 || !isDue(sent.at, probing.since)) return 0
    // While the first burst is still arriving, no other request is a fair trial. What stays in flight was let in.
    this.changedAt = now
    this.connections = Math.min(this.connections, this.load.running - 1)
    return 0
  }

  private beginProbing(now: number, refusal: Refusal, added: number): Probing {
    // 503s that meet no pace may be a new outage.
    if (refusal.overload && this.pace.gap === 0 && now > this.relapseUntil) {
      ;[this.pace, this.settled] = [new Pace(), this.history.isSettled(now)]
    }
    const { history, load, meter, pace } = this
    const known = this.circumstances()
    // Under a cap on connections the gap only spaces the tries for one more, so it can be long.
    const edge = (pace.gap + Math.max(0, meter.slack)) * (this.connections > 0 ? 3 : 1)
    if (pace.cycles === 0 && pace.gap === 0) {
      this.connections = load.running > history.peak ? load.running - 1 : 0
      if (refusal.wait === undefined) pace.gap = FIRST_GAP
    }
    this.doubt = 0
    return new Probing(now, refusal, added, edge, known, pace.gap)
  }

  private circumstances(): Circumstances {
    const { running, waiting } = this.load
    return {
      gap: this.pace.gap,
      alone: running <= 1 && waiting === 0,
      queued: waiting > 0,
      everAccepted: this.history.total > 0,
      reopens: this.pace.cycles > 0,
      proven: this.hasProof
    }
  }

  private endCycle(now: number, probing: Probing, sent: Sent): void {
    const { meter, pace, settled } = this
    const { down, edge, firsts, maxHold, retries, since } = probing
    // Only retries were refused, and the first new request got through: the fault lies with those requests.
    const particular = retries > 0 && firsts === 0 && !sent.repeated
    if (now - since >= (particular ? maxHold : LIMIT_PAUSE) && (particular || sent.repeated)) {
      this.history.misled = particular
    }
    this.probing = undefined
    this.settled = false
    // A server that names its waits may be believed, unless they take most of the time.
    this.relapseUntil = now + Math.min(SETTLED_AFTER, probing.stated > 0 ? (now - since) / 2 : Infinity)
    this.changedAt = Math.max(this.changedAt, meter.lastStart)
    const metPace = pace.cycles > 0 && edge < 2 * pace.gap && (retries === 0 || sent.repeated)
    if (down ? meter.sent > TRIED : metPace) this.proofs++
    if (pace.isFutile) return this.forget()
    this.excused = particular && (this.history.misled || !this.excused)
    if (meter.sent > 1 && !down && !settled && !this.excused) {
      pace.slowDown({ ...probing, accepted: meter.sent - 1, span: meter.span })
    }
    meter.restart()
    // Under a cap on connections the gap is meant to grow.
    pace.isFutile &&= this.connections === 0
    if (!pace.isFutile) return
    this.forget()
    this.bar = Math.min(2 * this.bar, LAST_BAR)
  }
}
