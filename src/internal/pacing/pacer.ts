/** What throttling, debouncing, batching and refusing share: runs, controls and state, for both APIs. */
import * as Exit from "effect/Exit"
import { LimiterError } from "../../LimiterError.js"
import type { Snapshot } from "../model/snapshot.js"
import { cleared, closed, invalidOptions } from "../options/errors.js"
import * as S from "../options/fields.js"
import { Alarm } from "../platform/alarm.js"
import { captureContext, runIn } from "../platform/asyncContext.js"
import type { Host } from "../platform/host.js"
import { isDue } from "../platform/instant.js"
import { Relay } from "../platform/relay.js"
import { replyAtHome, tethered } from "./atHome.js"
import { History } from "./history.js"
import type { PacingOptions, PacingState } from "./model.js"
import { afterAll, type Ending, Reply } from "./reply.js"
import { type Input, Run, type Runner } from "./run.js"
import { Watchers } from "./watchers.js"

/** The fields of `PacingOptions`. */
export const pacingFields = { enabled: S.flag, onError: /* @__PURE__ */ S.callback<OnError>() }

/** What follows the error depends on the kind of pacer. */
type OnError = (error: unknown, ...details: Details) => void
type Details = ReadonlyArray<unknown>

interface CommonSettings extends PacingOptions {
  readonly onError?: OnError | undefined
  readonly wait?: number
}

/** A state whose arguments and results only the public types know. */
export type State = PacingState<ReadonlyArray<unknown>, unknown>

/** A kind of pacer. Its constructor throws `InvalidOptions`. */
export type PacerClass = new(host: Host, runner: Runner, options: unknown) => Pacer

/** What a `flush` has set off. */
export interface Flushed {
  /** The reply of the run that it began, if any call was waiting. */
  readonly own: Reply | undefined
  /** The same answer, once the earlier runs have ended too. It is `own` if there were none. */
  readonly whole: Reply | undefined
}

const disabled = (): LimiterError =>
  new LimiterError({ reason: { _tag: "Cleared", message: "The call was dropped: enabled is false" } })

/** A subclass decides when calls run. It changes its own state before `start`, since the function may call back in. */
export abstract class Pacer<Settings extends CommonSettings = CommonSettings> {
  settings: Settings
  readonly watchers: Watchers
  readonly host: Host
  protected closed = false
  protected snapshot: State | undefined = undefined
  private readonly runner: Runner
  private readonly decode: S.Field<Settings>
  private readonly relay: Relay | undefined
  private readonly alarm: Alarm
  private readonly runs = new Set<Run>()
  private readonly idlers: Array<() => void> = []
  /** The async context of runs that serve many callers. */
  private readonly home = captureContext()
  private history = new History()
  /** The run whose function is on the stack. */
  private calling: Run | undefined = undefined

  constructor(host: Host, runner: Runner, decode: S.Field<Settings>, options: unknown) {
    this.host = host
    this.relay = host.hasRequests ? new Relay() : undefined
    this.runner = this.relay ? tethered(this.relay, runner) : runner
    this.decode = decode
    this.settings = decode(options, "")
    this.alarm = new Alarm(this.relay ?? host, () => this.runNow())
    this.watchers = new Watchers(host, () => this.changesAt())
  }

  /** Runs a call or makes it wait. */
  protected abstract accept(input: Input, now: number): Reply
  /** The number of waiting calls. */
  protected abstract waiting(): number
  /** When the waiting calls are to run. `Infinity` when there are none. */
  protected abstract dueAt(): number
  /** Starts a run for the waiting calls, of which there is at least one. */
  protected abstract runWaiting(now: number): Reply | undefined
  /** Removes the waiting calls. */
  protected abstract takeWaiting(): ReadonlyArray<Reply>
  /** Forgets earlier runs, so that they hold back no later call. */
  protected forget(): void {}
  /** Acts on new settings. */
  protected retune(): void {}

  /** For a pacer that has a quota. */
  spent?(): Snapshot

  /** When the state next changes with no call and no run. */
  protected changesAt(): number {
    return Infinity
  }

  call(input: Input): Reply {
    // A busy thread keeps the timer from ringing. A wait of 0 means the next turn, which has then not come.
    if (this.settings.wait !== 0 && isDue(this.dueAt(), this.host.now())) this.runNow()
    this.history.totals.calls++
    const reply = this.refuseIfOff() ?? this.accept({ ...input, context: captureContext() }, this.host.now())
    this.changed()
    return this.relay ? replyAtHome(this.relay, reply) : reply
  }

  /** Runs the waiting calls now. Asked `from` one of the runs, it waits for no earlier one, or it might wait for itself. */
  flush(from: Run | undefined = this.calling): Flushed {
    const earlier = from && this.runs.has(from) ? [] : Array.from(this.runs, ({ reply }) => reply)
    const own = this.runNow()
    if (earlier.length === 0) return { own, whole: own }
    const whole = afterAll(earlier, own)
    return { own, whole: this.relay ? replyAtHome(this.relay, whole) : whole }
  }

