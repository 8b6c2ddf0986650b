import type { Host } from "../platform/host.js"
import { isDue } from "../platform/instant.js"
import { algorithms, makeRate } from "../rates/rates.js"
import { HELD, NO_TICKET, type RateRule, type RateSpec, type Saved, slackOf, type Ticket } from "../rates/rule.js"
import type { Booked, RateNews, RateReply } from "./contract.js"

/** Calls that the store records as one charge: those that began between two reports, or those of one dated grant. */
export class Booking implements Booked {
  cost = 0
  /** A part of this dated grant has been given up. */
  isReturned = false
  born: number
  ticket: number

  constructor(born: number = -1, ticket: number = NO_TICKET) {
    this.born = born
    this.ticket = ticket
  }
}

/** What a mirror needs of the limiter's books. */
export interface Books {
  readonly host: Host
  /** Calls are being admitted without the store, and so are none of its business. */
  readonly bypassed: boolean
  /** Those that wait will spend the store's rates, as opposed to failing or running without it. */
  readonly drawsOnStore: boolean
  /** Where the store has charged the call that is being admitted, if its grant was dated. */
  prepaidAt(mirror: Mirror): Booking | undefined
  changed(): void
}

const noNews: RateNews = { held: 0, spent: 0, seed: 0, settlements: [] }

/** Whether a store needs to hear this. */
export const isNews = (news: RateNews): boolean => news !== noNews

/** Stands in for a rate that the store decides: it admits everything, and gathers what the next report must say. */
export class Mirror implements RateRule {
  spec: RateSpec
  readonly id: string
  readonly unit: string | undefined
  seed = 0
  /** The cost that has been granted, and that no call has a share of. */
  spare = 0
  private readonly books: Books
  private unspent: RateRule | undefined = undefined
  /** After an `update`: the mirror that has taken its place, and with that its running calls. */
  private heir: Mirror | undefined = undefined
  private held = 0
  /** What calls have settled that the last reply does not show. */
  private unshown = 0
  private sentUnshown = 0
  /** What the last reply counts for grants that no call has used; the part that is given up; and of that, what is reported. */
  private unused = 0
  private returned = 0
  private sentReturned = 0
  private open: Booking | undefined = undefined
  private settlements: Array<{ readonly booking: Booking | undefined; readonly change: number }> | undefined = undefined
  /** What was last reported, until the store has answered. */
  private sent: {
    readonly booking: Booking | undefined
    readonly settlements: RateNews["settlements"]
    readonly returns: boolean
  } | undefined = undefined
  private reply: RateReply | undefined = undefined
  private repliedAt = 0

  constructor(spec: RateSpec, id: string, books: Books) {
    this.spec = spec
    this.id = id
    this.unit = spec.unit
    this.books = books
  }

  get maxCost(): number {
    return algorithms[this.spec.algorithm].maxCost(this.spec)
  }

  get holding(): boolean {
    return this.held > 0
  }

  /** Whether there is a charge or a refund that the store has not confirmed. */
  get unconfirmed(): boolean {
    return this.open !== undefined || this.settlements !== undefined || this.sent !== undefined
  }

  readyAt(now: number): number {
    return now
  }

  /** What holds whatever other processes do: the wait at a rate with nothing spent. */
  earliest(now: number, cost: number, ahead: number): number {
    const { books, spec } = this
    if (ahead === 0 || !books.drawsOnStore || (cost + ahead <= spec.burst && this.maxCost < Infinity)) return now
    const at = (this.unspent ??= makeRate(spec, books.host)).earliest(now, cost, ahead)
    return Math.max(now, at - algorithms[spec.algorithm].headStart(spec))
  }

  charge(_now: number, cost: number): Ticket {
    if (this.books.bypassed) return NO_TICKET
    this.use(cost)
    const prepaid = this.books.prepaidAt(this)
    if (prepaid) return prepaid
    if (this.spec.countFrom === "start") return this.book(cost)
    this.held += cost
    return HELD
  }

  finish(now: number, cost: number): Ticket {
    if (this.heir) return this.heir.finish(now, cost)
    this.hold(-cost)
    return this.book(cost)
  }

