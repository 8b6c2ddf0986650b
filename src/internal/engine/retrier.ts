import { backOff, DEFAULT_RETRIES, retryAfterOf, type RetrySettings, usesBudget } from "../options/retry.js"
import { drainsBegun } from "./drain.js"
import type { Handle } from "./handle.js"
import type { Call, Target } from "./state.js"
import { earn, spend } from "./tally.js"

/** What one call's attempts have to do with their limiter: its retry budget, and the members of an `any`. */
export interface Retrier {
  /** What to submit the next attempt to. */
  readonly target: Target
  /** How many drains had begun when the call came. */
  readonly drainsBefore: number
  /** An attempt's task begins. */
  began(call: Call): void
  /** The back-off before a retry that is otherwise sure, or `undefined` if the budget is spent. */
  grant(error: unknown, attempt: number, random: number, wall: number): number | undefined
}

/** Marks calls as retries, which a limiter that has begun to drain since still takes. */
const forRetries = (target: Target, drainsBefore: number): Target => ({
  host: target.host,
  get label() {
    return target.label
  },
  debug: target.debug,
  routes(call) {
    if (call) call.spec = { ...call.spec, drainsBefore }
    return target.routes(call)
  }
})

/** Make one for each call. */
export const makeRetrier = (handle: Handle, settings: RetrySettings): Retrier => {
  const { budget, times = DEFAULT_RETRIES } = settings
  const detour = handle.detour?.()
  // A call counts when it first runs: one that the limiter refused has sent nothing.
  let counted = budget === undefined
  let ran: Call | undefined
  const target: Target = detour ?? handle
  let retries: Target | undefined
  const drainsBefore = drainsBegun()
  return {
    drainsBefore,
    get target() {
      return retries ?? target
    },
    began(call) {
      ran = call
      if (!counted) { for (const tally of handle.tallies()) earn(tally, budget!, handle.host.now()) }
      counted = true
    },
    grant(error, attempt, random, wall) {
      if (usesBudget(settings, error) && !spend(handle.tallies())) return undefined
      const asked = retryAfterOf(error, wall)
      const call = ran
      ran = undefined
      for (const meter of new Set((call?.route!.gates ?? handle.limits()).map(({ meter }) => meter))) meter?.retried()
      retries ??= forRetries(target, drainsBefore)
      return Math.max(
        backOff(settings, attempt, random),
        detour?.avoid(call, error, asked, settings.isLast?.() ?? attempt >= times) ?? asked
      )
    }
  }
}
