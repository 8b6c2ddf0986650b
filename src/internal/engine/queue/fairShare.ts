/** A tenant that holds turns. */
interface Tenant {
  readonly name: string | undefined
  /** The last turn it was given, and the latest that was served. */
  last: number
  served: number
  /** How many turns it holds. Above 0 while it is listed. */
  holding: number
}

/** A place in a fair order: the virtual time at which its holder would be done. */
export interface Turn {
  readonly share: FairShare
  readonly tenant: Tenant
  at: number
  length: number
  /** Breaks ties: the turn given first goes first. */
  serial: number
}

/**
 * Self-clocked fair queueing. Only the head of a run has a turn, so those that give up while waiting cost their
 * tenant nothing.
 */
export class FairShare {
  weights: ReadonlyMap<string, number> | undefined
  /** The latest turn served. It never goes back. */
  private time = 0
  private given = 0
  private readonly tenants = new Map<string | undefined, Tenant>()

  constructor(weights: ReadonlyMap<string, number> | undefined) {
    this.weights = weights
  }

  /** The turn that a newcomer would get. */
  preview(name: string | undefined, size: number): number {
    return Math.max(this.time, this.tenants.get(name)?.last ?? 0) + this.lengthOf(name, size)
  }

  take(name: string | undefined, size: number): Turn {
    const tenant = this.tenants.get(name) ?? { name, last: 0, served: 0, holding: 0 }
    const turn = { share: this, tenant, at: 0, length: 0, serial: 0 }
    if (tenant.holding++ === 0) this.tenants.set(name, tenant)
    this.renew(turn, size)
    return turn
  }

  /** Moves virtual time on for a newcomer that did not have to wait. */
  serveNewcomer(name: string | undefined, size: number): void {
    this.time = this.preview(name, size)
  }

  /** Ends a turn, and passes it to the next of its run if `nextSize` says that there is one. */
  pass(turn: Turn, served: boolean, nextSize: number | undefined): void {
    const { tenant } = turn
    if (served) {
      this.time = Math.max(this.time, turn.at)
      tenant.served = Math.max(tenant.served, turn.at)
    } else tenant.last -= turn.length
    if (nextSize === undefined) {
      if (--tenant.holding === 0) this.tenants.delete(tenant.name)
    } else if (served) this.renew(turn, nextSize)
    else {
      // The next inherits the place, or a tenant whose calls keep timing out would never reach the front.
      const length = this.lengthOf(tenant.name, nextSize)
      tenant.last += length
      turn.at += length - turn.length
      turn.length = length
    }
  }

  /** Puts a turn behind all that its tenant holds. */
  renew(turn: Turn, size: number): void {
    turn.length = this.lengthOf(turn.tenant.name, size)
    turn.at = turn.tenant.last = Math.max(this.time, turn.tenant.last) + turn.length
    turn.serial = ++this.given
  }

  private lengthOf(name: string | undefined, size: number): number {
    return size / (this.weights?.get(name ?? "") ?? 1)
  }
}

/** Whether the tenant has been served a later turn, while this one's holder had to wait for something else. */
export const isMissed = (turn: Turn): boolean => turn.at < turn.tenant.served
