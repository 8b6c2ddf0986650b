/** The store's decision, as a pure function. `src/redis/lua/decide.ts` makes the same one inside Redis. */
import { NO_TICKET, slackOf } from "../../rates/rule.js"
import type { Answer, Booked, News, Plan, RateReply, Reply, Report } from "../contract.js"
import { undated } from "../plan.js"
import { Applicant } from "./applicant.js"
import { advance, RECEIPT_OF_CHARGES, RECEIPT_OF_GRANTS, tidy, timeAt } from "./deadlines.js"
import { decode, encode } from "./format.js"
import { Limit } from "./limit.js"
import { type Candidate, deal, type Notice, type Terms } from "./line.js"
import type { Account, Charge, Holding, Turn } from "./state.js"

/** Who is reporting, and on what terms. */
export interface Reporter extends Terms {
  readonly process: string
  /** A random whole number, from which new counts are numbered. */
  readonly nonce: number
}

/** What follows from a report. */
export interface Decision {
  readonly answer: Answer
  readonly notices: ReadonlyArray<Notice>
  /** The limit's new state, if it has one, and when by the store's clock that equals none. */
  readonly value: string | undefined
  readonly expiresAt: number
}

const refund = (limit: Limit, plan: Plan, charges: ReadonlyArray<Charge> = []): void => {
  for (const charge of charges) {
    for (const rate of plan.rates) limit.settle(rate, charge, -charge.cost)
  }
}

/** Takes out the holder's last account. Gives the tickets of the report's charges if the store has those already. */
const close = (limit: Limit, before: Account, { first, plan, seq }: Report): ReadonlyArray<Booked> | undefined => {
  limit.state.accounts = limit.state.accounts.filter((account) => account !== before)
  limit.tally(before, -1)
  // The holder never heard the answer to a report from `first` on, so it has not used what that granted.
  const wasUnheard = first < seq && before.seq >= first
  if (wasUnheard) refund(limit, plan, before.paid)
  refund(limit, plan, before.presumed)
  return wasUnheard ? before.tickets ?? [] : undefined
}

/** Applies what the holder has done, and gives the tickets of its charges. `known` has them if this is a repeat. */
const apply = (
  limit: Limit,
  plan: Plan,
  news: News,
  known: ReadonlyArray<Booked> | undefined,
  lease: number
): ReadonlyArray<Booked> => {
  const { now, state } = limit
  if (news.reset) {
    limit.drop(() => true)
    state.heldUntil = undefined
    state.keepUntil = Math.max(state.keepUntil ?? now, now + lease)
  }
  if (news.hold > 0) state.heldUntil = Math.max(state.heldUntil ?? now, now + news.hold)
  limit.reserve(plan, { permits: news.permits, costs: news.rates.map(({ held }) => held) }, 1)
  const tickets: Array<Booked> = []
  plan.rates.forEach((shared, place) => {
    const { returns, seed, settlements, spent } = news.rates[place]
    const { count, isNew, rate } = limit.open(shared)
    if (isNew && seed > 0) limit.charge(shared, seed)
    if (known) return
    for (const settlement of settlements) limit.settle(shared, settlement, settlement.change)
    const ticket = spent > 0 ? limit.charge(shared, spent).ticket : NO_TICKET
    if (spent > 0 || settlements.length > 0) tickets.push({ born: count.born, ticket })
    if (returns && rate.used(now) <= slackOf(shared.spec.limit)) limit.drop((each) => each === count)
  })
  return known ?? tickets
}

/** Turns the applicant's grants into charges dated `lead` ahead, if all its rates allow that. */
const date = (
  limit: Limit,
  { costs, granted, plan }: Applicant,
  lead: number | undefined
): Array<Charge> | undefined => {
  if (lead === undefined || granted === 0) return undefined
  const at = limit.now + lead
  if (lead > 0 && !plan.rates.every((shared) => limit.open(shared).rate.canBook(limit.now, at))) return undefined
  return plan.rates.flatMap((shared, place) => {
    const cost = costs[place]
    costs[place] = 0
    limit.hold(shared, -cost)
    return cost > 0 ? limit.charge(shared, cost, at) : []
  })
}

const holdingOf = (applicant: Applicant, news: News | undefined, leaseEnd: number): Holding | undefined => {
  const permits = applicant.permits + (news?.permits ?? 0)
  const costs = applicant.costs.map((cost, place) => cost + (news?.rates[place].held ?? 0))
  return permits > 0 || costs.some((cost) => cost > 0) ? { permits, costs, leaseEnd } : undefined
}