  settle(now: number, ticket: Ticket, change: number): void {
    if (this.heir) return this.heir.settle(now, ticket, change)
    if (ticket === NO_TICKET && this.books.bypassed) return
    this.unshown += change
    if (ticket === HELD) this.hold(change)
    else if (ticket === this.open) this.book(change)
    else {
      this.correct(ticket instanceof Booking ? ticket : undefined, change)
      this.books.changed()
    }
  }

  used(now: number): number {
    return isDue(this.freshAt(now), now) ? 0 : this.reply!.used - this.unused
  }

  /** Like `used` and `nextAt`, as of the last reply. */
  freshAt(now: number): number {
    const { reply, unused } = this
    return reply && !(unused > 0 && unused >= reply.used) ? Math.max(now, this.repliedAt + reply.resetIn) : now
  }

  isShortOf(cost: number, now: number): boolean {
    const used = this.used(now)
    return cost > 0 && used > 0 && used + cost > this.spec.burst + slackOf(this.spec.limit)
  }

  save(now: number): Saved {
    return this.used(now) > 0 ? [0, this.used(now)] : []
  }

  nextAt(): number {
    // What was granted did fit.
    return this.repliedAt + (this.unused >= 1 ? 0 : this.reply?.nextIn ?? 0)
  }

  retune(_now: number, spec: RateSpec): void {
    this.spec = spec
    this.unspent = undefined
  }

  /** Hands its count on to the mirror of a rate that the store counts apart. */
  bequeath(heir: Mirror, now: number): void {
    const spent = this.seed + this.used(now) + this.unshown - this.held
    heir.seed = Math.max(0, Math.min(heir.spec.burst, spent))
    heir.held = this.held
    this.heir = heir
  }

  grant(cost: number): void {
    this.spare += cost
    this.unused += cost
  }

  /** Gives up a part of a grant. A dated one has a `booking` to refund; a held one is left out of the next report. */
  giveBack(cost: number, booking: Booking | undefined): void {
    if (cost <= slackOf(this.spec.limit)) return
    this.returned += cost
    if (booking === undefined) return
    this.correct(booking, -cost)
    booking.isReturned = true
    this.books.changed()
  }

  /** `again`: the last report was not answered. Its charges and refunds are then repeated as they were, and no others. */
  report(granted: number, again: boolean): RateNews {
    this.sentReturned = this.returned
    if (!again) this.sentUnshown = this.unshown
    if (!again && (this.open || this.settlements)) {
      const settlements = (this.settlements ?? []).map(({ booking: { born, ticket } = new Booking(), change }) => ({
        born,
        ticket,
        change
      }))
      this.sent = {
        booking: this.open,
        settlements,
        returns: !!this.settlements?.some(({ booking }) => booking?.isReturned)
      }
      this.open = this.settlements = undefined
    }
    const { seed, sent } = this
    const held = this.held + granted + Math.max(0, this.open?.cost ?? 0)
    if (held === 0 && seed === 0 && sent === undefined) return noNews
    return {
      held,
      seed,
      spent: Math.max(0, sent?.booking?.cost ?? 0),
      settlements: sent?.settlements ?? [],
      ...sent?.returns && { returns: true }
    }
  }

  answered(reply: RateReply, now: number): void {
    const { born, ticket } = reply
    if (this.sent?.booking) Object.assign(this.sent.booking, { born, ticket })
    this.sent = undefined
    this.seed = 0
    this.unshown -= this.sentUnshown
    this.returned -= this.sentReturned
    this.use(this.sentReturned)
    this.reply = reply
    this.repliedAt = now
  }

  private use(cost: number): void {
    this.unused = this.unused - cost > slackOf(this.spec.limit) ? this.unused - cost : 0
  }

  private correct(booking: Booking | undefined, change: number): void {
    const last = this.settlements?.at(-1)
    // The calls of one grant often end together, and a script's work should not grow with their number.
    if (last !== undefined && last.booking === booking && last.change * change > 0) {
      this.settlements![this.settlements!.length - 1] = { booking, change: last.change + change }
    } else (this.settlements ??= []).push({ booking, change })
  }

  private book(cost: number): Booking {
    const open = this.open ??= new Booking()
    open.cost += cost
    this.books.changed()
    return open
  }

  private hold(change: number): void {
    this.held = this.held + change > slackOf(this.spec.limit) ? this.held + change : 0
    this.books.changed()
  }
}
