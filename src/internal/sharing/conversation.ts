import { shortLived } from "../engine/queue/allocation.js"
import type { Gate, Waiter } from "../engine/state.js"
import type { Report } from "./contract.js"
import type { Holder } from "./holders.js"
import type { Sender } from "./sender.js"
import type { Session } from "./session.js"

/** A report that is under way. */
export interface Sent {
  readonly report: Report
  /** The waiters that it asks about. */
  readonly front: ReadonlyArray<Waiter>
  readonly at: number
  /** Who waits for it to end. */
  flushes: Array<() => void> | undefined
}

/**
 * A gate's reports, one at a time.
 *
 * ```text
 * "idle" ──schedule──► "scheduled" ──send──► Sent ──end──► "idle"
 * ```
 */
export class Conversation {
  state: "idle" | "scheduled" | Sent = "idle"
  /** The number of the latest report. 0 before the first. */
  seq = 0
  /** The first of the reports in a row that got no reply. */
  unanswered: number | undefined = undefined
  /** Who waits for the next report to end. */
  flushes: Array<() => void> | undefined = undefined
  private readonly gate: Gate
  private readonly session: Session
  /** Its name in the store, while it has one. */
  private holder: Holder | undefined = undefined
  /** Once its key is evicted: where the `Keyed` finds it while it is busy. */
  private reporting: Set<Gate> | undefined = undefined

  constructor(gate: Gate, session: Session) {
    this.gate = gate
    this.session = session
  }

  get sent(): Sent | undefined {
    return typeof this.state === "object" ? this.state : undefined
  }

  /** The store holds nothing under its name, and nobody waits for a report. */
  get isOver(): boolean {
    return this.state === "idle" && this.holder === undefined && this.flushes === undefined
  }

  /** The name for the next report. */
  nameAt(address: string): string {
    return (this.holder ??= this.session.holders.take(this.gate, address)).name
  }

  /** Has a report sent on the next turn, unless one is scheduled or under way. */
  schedule(sender: Sender): void {
    if (this.state !== "idle") return
    this.state = "scheduled"
    this.reporting?.add(this.gate)
    this.session.schedule(sender)
  }

  send(report: Report, front: ReadonlyArray<Waiter>, at: number): void {
    this.state = shortLived({ report, front, at, flushes: this.flushes })
    this.seq = report.seq
    this.flushes = undefined
  }

  /** Gives those who waited for the report. */
  unschedule(): Array<() => void> | undefined {
    const { flushes } = this
    this.state = "idle"
    this.flushes = undefined
    return flushes
  }

  end(wasAnswered: boolean): Sent {
    const sent = this.state as Sent
    this.state = "idle"
    this.unanswered = wasAnswered ? undefined : sent.report.first
    if (!wasAnswered) this.session.holders.abandon(this.holder!)
    return sent
  }

  evicted(reporting: Set<Gate>): void {
    this.reporting = reporting
    if (this.holder) this.session.holders.abandon(this.holder)
  }

  /** There is nothing to report. Gives its name back, unless the store `keeps` something under it, or may. */
  pause(keeps: boolean): void {
    this.reporting?.delete(this.gate)
    if (this.holder === undefined || keeps || this.unanswered !== undefined) return
    this.session.holders.release(this.holder)
    this.holder = undefined
  }
}
