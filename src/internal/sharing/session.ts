import { batch } from "../engine/admission.js"
import { inRequestOf, timersOf } from "../engine/tethers.js"
import { Alarm } from "../platform/alarm.js"
import type { Host } from "../platform/host.js"
import type { Answer, Backend, Failure } from "./contract.js"
import { Holders } from "./holders.js"
import { MOST_IN_DOUBT, Outage } from "./outage.js"
import { probe } from "./probes.js"
import { Refusals } from "./refusals.js"
import type { Sender } from "./sender.js"

/** How many reports may follow the latest that has ended. The rest wait here, where no timeout runs: our own backlog is no outage. */
const MOST_AHEAD = 2048

/** A timeout is counted in this many timers, one after the other, so that a stall of this process uses up only one. */
const TICKS = 4

/** A dated grant lengthens a window by its lead: by this share of it at most, and if that allows by at least so many ms. */
const LEAD_SHARE = 0.01
const LEAST_LEAD = 20

/** All of a process's dealings with one store. The reports of one turn of the event loop travel together, in parcels. */
export class Session {
  readonly backend: Backend
  readonly outage: Outage
  readonly refusals: Refusals
  readonly holders = new Holders()
  private readonly busySessions: Set<Session>
  private backlog: Array<Sender> = []
  /** Not a Set, whose outgrown tables would keep each parcel's gates from the young generation's collector. */
  private readonly parcels: Array<ReadonlyArray<Sender>> = []
  /** The reports sent so far, and up to the latest that has ended. Those that hang on a dead shard hold up no others. */
  private sent = 0
  private passed = 0
  private deferred = false
  private answeredAt = -Infinity
  /** The reports that have failed since the store was last up, and the address of the latest. */
  private failures = 0
  private failedAddress = ""
  /** Milliseconds that answers have lately taken, following a rise at once and a fall slowly. */
  private roundTrip: number | undefined = undefined

  constructor(backend: Backend, busySessions: Set<Session>) {
    this.backend = backend
    this.busySessions = busySessions
    this.outage = new Outage(backend)
    this.refusals = new Refusals(backend)
  }

  get busy(): boolean {
    return this.parcels.length > 0 || this.backlog.length > 0
  }

  private get room(): number {
    const { gathers, width } = this.backend
    return gathers ? this.parcels.length > 0 ? 0 : width : MOST_AHEAD - (this.sent - this.passed)
  }

  /** Those that have a report to send or under way. */
  senders(): Array<Sender> {
    return [...this.backlog, ...this.parcels.flat()]
  }

  /** Has the gates try once more that could not report, and would otherwise wait until the store is next used. */
  retryIdle(): void {
    batch(() => this.outage.waiting().forEach(({ remote }) => remote!.busy || remote!.sync(() => {})))
  }

  /** Sends the sender's report on the next turn, by when the calls of a burst have all arrived. */
  schedule(sender: Sender): void {
    if (!this.busy) this.busySessions.add(this)
    this.backlog.push(sender)
    this.defer(sender.host)
  }

  /** How far ahead to date a charge to rates whose shortest period is this. Undefined: answers take too long for that. */
  leadFor(period: number, host: Host): number | undefined {
    if (period === 0) return undefined
    const { roundTrip = Infinity } = this
    const most = Math.min(period * LEAD_SHARE, this.backend.timeout)
    return 2 * roundTrip > most
      ? undefined
      : Math.min(most, Math.max(Math.ceil(4 * roundTrip), host.isVirtual() ? 0 : LEAST_LEAD))
  }

  private defer(host: Host): void {
    if (this.deferred || this.room <= 0) return
    this.deferred = true
    timersOf(host).defer(() => this.turn(host.now()))
  }

  private turn(now: number): void {
    const { backlog, room } = this
    // A long backlog must not cost running calls their slots.
    if (this.backend.gathers && backlog.length > room) {
      backlog.sort((a, b) => +!!b.mustRenew?.(now) - +!!a.mustRenew?.(now))
    }
    const behind = backlog.splice(room)
    // Those that they bring along go with them, since a call that needs both may not wait for a later parcel.
    for (let i = 0; i < backlog.length; i++) backlog[i].prepare(now)
    const senders = backlog.splice(0)
    this.backlog = behind
    this.deferred = false
    const width = this.backend.isSharded() ? 1 : this.backend.gathers ? senders.length : this.backend.width
    const size = Math.ceil(senders.length / Math.ceil(senders.length / width))
    for (let from = 0; from < senders.length; from += size) this.dispatch(senders.slice(from, from + size))
  }

