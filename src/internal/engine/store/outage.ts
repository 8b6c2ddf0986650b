import { LimiterError } from "../../../LimiterError.js"
import type { CallSpec } from "../../options/call.js"
import { mark } from "../agenda.js"
import { earliestAt, limitsAllowAt } from "../fit.js"
import { type Call, callsAt, Gate, routesOf, waitingAt } from "../state.js"
import { evict } from "../waiting.js"
import type { Backend } from "./contract.js"

/** The store failed a call. */
export const storeUnavailable = (message: string, cause: unknown): LimiterError =>
  new LimiterError({ reason: { _tag: "StoreUnavailable", message, cause } })

/** Milliseconds from a failure to the next attempt: doubled each time, between these. */
const FIRST_RETRY = 50
const LAST_RETRY = 1000

/** What one gate does while the store does not answer. */
export class Outage {
  down = false
  cause: unknown = undefined
  retryAt = 0
  /** A call has run under the local limit since the store was last tried. */
  usedSinceFailure = false
  private readonly gate: Gate
  private readonly policy: Backend["onOutage"]
  private failures = 0
  /** The local limit. It outlives an outage, so that a flapping connection does not renew its allowance. */
  private local: Gate | undefined = undefined

  constructor(gate: Gate, onOutage: Backend["onOutage"]) {
    this.gate = gate
    this.policy = onOutage
  }

  /** Calls are admitted by the local limit alone. */
  get bypassed(): boolean {
    return this.down && this.local !== undefined
  }

  /** The policy answers for new calls. Under "fail" each tries the store instead, and so finds it as soon as it is back. */
  get decides(): boolean {
    return this.down && this.policy !== "fail"
  }

  begin(cause: unknown): void {
    const { gate, policy } = this
    this.down = true
    this.cause = cause
    this.usedSinceFailure = false
    this.retryAt = gate.host.now() + Math.min(LAST_RETRY, FIRST_RETRY * 2 ** this.failures++)
    if (typeof policy === "object") this.local ??= new Gate(policy, gate.host)
    const error = storeUnavailable(`The store is unavailable: ${cause instanceof Error ? cause.message : cause}`, cause)
    for (const call of callsAt(gate)) {
      waitingAt(call).forEach(mark)
      // Under `any`, a call fails only when no member can still admit it.
      const stranded = routesOf(call).every(({ gates }) => gates.some(({ remote }) => remote?.down))
      if (policy === "fail" && stranded) evict(call, error)
    }
  }

  end(): void {
    this.down = false
    this.cause = undefined
    this.failures = 0
  }

  readyAt(spec: CallSpec, now: number): number {
    this.local!.inUse = this.gate.inUse
    return limitsAllowAt(this.local!, spec, now, undefined)
  }

  earliest(spec: CallSpec, now: number): number {
    return earliestAt(this.local!, spec, now)
  }

  charge(call: Call): void {
    this.usedSinceFailure = true
    call.receipt!.charge(this.local!.rules, call.spec)
  }

  reset(): void {
    this.local?.resetLimits()
  }

  freshAt(now: number): number {
    return Math.max(this.down ? this.retryAt : now, ...this.local?.rules.map((rule) => rule.freshAt(now)) ?? [])
  }
}
