/**
 * The line of waiting processes: by priority, then one call each in turn. Whichever report finds room deals it out. The
 * applicant gets grants, and the others get offers, which are kept for them until they come. Only they are woken. The
 * first that does not fit is told when to come, and the next when to look whether the first has died.
 */
import type { Plan } from "../contract.js"
import type { Applicant } from "./applicant.js"
import { deadlineOf } from "./deadlines.js"
import { planText } from "./format.js"
import { CAP, type Limit } from "./limit.js"
import type { Account, Need } from "./state.js"

/** The most calls that one decision deals out one by one. */
const MOST_TURNS = 512

/** How long a process keeps what it holds, and how long others keep room for it once its turn has come. */
export interface Terms {
  readonly lease: number
  readonly grace: number
}

/** Word to a process that the refusal of its report `seq` holds for no longer than `askIn`. */
export interface Notice {
  readonly process: string
  readonly seq: number
  readonly askIn: number
}

/** One who stands in line. The applicant has no account yet. */
export interface Candidate {
  readonly account: Account | undefined
  readonly plan: Plan
  need: Need
  place: number
  /** When it is to ask again, if that has been decided. */
  wakeAt: number
  /** It is first, and waits for time alone. */
  leads: boolean
}

/** The first in line for what it `lacks`. Once it is `backed`, somebody will notice if it has died. */
interface Leader {
  readonly wakeAt: number
  readonly lacks: ReadonlySet<string>
  backed: boolean
}

const inOrder = (a: Candidate, b: Candidate): number => b.need.priority - a.need.priority || a.place - b.place

/** The same for all plans that draw on the same counts. */
const kindOf = ({ cap, rates }: Plan): string => (cap > 0 ? "cap" : "") + rates.map(({ id }) => id).join("")

const wouldTake = ({ need, plan }: Candidate, { lacks }: Leader): boolean =>
  (plan.cap > 0 && lacks.has(CAP)) || plan.rates.some(({ id }, place) => lacks.has(id) && need.costs[place] > 0)

class Line {
  readonly candidates: Array<Candidate> = []
  private readonly limit: Limit
  private readonly applicant: Applicant
  private readonly terms: Terms
  private lastPlace = 0
  /** When the next lease or offer runs out, which makes room with no report to say so. */
  private lapseAt = Infinity

  constructor(limit: Limit, applicant: Applicant, terms: Terms) {
    this.limit = limit
    this.applicant = applicant
    this.terms = terms
    for (const account of limit.state.accounts) {
      const { holding, plan, turn } = account
      if (holding || turn?.offered) this.lapseAt = Math.min(this.lapseAt, deadlineOf(account))
      if (turn?.count) this.add(account, plan!, turn.need, turn.place)
    }
  }

  add(account: Account | undefined, plan: Plan, need: Need, place: number = this.lastPlace + 1): Candidate {
    const candidate = { account, plan, need, place, wakeAt: Infinity, leads: false }
    this.lastPlace = Math.max(this.lastPlace, place)
    this.candidates.push(candidate)
    return candidate
  }

  walk(): void {
    const { limit, terms } = this
    const leaders = new Map<string, Leader>()
    const line = this.candidates.toSorted(inOrder)
    for (let turns = 0, next = line.shift(); next; next = line.shift()) {
      const candidate = next
      const kind = kindOf(candidate.plan)
      const leader = leaders.get(kind) ?? [...leaders.values()].find((each) => wouldTake(candidate, each))
      if (leader) {
        leaders.set(kind, leader)
        if (!leader.backed) candidate.wakeAt = Math.min(candidate.wakeAt, leader.wakeAt + terms.grace)
        leader.backed = true
      } else if (turns === MOST_TURNS) {
        // There may be room for more. This one comes at once, and its report goes on from here.
        leaders.set(kind, { wakeAt: candidate.wakeAt = limit.now, lacks: new Set(), backed: false })
      } else if (this.serve(candidate)) {
        turns++
        const need = candidate.account ? candidate.account.turn!.count > 0 && candidate.need : this.applicant.need
        if (!need) continue
        Object.assign(candidate, { need, place: ++this.lastPlace })
        line.splice(line.findLastIndex((each) => inOrder(each, candidate) < 0) + 1, 0, candidate)
      } else if (candidate.account || this.applicant.stays) leaders.set(kind, this.lead(candidate))
    }
  }

  /** Gives it one call, if that fits. */
  private serve(candidate: Candidate): boolean {
    const { limit } = this
    const turn = candidate.account?.turn
    if (!turn) return this.applicant.grant(1) > 0
    if (!limit.fits(candidate.plan, turn.need, 1)) return false
    limit.reserve(candidate.plan, turn.need, 1)
    turn.offered++
    turn.count--
    candidate.wakeAt = limit.now
    this.lapseAt = Math.min(this.lapseAt, limit.now + turn.grace)
    return true
  }

  private lead(candidate: Candidate): Leader {
    const lacks = new Set<string>()
    const { at, needsRelease } = this.limit.fit(candidate.plan, candidate.need, 1, lacks)
    candidate.leads = !needsRelease
    // It was told of a short wait, and its calls may not be able to wait this long. One that stays wakes nobody in turn.
    const isMisled = at > this.limit.now + this.terms.lease && (candidate.account?.turn!.askAt ?? at) < at - 0.01
    if (isMisled && !this.applicant.stays) candidate.wakeAt = this.limit.now
    candidate.wakeAt = Math.min(candidate.wakeAt, needsRelease ? this.limit.now + this.terms.lease : at, this.lapseAt)
    // A release is reported, and that finds the next in line whether or not this one is alive.
    return { wakeAt: candidate.wakeAt, lacks, backed: needsRelease }
  }
}

/** Deals out what is free. `before` is the applicant's last account. Gives its place in line, if it took one. */
export const deal = (
  limit: Limit,
  applicant: Applicant,
  before: Account | undefined,
  terms: Terms,
  notices: Array<Notice>
): Candidate | undefined => {
  const line = new Line(limit, applicant, terms)
  const last = before?.turn
  if (last) applicant.grant(last.offered, planText(before.plan!) === planText(applicant.plan) ? last.need : undefined)
  if (line.candidates.length === 0) {
    applicant.grant(Infinity)
    if (!applicant.need || !applicant.stays) return undefined
  }
  const { granted, need, plan } = applicant
  const keepsPlace = last && last.count > 0 && last.need.priority === need?.priority && granted <= last.offered
  const own = need && line.add(undefined, plan, need, keepsPlace ? last.place : undefined)
  line.walk()
  for (const { account, place, wakeAt } of line.candidates) {
    if (!account?.turn) continue
    account.turn.place = place
    if (wakeAt >= account.turn.askAt - 0.01) continue
    account.turn.askAt = wakeAt
    notices.push({ process: account.process, seq: account.seq, askIn: Math.max(0, wakeAt - limit.now) })
  }
  return own
}
