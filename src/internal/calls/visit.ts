import type { LimiterError } from "../../LimiterError.js"
import { flush, flushLater } from "../engine/admission.js"
import { release, settle, submit } from "../engine/call.js"
import { type Handle, Single } from "../engine/handle.js"
import { Call, type Gate, RUNNING } from "../engine/state.js"
import { stats } from "../inspect/observe.js"
import type { Outcome } from "../model/call.js"
import type { Limiter } from "../model/limiter.js"
import type { Stats } from "../model/observation.js"
import type { CallOptions } from "../model/options.js"
import { type CallSpec, readCall } from "../options/call.js"
import { timeUntil } from "../platform/instant.js"
import { rateStats } from "../rates/rates.js"
import { handOver } from "./handOver.js"

/** What became of a request. `"gone"`: it was ended before its turn came. */
export type Answer = "admitted" | "gone" | LimiterError

/** A call whose task is the rest of a request's handling. */
export interface Visit {
  readonly answer: Promise<Answer>
  /** Under `any`, the member that admitted it. */
  readonly chosen: Limiter | undefined
  /** Replaces an admitted call's estimate with its real cost. Throws `InvalidCall`. */
  settle(actual: unknown): void
  /** Frees the slot or the place in the queue. No outcome: the client has gone. Safe to repeat. */
  end(outcome: Outcome | undefined): void
}

class VisitCall extends Call implements Visit {
  readonly answer: Promise<Answer>
  private tell!: (answer: Answer) => void

  constructor(spec: CallSpec) {
    super(spec)
    this.answer = new Promise((resolve) => this.tell = resolve)
  }

  get chosen(): Limiter | undefined {
    return this.route?.chosen
  }

  override get lags(): boolean {
    return true
  }

  start(): boolean {
    handOver(this, () => this.tell("admitted"))
    return true
  }

  refuse(error: LimiterError): void {
    this.tell(error)
  }

  settle(actual: unknown): void {
    settle(this, actual)
    flush()
  }

  end(outcome: Outcome | undefined): void {
    if (this.state < RUNNING) this.tell("gone")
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

const countsRunning = ({ cap, settings }: Gate): boolean =>
  cap < Infinity || settings.rate.some(({ countFrom }) => countFrom === "finish")

/** Whether it makes a difference to other calls when a call ends. */
export const hasSlots = (handle: Handle): boolean => handle.limits().some(countsRunning)

/** The part of a limiter's stats that clients are told, on every request. */
export type Allowance = Pick<Stats, "available" | "concurrency" | "heldFor" | "rates" | "shared">

const allowanceAt = (gate: Gate): Allowance => {
  // Only a store knows what the fleet has left.
  if (gate.remote) return stats(new Single(gate))
  const now = gate.host.now()
  return {
    available: Math.max(0, gate.cap - gate.inUse),
    concurrency: gate.cap,
    heldFor: timeUntil(gate.heldUntil, now),
    rates: gate.rates.map((rule) => rateStats(rule, now))
  }
}

/** A limiter's name and allowance, for one look-up of its key. */
export const allowanceOf = (handle: Handle): { readonly name: string | undefined; readonly stats: Allowance } => {
  const gate = handle.peek()
  return { name: gate.settings.name, stats: handle.isCombined ? stats(handle) : allowanceAt(gate) }
}

/** The allowance of each limiter within an `all` or `any`. A member's hold shows only there. */
export const memberAllowances = (handle: Handle): Array<Allowance> => handle.limits().map(allowanceAt)

/** The limiters that a call needs besides the member of an `any` that it took, such as a global one in the same `all`. */
export const allowancesBeside = (handle: Handle, chosen: Handle): Array<ReturnType<typeof allowanceOf>> => {
  const [routes, inChosen] = [handle.peekRoutes(), chosen.limits()]
  const isBeside = (gate: Gate): boolean =>
    !gate.isCombined && !inChosen.includes(gate)
    && routes.every(({ gates }) => gates.includes(gate))
  return routes[0].gates.filter(isBeside).map((gate) => ({ name: gate.settings.name, stats: allowanceAt(gate) }))
}
