import { earliestAt, limitsAllowAt } from "../engine/fit.js"
import { type Call, Gate } from "../engine/state.js"
import { type CallSpec, costFor } from "../options/call.js"
import type { Settings } from "../options/settings.js"

/** A gate's local limit. It outlives an outage, so that a flapping connection does not renew its allowance. */
export class Fallback {
  private readonly gate: Gate
  private readonly local: Gate

  constructor(gate: Gate, limits: Settings) {
    this.gate = gate
    this.local = new Gate(limits, gate.host)
  }

  readyAt(spec: CallSpec, now: number): number {
    this.local.inUse = this.gate.inUse
    return this.isTooCostly(spec) ? Infinity : limitsAllowAt(this.local, spec, now, undefined)
  }

  earliest(spec: CallSpec, now: number): number {
    return this.isTooCostly(spec) ? now : earliestAt(this.local, spec, now)
  }

  charge(call: Call): void {
    call.receipt!.charge(this.local, call.spec)
  }

  reset(): void {
    this.local.resetLimits()
  }

  freshAt(now: number): number {
    return Math.max(now, ...this.local.rules.map((rule) => rule.freshAt(now)))
  }

  /** Only the store can admit such a call, and nobody knows when. */
  private isTooCostly(spec: CallSpec): boolean {
    return this.local.rules.some(({ maxCost, unit }) => costFor(spec, unit) > maxCost)
  }
}
