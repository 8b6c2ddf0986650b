/** A work queue for both APIs. Its items are calls that wait in its own limiter, which it pauses to hold them. */
import { LimiterError } from "../../LimiterError.js"
import { makeGate } from "../effect/make.js"
import type { Abortable } from "../engine/abort.js"
import { batch } from "../engine/admission.js"
import { submit } from "../engine/call.js"
import { close, whenIdle } from "../engine/closing.js"
import { combine } from "../engine/combine.js"
import * as Control from "../engine/control.js"
import { type Handle, Single } from "../engine/handle.js"
import { Gate } from "../engine/state.js"
import type { CallSpec } from "../options/call.js"
import { invalidOptions, notPromised } from "../options/errors.js"
import type { RetrySettings } from "../options/retry.js"
import { applyChanges, type Changes, decodeUpdate, defaultSettings } from "../options/settings.js"
import type { Job } from "../pipeline/job.js"
import { captureContext, inThisContext, runIn } from "../platform/asyncContext.js"
import type { Host } from "../platform/host.js"
import { Producer } from "./door.js"
import type { State } from "./model.js"
import { checkThreshold, limitsOf, type QueueSettings } from "./settings.js"
import { Watcher } from "./watcher.js"

/** An item with checked options, ready to be added. */
export interface Ticket {
  readonly item: unknown
  readonly spec: CallSpec
  readonly retry: RetrySettings | undefined
  readonly start: (spec: CallSpec, retry: RetrySettings | undefined, job: Job) => Abortable
  /** Given when the producer wants the outcome. */
  readonly answer?: ((ok: boolean, result: unknown) => void) | undefined
}

/** Runs a task soon, outside the engine's step. */
type Schedule = (task: () => void) => void

interface Entry {
  readonly retries: boolean
  started: boolean
  aborted: [reason: unknown] | undefined
  call: Abortable | undefined
}

/** Items that somebody waits for. */
interface Flush {
  readonly entries: Set<Entry>
  readonly done: () => void
}

/** What a work queue is inside. */
export class Core {
  readonly host: Host
  /** Where items are submitted: the queue's own limiter, with the shared one if there is one. */
  readonly target: Handle
  readonly watcher: Watcher
  settings: QueueSettings
  private readonly schedule: Schedule
  private readonly own: Handle
  private readonly shared: Handle | undefined
  private readonly door: Handle
  private readonly entries = new Set<Entry>()
  private readonly flushes = new Set<Flush>()
  /** Flushed items that still need the limiter to be open. */
  private readonly urgent = new Set<Entry>()
  private readonly drains = new Set<() => void>()
  private paused: boolean
  private thresholdReached = false

  /** Throws `InvalidOptions`. */
  constructor(options: Changes & QueueSettings, shared: Handle | undefined, host: Host, schedule: Schedule) {
    const limits = applyChanges({ ...limitsOf(options), name: options.name })
    checkThreshold(options.startAt, limits.queue.capacity)
    this.host = host
    this.schedule = schedule
    this.settings = options
    this.paused = options.paused ?? false
    this.own = new Single(makeGate(limits, host))
    this.shared = shared
    this.door = new Single(new Gate({ ...defaultSettings, name: limits.name }, host))
    this.target = shared ? combine("all", [this.own, shared]) : this.own
    this.watcher = new Watcher(this.own, () => this.status(), schedule)
    this.steer()
  }

  /** Gives the item's call, or `undefined` if it was refused at once. */
  add({ answer, item, retry, spec, start }: Ticket, refused?: (reason: unknown) => void): Abortable | undefined {
    const producer = captureContext()
    const entry: Entry = { retries: retry !== undefined, started: false, aborted: undefined, call: undefined }
    this.entries.add(entry)
    this.watcher.totals.added++
    this.steer()
    // An item that expired or found no room has had its answer.
    const afterStart = retry && {
      ...retry,
      while: (error: unknown, attempt: number) => entry.started && (retry.while?.(error, attempt) ?? true)
    }
    const attempts = { ...spec, meta: item }
    entry.call = start(attempts, afterStart, {
      begin: () => {
        entry.started = true
        // Producers keep a busy queue full, and a retry must not be turned away for that.
        if (entry.retries) Object.assign(attempts, { patient: true, maxWait: Infinity })
        else this.urgent.delete(entry)
        return true
      },
      begun: () => this.steer(),
      end: (ok, result) => {
        if (!this.entries.delete(entry)) return
        runIn(producer, () => this.record(entry, item, ok, result, answer !== undefined))
        if (!entry.started) refused?.(result)
        this.urgent.delete(entry)
        this.steer()
        // An item that is called off while it waits leaves the limiter only after this.
        if (!ok && this.door.peek().waiting > 0) this.schedule(() => this.steer())
        answer?.(ok, result)
        for (const flush of this.flushes) if (flush.entries.delete(entry)) this.checkFlush(flush)
      }
    })
    if (entry.aborted) entry.call.abort(entry.aborted[0])
    this.steer()
    return entry.started || this.entries.has(entry) ? { abort: (reason) => abortEntry(entry, reason) } : undefined
  }

