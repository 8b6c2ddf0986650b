import type { Ask, Plan, Report } from "../contract.js"
import { finite } from "./format.js"
import type { Limit } from "./limit.js"
import type { Need } from "./state.js"

const isWithin = (need: Need, offer: Need): boolean =>
  need.permits <= offer.permits && need.costs.every((cost, place) => cost <= offer.costs[place])

/** The holder whose report is being decided, as its calls are granted one after the other. */
export class Applicant {
  readonly plan: Plan
  readonly stays: boolean
  /** The calls granted so far, and their sums. */
  granted = 0
  permits = 0
  readonly costs: Array<number>
  /** The calls that are left. */
  private readonly asks: Array<Ask>
  private readonly limit: Limit

  constructor(limit: Limit, { asks, plan, stay }: Report) {
    this.limit = limit
    this.plan = plan
    this.stays = stay
    this.costs = plan.rates.map(() => 0)
    this.asks = asks.map(({ costs, count, permits, priority }) => ({
      count,
      priority: finite(priority),
      permits,
      costs
    }))
  }

  /** That of its next call. */
  get need(): Need | undefined {
    return this.asks[0]
  }

  /** How many of the calls that are left are as urgent as the next. */
  get equals(): number {
    return this.asks.reduce((sum, { count, priority }) => priority === this.asks[0].priority ? sum + count : sum, 0)
  }

  /** Grants up to `most` calls, as far as they fit or are within an `offer` that was set aside for them. Gives their number. */
  grant(most: number, offer?: Need): number {
    const { asks, granted: before, limit, plan } = this
    while (asks.length > 0) {
      const [ask] = asks
      let calls = Math.min(most - (this.granted - before), ask.count)
      const isOffered = offer && isWithin(ask, offer) && limit.isDue(limit.state.heldUntil ?? limit.now)
      while (calls > 0 && !isOffered && !limit.fits(plan, ask, calls)) calls = Math.floor(calls / 2)
      if (calls === 0) break
      limit.reserve(plan, ask, calls)
      this.granted += calls
      if (plan.cap > 0) this.permits += calls * ask.permits
      ask.costs.forEach((cost, place) => this.costs[place] += calls * cost)
      if ((ask.count -= calls) === 0) asks.shift()
    }
    return this.granted - before
  }
}
