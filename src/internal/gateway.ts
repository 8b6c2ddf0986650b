/** The one module by which the HTTP entries reach the engine: finding a limiter, reading it, and teaching it. */
import type { LimiterError } from "../LimiterError.js"
import { handOver } from "./calls/handOver.js"
import { batch, flush, flushLater } from "./engine/admission.js"
import { release, submit } from "./engine/call.js"
import { combine } from "./engine/combine.js"
import { change } from "./engine/control.js"
import { Handle } from "./engine/handle.js"
import { Registry } from "./engine/keyed.js"
import type { Rule } from "./engine/rules/rule.js"
import { Call } from "./engine/state.js"
import type { Outcome } from "./model/call.js"
import type { Limiter } from "./model/limiter.js"
import type { CallOptions } from "./model/options.js"
import { type CallSpec, readCall } from "./options/call.js"

export { attachRule, holdFor } from "./engine/control.js"
export type { Handle } from "./engine/handle.js"
export type { Keyed, Registry } from "./engine/keyed.js"
export { stats } from "./engine/observe.js"
export { HELD, NO_TICKET, type Rule } from "./engine/rules/rule.js"

/** Whether a value is the inside of a limiter. */
export const isHandle = (value: unknown): value is Handle => value instanceof Handle

/** Whether a value is the inside of a `Keyed`. */
export const isRegistry = (value: unknown): value is Registry => value instanceof Registry

/** A limiter that needs both. */
export const both = (first: Handle, second: Handle): Handle => combine("all", [first, second])

/** A limiter's own state, as it is at each reading. */
export interface View {
  readonly running: number
  readonly heldUntil: number
  readonly closed: boolean
  /** Its rates, then the rules attached to it. */
  readonly rules: ReadonlyArray<Rule>
  readonly settings: { readonly name: string | undefined }
}

/** Reads a limiter. A key that holds no state gives a view of a new one, which does not follow later changes. */
export const view = (handle: Handle): View => handle.peek()

/** Whether a member's limits apply to calls made through `handle`. */
export const includes = (handle: Handle, member: Handle): boolean => handle.limits().includes(member.peek())

/** Whether the limiter bounds how many calls wait, or for how long. */
export const boundsWaiting = (handle: Handle): boolean =>
  handle.limits().some(({ settings }) => settings.maxWait < Infinity || settings.queue.capacity < Infinity)

/**
 * Lets `teach` attach rules, change them and hold the limiter, all before anything starts. It says whether waiting
 * calls may now start later, so that those that cannot wait so long are refused.
 */
export const revise = (handle: Handle, teach: (now: number) => "later" | void): void =>
  batch(() => change(handle, (_, now) => teach(now)))

/** A call whose task is the rest of a request's handling. */
export interface Visit {
  /** Gives the refusal, or undefined once the call is admitted. */
  readonly answer: Promise<LimiterError | undefined>
  /** Under `any`, the member that admitted it. */
  readonly chosen: Limiter | undefined
  /** Frees the slot or the place in the queue. No outcome: the client has gone. Safe to repeat. */
  end(outcome: Outcome | undefined): void
}

class VisitCall extends Call implements Visit {
  readonly answer: Promise<LimiterError | undefined>
  private tell!: (refusal: LimiterError | undefined) => void

  constructor(spec: CallSpec) {
    super(spec)
    this.answer = new Promise((resolve) => this.tell = resolve)
  }

  get chosen(): Limiter | undefined {
    return this.route!.chosen
  }

  override get lags(): boolean {
    return true
  }

  start(): boolean {
    handOver(this, () => this.tell(undefined))
    return true
  }

  refuse(error: LimiterError): void {
    this.tell(error)
  }

  end(outcome: Outcome | undefined): void {
    release(this, outcome?.ok, outcome && (outcome.ok ? outcome.value : outcome.error))
    // The requests behind one that has gone may be on the same dead socket, and should not be charged.
    if (outcome === undefined) flushLater()
    else flush()
  }
}

/** Submits a request. Throws `InvalidCall`, or what the user's `perKey` throws. */
export const visit = (handle: Handle, options: CallOptions): Visit => {
  const call = new VisitCall(readCall(options))
  submit(call, handle)
  return call
}
