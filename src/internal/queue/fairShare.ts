import type { CallSpec } from "../options/call.js"

/**
 * Self-clocked fair queueing. Only a tenant's next call has a turn: the virtual time at which it would be done.
 * Turns are given late so that calls which give up while waiting cost their tenant nothing.
 */
export class FairShare {
  private readonly weights: ReadonlyMap<string, number> | undefined
  turnsGiven = 0
  /** The turn last served. */
  private time = 0
  /** Tenants that hold turns: the last one given, and how many. */
  private readonly tenants = new Map<string | undefined, { last: number; holding: number }>()

  constructor(weights: ReadonlyMap<string, number> | undefined) {
    this.weights = weights
  }

  /** The turn a call would get now. */
  preview(spec: CallSpec): number {
    return Math.max(this.time, this.tenants.get(spec.tenant)?.last ?? 0) + this.length(spec)
  }

  /** Gives a call its turn. */
  take(spec: CallSpec): number {
    const last = this.preview(spec)
    this.tenants.set(spec.tenant, { last, holding: (this.tenants.get(spec.tenant)?.holding ?? 0) + 1 })
    return last
  }

  /** Moves virtual time on for a call that started. */
  serve(turn: number): void {
    if (turn > this.time) this.time = turn
  }

  /** Ends the turn of a call that left, and gives the turn of the call behind it, if there is one. */
  pass(turn: number, spec: CallSpec, started: boolean, next: CallSpec | undefined): number {
    const tenant = this.tenants.get(spec.tenant)!
    if (started) this.serve(turn)
    else tenant.last -= this.length(spec)
    if (next === undefined) {
      if (--tenant.holding === 0) this.tenants.delete(spec.tenant)
      return 0
    }
    if (started) return tenant.last = this.preview(next)
    // The next call inherits the place, or a tenant whose calls keep timing out would never reach the front.
    tenant.last += this.length(next)
    return turn - this.length(spec) + this.length(next)
  }

  private length({ cost, permits, tenant }: CallSpec): number {
    const size = typeof cost === "object" ? Object.values(cost).reduce((sum, part) => sum + part, 0) : cost ?? permits
    return size / (this.weights?.get(tenant ?? "") ?? 1)
  }
}