  private dispatch(senders: ReadonlyArray<Sender>): void {
    const { host } = senders[0]
    const { timeout } = this.backend
    const sentAt = host.now()
    const reports = senders.map((sender) => sender.compose(sentAt))
    const sent = this.sent += senders.length
    this.parcels.push(senders)
    const end = (answers: ReadonlyArray<Answer>): boolean => {
      const place = this.parcels.indexOf(senders)
      if (place < 0) return false
      this.parcels.splice(place, 1)
      this.passed = Math.max(this.passed, sent)
      alarm.set(Infinity)
      orphaned?.cancel()
      this.deliver(senders, answers, sentAt, reports[0].address)
      // A client may keep this callback for as long as it is offline, and with it these gates.
      if (this.failures > MOST_IN_DOUBT) senders = []
      return true
    }
    let ticks = 0
    const alarm = new Alarm(host, () => {
      if (++ticks < TICKS) return alarm.set(host.now() + timeout / TICKS)
      const failure = new Error(this.backend.silence)
      // After a stall the timer rings before the socket is read, so the answer gets one more turn.
      host.defer(() => end(senders.map(() => ({ failure }))))
    })
    const send = (): void => {
      alarm.set(sentAt + timeout / TICKS)
      this.backend.send({ reports, host, isAwaited: () => this.parcels.includes(senders) }, (answers) => {
        if (!end(answers)) answers.forEach((answer, index) => "granted" in answer && senders[index]?.late())
      })
    }
    // Where a request takes its I/O and its timers with it, that is no failure of the store's.
    const orphaned = host.hasRequests
      ? timersOf(host).timer(
        sentAt + 1.5 * timeout,
        () => end(senders.map(() => ({ failure: undefined, reached: true })))
      )
      : undefined
    if (orphaned) inRequestOf(senders.find(({ caller }) => caller)?.caller, send)
    else send()
  }

  private deliver(
    senders: ReadonlyArray<Sender>,
    answers: ReadonlyArray<Answer>,
    sentAt: number,
    address: string
  ): void {
    const { backend, outage } = this
    const { host } = senders[0]
    const now = host.now()
    const failed = answers.find((answer): answer is Failure => "failure" in answer && !answer.reached)
    if (failed) this.failedAddress = address
    if (outage.state === "up") this.failures = 0
    if (failed) this.failures += senders.length
    batch(() => {
      if (failed === undefined) {
        const took = now - sentAt
        this.roundTrip = Math.max(took, took + 0.75 * ((this.roundTrip ?? took) - took))
        this.answeredAt = now
        if (outage.down) outage.become(backend.isSharded() ? "ailing" : "up", host, now)
      } else if (backend.isSharded() && !outage.down) outage.become("ailing", host, now, failed.failure)
      else if (outage.down || (this.answeredAt <= sentAt && !senders.every((sender) => sender.failing))) {
        // A store that has answered others meanwhile, or fails only those that it failed before, is not down.
        outage.become("down", host, now, failed.failure)
      }
      // Those that have gathered behind a failure share it, or each parcel of them would wait out a timeout in turn.
      const behind = failed && backend.gathers && outage.down ? this.backlog.splice(0) : []
      for (const meter of new Set(senders.map(({ meter }) => meter))) meter?.asked(now - sentAt, outage)
      if (this.backlog.length > 0) this.defer(host)
      else if (!this.busy && outage.isUp) this.busySessions.delete(this)
      for (let i = 0; i < senders.length; i++) senders[i].hear(answers[i], now)
      for (const sender of behind) sender.skip?.(failed!.failure, now)
      if (backend.isSharded() && outage.takeTurnToProbe(now)) {
        probe(this, host, this.failedAddress, (answered, at) => outage.probed(answered, host, at))
      }
    })
  }
}