const refusalOf = (limit: Limit, applicant: Applicant, own: Candidate | undefined, lease: number): Reply["refusal"] => {
  if (!applicant.need) return undefined
  const { now } = limit
  const wait = limit.fit(applicant.plan, applicant.need, 1).at - now
  const askIn = applicant.stays
    ? Math.max(0, Math.min(own!.wakeAt - now, own!.leads ? Infinity : lease))
    : Math.min(wait > 0 ? wait : Infinity, lease)
  return { askIn, earliestIn: limit.isDue(now + wait) ? 0 : wait, listens: !own?.leads }
}

const turnOf = (applicant: Applicant, place: number, waiting: number, askAt: number, grace: number): Turn => {
  const { costs, permits, priority } = applicant.need!
  return {
    need: { priority, permits, costs },
    count: applicant.equals,
    offered: 0,
    place,
    waiting: Math.max(1, waiting - applicant.granted),
    askAt,
    grace
  }
}

const describe = (limit: Limit, { lead = 0, plan }: Report, { paid, tickets }: Account): Array<RateReply> =>
  plan.rates.map((shared) => {
    const { now } = limit
    const { align, burst } = shared.spec
    const [{ count: { born }, rate }, held, early] = [limit.open(shared), limit.heldOf(shared), align ? 0 : lead]
    const ticketIn = (list: ReadonlyArray<Booked> | undefined): number =>
      list?.find((each) => each.born === born)?.ticket ?? NO_TICKET
    const freshAt = Math.max(rate.freshAt(now), held > 0 ? rate.earliest(now, burst, held) : now)
    return {
      used: rate.used(now) + held,
      nextIn: undated(rate.earliest(now, Math.min(burst, 1), held) - now, early),
      resetIn: undated(freshAt - now, early),
      born,
      ticket: ticketIn(tickets),
      grantTicket: ticketIn(paid)
    }
  })

const answerTo = (limit: Limit, report: Report, reporter: Reporter, notices: Array<Notice>): Answer => {
  const { now, state } = limit
  const { holder, news, plan, seq } = report
  const { grace, lease, process } = reporter
  const before = state.accounts.find((account) => account.process === process && account.holder === holder)
  if (before && before.seq >= seq) return { failure: undefined, reached: true }
  const known = before && close(limit, before, report)
  const tickets = news ? apply(limit, plan, news, known, lease) : known

  const applicant = new Applicant(limit, report)
  const own = deal(limit, applicant, before, reporter, notices)
  const paid = date(limit, applicant, report.lead)
  const holding = holdingOf(applicant, news, now + lease)
  const refusal = refusalOf(limit, applicant, own, lease)
  const turn = refusal && report.stay
    ? turnOf(applicant, own!.place, report.waiting, now + refusal.askIn, grace)
    : undefined

  const othersWaiting = state.accounts.reduce((sum, each) => sum + (each.turn?.waiting ?? 0), 0)
  const account: Account = {
    process,
    holder,
    seq,
    ends: Math.floor(now) + (tickets?.length ? RECEIPT_OF_CHARGES : RECEIPT_OF_GRANTS),
    paid,
    tickets: tickets?.length ? tickets : undefined,
    plan: holding || turn ? plan : undefined,
    holding,
    turn
  }
  if (before || report.first < seq || news || report.asks.length > 0) state.accounts.push(account)
  return {
    granted: applicant.granted,
    dated: paid !== undefined,
    refusal,
    inUse: limit.permits,
    othersWaiting,
    heldFor: Math.max(0, (state.heldUntil ?? now) - now),
    rates: describe(limit, report, account)
  }
}

/** So a flood of refused calls writes nothing. */
const leavesNoTrace = ({ first, news, seq, stay }: Report, answer: Answer): boolean =>
  news === undefined && first === seq && !stay && "granted" in answer && answer.granted === 0

/** Decides a report against a limit's stored state, when the store's clock reads `wall`. Throws if that cannot be read. */
export const decide = (value: string | undefined, report: Report, reporter: Reporter, wall: number): Decision => {
  const state = value === undefined ? { time: wall, counts: [], accounts: [] } : decode(value)
  const { offset } = state
  const freshAt = new Map(state.counts.map((count) => [count, count.freshAt]))
  const wasQuiet = state.accounts.every(({ plan, presumed }) => !plan && !presumed?.length)
  const limit = new Limit(state, reporter.nonce)
  const notices: Array<Notice> = []
  advance(limit, timeAt(state, wall))
  const answer = answerTo(limit, report, reporter, notices)
  const until = tidy(limit)
  const expiresAt = Math.min(Number.MAX_SAFE_INTEGER, Math.ceil(until - limit.now + limit.wall()) + 1)
  if (limit.isDue(until)) return { answer, notices, value: undefined, expiresAt }
  // Under this process's numbers, a count may last longer than is stored.
  const isLonger = state.counts.some((count) => !(count.freshAt < freshAt.get(count)! + 0.01))
  const isSame = wasQuiet && state.offset === offset && !isLonger && leavesNoTrace(report, answer)
  return { answer, notices, value: isSame ? value : encode(state), expiresAt }
}