  /** Adds an item when there is room. `done` hears whether it got in, and if not, why. */
  put(ticket: Ticket, done: (ok: boolean, reason?: unknown) => void): Abortable {
    const enter = inThisContext(() => {
      let refusal: unknown
      // It has waited for room, so no queue turns it away or drops it.
      const call = this.add({ ...ticket, spec: { ...ticket.spec, patient: true } }, (reason) => refusal = reason)
      done(call !== undefined, refusal)
    })
    const producer = new Producer(enter, (reason) => done(false, reason))
    this.steer()
    submit(producer, this.door)
    return producer
  }

  /** `input` is the user's own object, and `options` its checked form. Throws `InvalidOptions`, and changes nothing. */
  update(input: object, options: Changes & QueueSettings): void {
    const limits = limitsOf(input)
    const settings = { ...this.settings, ...options }
    checkThreshold(settings.startAt, applyChanges(decodeUpdate(limits, ""), this.own.peek().settings).queue.capacity)
    batch(() => {
      this.settings = settings
      Control.update(this.own, limits)
      this.pause("paused" in options ? options.paused ?? false : this.paused)
    })
  }

  pause(paused: boolean): void {
    if (paused && !this.paused) this.urgent.clear()
    this.paused = paused
    this.steer()
  }

  /** Lets the present items through a pause or a threshold, and calls back when they have ended. */
  flush(done: () => void): () => void {
    const flush = { entries: new Set(this.entries), done }
    this.flushes.add(flush)
    for (const entry of this.entries) if (!entry.started || entry.retries) this.urgent.add(entry)
    this.steer()
    this.checkFlush(flush)
    return () => void this.flushes.delete(flush)
  }

  /** Calls back when no item or producer is left. No threshold applies meanwhile. */
  drain(done: () => void): () => void {
    let forget: (() => void) | undefined
    // A handler that timed out may still hold its slot.
    const drain = (): void => void (forget = whenIdle(this.own.peek(), done))
    this.drains.add(drain)
    this.steer()
    return () => {
      this.drains.delete(drain)
      forget?.()
      this.steer()
    }
  }

  /** Refuses pending items with `Cleared`, and gives them. */
  clear(which: ((item: never) => boolean) | undefined): Array<unknown> {
    if (which !== undefined && typeof which !== "function") throw invalidOptions("which", which, "a predicate")
    const items: Array<unknown> = []
    Control.clear(
      this.own,
      ({ meta }) => (!which || notPromised("which()", which(meta as never))) && items.push(meta) > 0
    )
    return items
  }

  /** Stops the items that have started. */
  abort(reason: unknown): void {
    batch(() => [...this.entries].filter((entry) => entry.started).forEach((entry) => abortEntry(entry, reason)))
  }

  close(): void {
    batch(() => [this.door, this.own, this.target].forEach((handle) => close(handle, undefined, () => {})))
  }

  private status(): State<unknown>["status"] {
    const gate = this.own.peek()
    if (gate.closed) return "closed"
    if (this.paused) return "paused"
    return this.entries.size === 0 && gate.inUse === 0
      ? "idle"
      : gate.paused && gate.inUse === 0
      ? "collecting"
      : "running"
  }

  /** Opens or holds the limiter and the door, as things now stand. */
  private steer(): void {
    const gate = this.own.peek()
    const door = this.door.peek()
    const { startAt = 1 } = this.settings
    this.thresholdReached = this.entries.size > 0 && (this.thresholdReached || gate.waiting >= startAt)
    const collecting = startAt > 1 && !this.thresholdReached && this.drains.size === 0
    const hold = (this.paused || collecting) && this.urgent.size === 0
    // Where nothing may wait, one item must: it is how producers learn of a free slot.
    const full = gate.waiting > 0 && (isFull(gate) || (this.shared?.limits().some(isFull) ?? false))
    this.watcher.touched()
    if (gate.paused !== hold || door.paused !== full) {
      batch(() => {
        Control.pause(this.own, hold)
        Control.pause(this.door, full)
      })
    }
    if (this.entries.size > 0 || door.waiting > 0 || this.drains.size === 0) return
    const drains = [...this.drains]
    this.drains.clear()
    this.steer()
    drains.forEach((drain) => drain())
  }

  private checkFlush(flush: Flush): void {
    if (flush.entries.size === 0 && this.flushes.delete(flush)) flush.done()
  }

  private record(entry: Entry, item: unknown, ok: boolean, result: unknown, awaited: boolean): void {
    const { onError, onRefused, onSuccess } = this.settings
    const expired = result instanceof LimiterError && result.reason._tag === "WaitExceeded"
    this.watcher.totals[ok ? "succeeded" : entry.started ? "failed" : expired ? "expired" : "refused"]++
    this.watcher.changed()
    const hook = ok ? onSuccess : entry.started ? onError : onRefused
    if (hook) this.host.shield(() => hook(result, item))
    else if (!ok && entry.started && !awaited && !entry.aborted) {
      this.host.logError("a work queue's handler failed", result)
    }
  }
}

const isFull = (gate: Gate): boolean => gate.waiting >= gate.settings.queue.capacity

const abortEntry = (entry: Entry, reason: unknown): void => {
  entry.aborted = [reason]
  entry.call?.abort(reason)
}
