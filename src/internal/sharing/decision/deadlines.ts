/** What time does to a limit while nobody reports: leases, places in line and receipts run out. */
import { isDue } from "../../platform/instant.js"
import type { Limit } from "./limit.js"
import type { Account, LimitState } from "./state.js"

/** For how many milliseconds a report is remembered, if it only asked and if it told of charges. */
export const RECEIPT_OF_GRANTS = 60_000
export const RECEIPT_OF_CHARGES = 600_000

/** Each run of a short script leaves a receipt, and the state is read whole. So only the latest are kept. */
const MOST_RECEIPTS = 256

/**
 * A clock that is behind by more than this has been set back, and the limit goes on from where it was. A smaller lag may be
 * another machine's, and is waited out: to skip it at each change of machine would make the limit's time race.
 */
const STEP = 5000

const lapseOf = ({ turn }: Account): number => turn ? turn.askAt + turn.grace : Infinity

/** When its lease or its place in line runs out. */
export const deadlineOf = (account: Account): number =>
  Math.min(account.holding?.leaseEnd ?? Infinity, lapseOf(account))

/** The limit's time when the store's clock reads `wall`. */
export const timeAt = (state: LimitState, wall: number): number => {
  if (state.time - (wall + (state.offset ?? 0)) > STEP) state.offset = state.time - wall
  return Math.max(state.time, wall + (state.offset ?? 0))
}

/** Ends what a holder has failed to renew by the limit's time. */
const lapse = (limit: Limit, account: Account): void => {
  const { holding, plan } = account
  limit.tally(account, -1)
  if (limit.isDue(lapseOf(account))) account.turn = undefined
  if (holding && limit.isDue(holding.leaseEnd)) {
    // Nobody knows whether its grants were used, so they count as started now, until it says otherwise.
    account.presumed = holding.costs.flatMap((cost, place) => cost > 0 ? limit.charge(plan!.rates[place], cost) : [])
    account.holding = undefined
    account.ends = Math.floor(limit.now) + RECEIPT_OF_CHARGES
  }
  if (!account.turn && !account.holding) account.plan = undefined
  limit.tally(account, 1)
}

/** Brings a limit up to a time, and deals with each deadline on the way as of its own instant. */
export const advance = (limit: Limit, now: number): void => {
  const { state } = limit
  limit.dropFresh(now)
  for (;;) {
    const overdue = state.accounts.filter((account) => isDue(deadlineOf(account), now))
    if (overdue.length === 0) break
    const first = overdue.reduce((a, b) => deadlineOf(b) < deadlineOf(a) ? b : a)
    state.time = Math.max(state.time, deadlineOf(first))
    lapse(limit, first)
  }
  state.time = Math.max(state.time, now)
  let spare = state.accounts.filter(({ plan }) => !plan).length - MOST_RECEIPTS
  state.accounts = state.accounts.filter(({ ends, plan }) => plan || (spare-- <= 0 && ends > now))
}

/** Held costs become charges when their lease ends, and the state must then still be there. */
const neededUntil = (limit: Limit, account: Account): number => {
  const { holding, plan, turn } = account
  const spans = holding?.costs.map((cost, place) => {
    const shared = plan!.rates[place]
    const { calendar, limit: allowance, window } = shared.spec
    return cost > 0 ? window * Math.max(calendar ? 1.1 : 1, limit.heldOf(shared) / allowance) : 0
  })
  return Math.max(holding ? holding.leaseEnd + Math.max(0, ...spans!) : -Infinity, turn ? lapseOf(account) : -Infinity)
}

/** Drops what no longer matters, and gives the limit's time from which it equals no state at all. */
export const tidy = (limit: Limit): number => {
  const { now, state } = limit
  limit.dropFresh(now)
  if (limit.isDue(state.heldUntil ?? now)) state.heldUntil = undefined
  if (limit.isDue(state.keepUntil ?? now)) state.keepUntil = undefined
  let until = Math.max(state.heldUntil ?? now, state.keepUntil ?? now)
  for (const { freshAt } of state.counts) until = Math.max(until, freshAt)
  for (const account of state.accounts) if (account.plan) until = Math.max(until, neededUntil(limit, account))
  return until
}
