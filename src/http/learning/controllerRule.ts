import { NO_TICKET, type Rule } from "../../internal/gateway.js"
import { isDue } from "../../internal/platform/instant.js"
import { Controller, type Load } from "./controller.js"
import type { History } from "./history.js"
import type { Sent } from "./probing.js"

/** Milliseconds after which all is forgotten: with no request, with requests but no reply, and with no need to pace. */
const QUIET = 30_000
const UNANSWERED = 10_000
const MEMORY = 120_000

const KEPT_STARTS = 1024

/** Puts a controller in charge of a limiter's starts, and drops it when what it knows has gone stale. */
export class ControllerRule implements Rule {
  /** No cost names it, so every call counts as 1. */
  readonly unit: string = "~calls"
  readonly maxCost: number = Infinity
  private controller: Controller | undefined = undefined
  private lapsesAt = Infinity
  /** When the controller was last seen at work, and how long a reply may take. */
  private neededAt = 0
  private unanswered = UNANSWERED
  /** The latest starts, oldest first. The first stands for all before it. */
  private starts: Array<number> = []
  private readonly load: Load

  constructor(load: Load) {
    this.load = load
  }

  /** The controller, unless there is none or it has lapsed. */
  current(now: number): Controller | undefined {
    if (isDue(this.lapsesAt, now)) [this.controller, this.lapsesAt] = [undefined, Infinity]
    return this.controller
  }

  /** The same, or else a new one. */
  begin(now: number, history: History): Controller {
    this.neededAt = now
    if (this.current(now) === undefined) this.starts = [now]
    return this.controller ??= new Controller(this.load, history, now)
  }

  /** The controller has heard a reply to a request that was sent at `sentAt`. */
  noteReply(now: number, sentAt: number): void {
    const { controller } = this
    if (controller === undefined) return
    if (controller.isActive) this.neededAt = now
    this.unanswered = Math.max(UNANSWERED, 2 * (now - sentAt), 0.9 * this.unanswered)
    const quiet = Math.max(now + (controller.isConfirmed ? QUIET : UNANSWERED), controller.dueAt(0) + UNANSWERED)
    this.lapsesAt = isDue(Math.max(this.neededAt, controller.ramp.from) + MEMORY, now) ? now : quiet
  }

  /** For a reply whose request is not known. Replies are taken to come in the order of their requests. */
  guessSent(now: number): Sent {
    const { running } = this.load
    const starts = running > 0 && this.current(now) ? this.starts : [now]
    return { at: starts.at(-running) ?? starts[0], beside: Math.max(0, running - 1) }
  }

  readyAt(now: number): number {
    return Math.max(now, Math.min(this.current(now)?.dueAt(this.load.running) ?? now, this.lapsesAt))
  }

  /** Any reply may shorten the gap. */
  earliest(now: number): number {
    return Math.max(now, this.current(now)?.ramp.from ?? now)
  }

  charge(now: number): number {
    if (this.current(now) === undefined) return NO_TICKET
    this.controller!.noteStart(now)
    if (this.starts.push(now) > 2 * KEPT_STARTS) this.starts.splice(0, KEPT_STARTS)
    this.lapsesAt = Math.min(this.lapsesAt, now + this.unanswered)
    return NO_TICKET
  }

  settle(): void {}

  freshAt(now: number): number {
    const controller = this.current(now)
    return controller?.isActive ? this.lapsesAt : Math.max(now, controller?.ramp.endsAt ?? now)
  }

  learntRate(now: number): number {
    return 1000 / (this.current(now)?.gap ?? 0)
  }
}