  cancel(reason: LimiterError = cleared()): void {
    this.history.totals.cancelled += this.waiting()
    const replies = this.takeWaiting()
    if (replies.length === 0) return
    this.changed()
    for (const reply of replies) reply.drop(reason)
  }

  /** Cancels, and stops the runs in progress. */
  abort(reason: unknown): void {
    const runs = [...this.runs]
    this.cancel()
    for (const run of runs) run.stop(reason)
  }

  reset(): void {
    const replies = this.takeWaiting()
    this.forget()
    this.history = new History()
    this.changed()
    for (const reply of replies) reply.drop(cleared())
  }

  /** Throws `InvalidOptions`, and then changes nothing. */
  update(changes: unknown): void {
    if (!S.isOptions(changes)) throw invalidOptions("options", changes, "an object")
    this.settings = this.decode({ ...this.settings, ...changes }, "")
    if (this.settings.enabled === false) this.cancel(disabled())
    this.retune()
    this.changed()
  }

  /** Refuses waiting and later calls. */
  close(): void {
    if (this.closed) return
    this.closed = true
    if (this.waiting() > 0) this.cancel(closed())
    else this.changed()
  }

  /** Calls back once, when no run is in progress. */
  whenIdle(callback: () => void): void {
    if (this.runs.size === 0) callback()
    else this.idlers.push(callback)
  }

  getState(): State {
    return this.snapshot ??= this.describe(this.host.now())
  }

  protected describe(now: number): State {
    const { lastArgs, lastError, lastResult, lastRunAt, totals } = this.history
    return {
      enabled: this.settings.enabled !== false,
      closed: this.closed,
      waiting: this.waiting(),
      running: this.runs.size,
      lastArgs,
      lastResult,
      lastError,
      lastRunAt,
      nextRunAt: this.dueAt() < Infinity ? this.wallTime(this.dueAt(), now) : undefined,
      totals: { ...totals }
    }
  }

  protected wallTime(at: number, now: number): number {
    return Math.round(this.host.wall() + Math.max(0, at - now))
  }

  protected noteArgs(input: Input): void {
    this.history.lastArgs = input.args
  }

  /** Counts a waiting call whose caller has left. */
  protected noteAbandoned(): void {
    this.history.totals.cancelled++
    this.changed()
  }

  protected refuseIfOff(): Reply | undefined {
    return this.closed ? this.refuse(closed()) : this.settings.enabled === false ? this.refuse(disabled()) : undefined
  }

  protected refuse(error: LimiterError, reply = new Reply()): Reply {
    this.turnAway(reply)
    reply.drop(error)
    return reply
  }

  /** Refuses a call for a mistake of the caller's, which must not pass unnoticed as a dropped call may. */
  protected reject(error: unknown, ...details: Details): Reply {
    const reply = this.turnAway(new Reply())
    reply.settle(error instanceof LimiterError ? Exit.fail(error) : Exit.die(error))
    this.host.shield(() => this.settings.onError?.(error, ...details))
    return reply
  }

  /** Calls the function. `check` may turn a result that is of no use into a failure. `details` are for `onError`. */
  protected start(input: Input, reply: Reply, check?: (ending: Ending) => Ending, ...details: Details): Reply {
    const run = new Run(reply)
    // A run counts in the history it began in, which a `reset` may have replaced by its end.
    const { history } = this
    const number = history.begin(this.host.wall())
    reply.onAbandoned = () => run.stop(cleared())
    this.runs.add(run)
    this.snapshot = undefined
    const context = input.context ?? this.home
    const ended = (raw: Ending): void => {
      const ending = check?.(raw) ?? raw
      this.runs.delete(run)
      const failure = history.end(number, run.stopped ? undefined : ending)
      this.changed()
      if (failure) this.host.shield(() => runIn(context, () => this.settings.onError?.(failure.error, ...details)))
      reply.settle(ending)
      if (this.runs.size === 0) this.idlers.splice(0).forEach((idler) => idler())
    }
    const { calling } = this
    this.calling = run
    runIn(context, () => this.runner(input, run, ended))
    this.calling = calling
    return reply
  }

  private runNow(): Reply | undefined {
    if (this.waiting() === 0) return undefined
    const reply = this.runWaiting(this.host.now())
    this.changed()
    return reply
  }

  private turnAway(reply: Reply): Reply {
    this.history.totals.refused++
    this.snapshot = undefined
    return Object.assign(reply, { refused: true })
  }

  private changed(): void {
    this.snapshot = undefined
    this.alarm.set(this.dueAt())
    this.watchers.notify()
  }
}
