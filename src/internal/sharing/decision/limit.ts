import { isDue } from "../../platform/instant.js"
import type { Rate } from "../../rates/rate.js"
import { makeRate } from "../../rates/rates.js"
import { NO_TICKET, slackOf } from "../../rates/rule.js"
import type { Booked, Plan } from "../contract.js"
import type { Account, Charge, Count, LimitState, Need } from "./state.js"

type SharedRate = Plan["rates"][number]

/** A count, under one process's numbers. */
export interface OpenCount {
  readonly count: Count
  readonly rate: Rate
  /** The limit had no such count before this decision. */
  readonly isNew: boolean
}

/** When some calls fit as far as time goes, and whether they must also wait for a call to end. */
export interface Fit {
  readonly at: number
  readonly needsRelease: boolean
}

/** Stands for the cap among the ids of rates. */
export const CAP = ""

/** A limit's state during one decision: the engine's rates at work on its counts, and the sums over its accounts. */
export class Limit {
  readonly state: LimitState
  /** The permits that are held or set aside. */
  permits = 0
  /** Likewise the costs, by rate. */
  private readonly held = new Map<string, number>()
  private readonly opened = new Map<string, OpenCount>()
  private nextBorn: number

  /** New counts are numbered from `nonce` on. */
  constructor(state: LimitState, nonce: number) {
    this.state = state
    this.nextBorn = nonce
    for (const account of state.accounts) this.tally(account, 1)
  }

  get now(): number {
    return this.state.time
  }

  /** The store's own clock, which places the windows of a calendar. */
  wall(): number {
    return this.state.time - (this.state.offset ?? 0)
  }

  isDue(at: number): boolean {
    return isDue(at, this.now)
  }

  heldOf({ id }: { readonly id: string }): number {
    return this.held.get(id) ?? 0
  }

  hold(rate: SharedRate, change: number): void {
    const sum = this.heldOf(rate) + change
    this.held.set(rate.id, sum > slackOf(rate.spec.limit) ? sum : 0)
  }

  /** Sets room aside for so many calls, or with a negative number frees it. */
  reserve(plan: Plan, need: Pick<Need, "costs" | "permits">, calls: number): void {
    if (plan.cap > 0) this.permits = Math.max(0, this.permits + calls * need.permits)
    plan.rates.forEach((rate, place) => this.hold(rate, calls * need.costs[place]))
  }

  /** Adds what an account holds to the sums, or takes it out. */
  tally({ holding, plan, turn }: Account, sign: 1 | -1): void {
    if (holding) this.reserve(plan!, holding, sign)
    if (turn) this.reserve(plan!, turn.need, sign * turn.offered)
  }

  open({ id, spec }: SharedRate): OpenCount {
    const known = this.opened.get(id)
    if (known?.rate.spec === spec) return known
    const { counts } = this.state
    let count = counts.find((each) => each.id === id)
    const isNew = known?.isNew ?? count === undefined
    const rate = makeRate(spec, this, count?.state)
    if (!count) counts.push(count = { id, born: this.nextBorn++, freshAt: this.now, state: rate.state })
    const open = { count, rate, isNew }
    this.opened.set(id, open)
    return open
  }

  /** Forgets what was spent of some rates. */
  drop(which: (count: Count) => boolean): void {
    const { opened, state } = this
    state.counts = state.counts.filter((count) => !which(count))
    for (const [id, { count }] of opened) if (!state.counts.includes(count)) opened.delete(id)
  }

  /** Forgets the counts that equal new ones at a time. */
  dropFresh(at: number): void {
    for (const { count, rate } of this.opened.values()) count.freshAt = rate.freshAt(this.now)
    this.drop((count) => isDue(count.freshAt, at) && this.heldOf(count) === 0)
  }

  charge(shared: SharedRate, cost: number, at: number = this.now): Charge {
    const { count: { born }, rate } = this.open(shared)
    return { born, ticket: rate.book(this.now, cost, at), cost }
  }

  /** Corrects a charge. If its count has gone there is nothing to refund, and a debt counts from now. */
  settle(shared: SharedRate, { born, ticket }: Booked, change: number): void {
    const { count, rate } = this.open(shared)
    const known = born === count.born ? ticket : NO_TICKET
    if (change > 0 || known !== NO_TICKET) rate.settle(this.now, known, change)
  }

  /** When the last of so many equal calls fits. `lacks` gets the ids of what is in their way. */
  fit(plan: Plan, need: Need, calls: number, lacks?: Set<string>): Fit {
    const others = this.permits + (calls - 1) * need.permits
    let at = Math.max(this.now, this.state.heldUntil ?? this.now)
    let needsRelease = plan.cap > 0 && others > 0 && others + need.permits > plan.cap
    if (needsRelease) lacks?.add(CAP)
    plan.rates.forEach((shared, place) => {
      const cost = need.costs[place]
      if (cost === 0) return
      const [{ rate }, held] = [this.open(shared), this.heldOf(shared)]
      const free = rate.earliest(this.now, cost, held + (calls - 1) * cost)
      const isStuck = shared.spec.countFrom === "finish" && held > 0 && rate.readyAt(this.now, cost, held) === Infinity
      at = Math.max(at, free)
      needsRelease ||= isStuck
      if (isStuck || !this.isDue(free)) lacks?.add(shared.id)
    })
    return { at, needsRelease }
  }

  fits(plan: Plan, need: Need, calls: number): boolean {
    const { at, needsRelease } = this.fit(plan, need, calls)
    return !needsRelease && this.isDue(at)
  }
}
