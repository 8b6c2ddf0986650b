import type { Host } from "../../time/host.js"
import { isDue } from "../../time/instant.js"
import { makeRule } from "../rules/rates.js"
import { HELD, NO_TICKET, type RateRule, type RateSpec, slackOf, type Ticket } from "../rules/rule.js"
import type { Booked, RateReply, RateReport } from "./contract.js"

/** The calls that began between two reports. The store records them as one charge. */
class Booking {
  cost = 0
  booked: Booked | undefined = undefined
}

const nowhere: Booked = { born: "", ticket: NO_TICKET }

/** Processes share the count of rates with equal ids, and each applies its own limit to it. */
export const rateId = ({ algorithm, align, stepped, unit, window }: RateSpec): string =>
  JSON.stringify([algorithm, window, unit ?? null, stepped || align])

/** Stands in for a rate that the store decides: it admits everything, and gathers what the next report must say. */
export class Mirror implements RateRule {
  spec: RateSpec
  readonly id: string
  readonly unit: string | undefined
  seed = 0
  private readonly host: Host
  private readonly changed: () => void
  /** Whether calls are being admitted without the store, and so are none of its business. */
  private readonly bypassed: () => boolean
  private unspent: RateRule
  private held = 0
  private open = new Booking()
  private sent: Booking | undefined = undefined
  private settlements: Array<{ readonly booking: Booking | undefined; readonly change: number }> = []
  private sentDebt = 0
  private known = { used: 0, nextAt: 0, freshAt: 0 }

  constructor(spec: RateSpec, id: string, host: Host, changed: () => void, bypassed: () => boolean) {
    this.spec = spec
    this.id = id
    this.unit = spec.unit
    this.host = host
    this.changed = changed
    this.bypassed = bypassed
    this.unspent = makeRule(spec, host)
  }

  get maxCost(): number {
    return this.unspent.maxCost
  }

  get holding(): boolean {
    return this.held > 0
  }

  readyAt(now: number): number {
    return now
  }

  /** What holds whatever other processes do: the wait at a rate with nothing spent. */
  earliest(now: number, cost: number, ahead: number): number {
    if (this.bypassed()) return now
    const at = this.unspent.earliest(now, cost, ahead)
    const { algorithm, stepped, window } = this.spec
    // The fleet's current window or step may end at any moment, and the server's calendar may differ from ours.
    return algorithm === "fixed-window" || stepped ? Math.max(now, at - window) : at
  }

  charge(_now: number, cost: number): Ticket {
    if (this.bypassed()) return NO_TICKET
    if (this.spec.countFrom === "start") return this.book(cost)
    this.held += cost
    return HELD
  }

  finish(_now: number, cost: number): Ticket {
    this.hold(-cost)
    return this.book(cost)
  }

  settle(_now: number, ticket: Ticket, change: number): void {
    if (ticket === HELD) this.hold(change)
    else if (ticket === this.open) this.book(change)
    else if (ticket instanceof Booking || !this.bypassed()) {
      this.settlements.push({ booking: ticket instanceof Booking ? ticket : undefined, change })
      this.changed()
    }
  }

  used(now: number): number {
    return isDue(this.known.freshAt, now) ? 0 : this.known.used
  }

  freshAt(now: number): number {
    return Math.max(now, this.known.freshAt)
  }

  retune(_now: number, spec: RateSpec): void {
    this.spec = spec
    this.unspent = makeRule(spec, this.host)
  }

  /** As of the last reply. */
  nextAt(): number {
    return this.known.nextAt
  }

  /** Closes the open booking. One of `answered` and `lost` follows. */
  report(granted: number): RateReport {
    const { algorithm, align, burst, countFrom, limit, stepped, window } = this.spec
    const settlements = this.settlements.map(({ booking, change }) => ({ ...booking?.booked ?? nowhere, change }))
    this.sentDebt = settlements.reduce((debt, { change }) => debt + Math.max(0, change), 0)
    this.settlements = []
    this.sent = this.open
    this.open = new Booking()
    const { id, seed } = this
    const spent = Math.max(0, this.sent.cost)
    const finish = countFrom === "finish"
    return {
      id,
      algorithm,
      limit,
      window,
      burst,
      stepped,
      align,
      finish,
      held: this.held + granted,
      spent,
      seed,
      settlements
    }
  }

  answered({ born, nextIn, resetIn, ticket, used }: RateReply, now: number): void {
    this.sent!.booked = { born, ticket }
    this.seed = 0
    this.known = { used, nextAt: now + nextIn, freshAt: now + resetIn }
  }

  /** The report may or may not have arrived. Charges are sent again and refunds are not: both err on the safe side. */
  lost(): void {
    this.open.cost += this.sent!.cost + this.sentDebt
  }

  private book(cost: number): Booking {
    this.open.cost += cost
    this.changed()
    return this.open
  }

  private hold(change: number): void {
    this.held = this.held + change > slackOf(this.spec.limit) ? this.held + change : 0
    this.changed()
  }
}
