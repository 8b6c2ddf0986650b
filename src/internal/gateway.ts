/** The one module by which the HTTP entries reach the engine: finding a limiter, reading it, and teaching it. */
import { batch } from "./engine/admission.js"
import { combine } from "./engine/combine.js"
import { change } from "./engine/control.js"
import { Handle, Single } from "./engine/handle.js"
import { Gate } from "./engine/state.js"
import { Registry } from "./keys/keyed.js"
import type { RateStats } from "./model/observation.js"
import { defaultSettings } from "./options/settings.js"
import { rateStats } from "./rates/rates.js"
import type { Rule } from "./rates/rule.js"

export * from "./calls/visit.js"
export { batch } from "./engine/admission.js"
export { attachRule, holdFor } from "./engine/control.js"
export type { Handle } from "./engine/handle.js"
export { makeRetrier, type Retrier } from "./engine/retrier.js"
export { stats } from "./inspect/observe.js"
export type { Keyed, Registry } from "./keys/keyed.js"
export { HELD, NO_TICKET, type Rule } from "./rates/rule.js"

/** Whether a value is the inside of a limiter. */
export const isHandle = (value: unknown): value is Handle => value instanceof Handle

/** Whether a value is the inside of a `Keyed`. */
export const isRegistry = (value: unknown): value is Registry => value instanceof Registry

/** A limiter that needs both. Only the first stands for the server, so no failure is blamed on a member of the second. */
export const both = (first: Handle, second: Handle): Handle => combine("all", [first, second], "first", first)

/** It joins calls to many servers, and one that fails must not spend the retries of the others there. */
class Unlimited extends Single {
  override tallies(): [] {
    return []
  }
}

/** A new limiter with no limit and no retry budget, on the same clock as `beside`. */
export const unlimited = ({ host }: Handle | Registry): Handle => new Unlimited(new Gate(defaultSettings, host))

/** A limiter's own state, as it is at each reading. */
export interface View {
  readonly running: number
  readonly waiting: number
  readonly finished: number
  readonly failed: number
  readonly heldUntil: number
  readonly closed: boolean
  /** Its rates, then the rules attached to it. */
  readonly rules: ReadonlyArray<Rule>
  readonly settings: { readonly name: string | undefined }
}

/** Reads a limiter. A key that holds no state gives a view of a new one, which does not follow later changes. */
export const view = (handle: Handle): View => handle.peek()

/** Whether a member's limits apply to calls made through `handle`. */
export const includes = (handle: Handle, member: Handle): boolean => handle.limits().includes(member.peek())

/** For each way through a limiter, the rates on it. */
export const ratesByWay = (handle: Handle): Array<Array<RateStats>> =>
  handle.peekRoutes().map(({ gates }) =>
    gates.flatMap(({ rates }) => rates.map((rule) => rateStats(rule, handle.host.now())))
  )

/** An object that stands for a limiter. A key in recent use keeps its own through eviction. */
export const identityOf = (handle: Handle): object => (handle.isCombined ? undefined : handle.tallies()[0]) ?? handle

/** The members of the `any` in a limiter that are neither closed nor paused, if it has one. */
export const membersOf = (handle: Handle): Array<Handle> =>
  handle.peekRoutes().flatMap(({ chosen, gates }) =>
    chosen && !gates.some(({ closed, paused }) => closed || paused) ? chosen as Handle : []
  )

/** A cost by unit, cut to the most that the rates could ever admit on the route that takes the largest share of it. */
export const cutToFit = (handle: Handle, cost: Readonly<Record<string, number>>): Record<string, number> => {
  let best = { cut: { ...cost }, kept: -Infinity }
  for (const { gates } of handle.peekRoutes()) {
    if (gates.some(({ closed }) => closed)) continue
    const cut = { ...cost }
    for (const { maxCost, unit } of gates.flatMap(({ rates }) => rates)) {
      if (unit !== undefined && Object.hasOwn(cut, unit)) cut[unit] = Math.min(cut[unit], maxCost)
    }
    // One route for all units: the largest amount of each might fit on none.
    const kept = Object.keys(cut).reduce((sum, unit) => sum + (cut[unit] < cost[unit] ? cut[unit] / cost[unit] : 1), 0)
    if (kept > best.kept) best = { cut, kept }
  }
  return best.cut
}

/** Whether the limiter bounds how many calls wait, or for how long. */
export const boundsWaiting = (handle: Handle): boolean =>
  handle.limits().some(({ settings }) => settings.maxWait < Infinity || settings.queue.capacity < Infinity)

/** The `maxWait` of calls that set none. */
export const defaultMaxWait = (handle: Handle): number =>
  Math.min(...handle.limits().map(({ settings }) => settings.maxWait))

/**
 * Lets `teach` attach rules, change them and hold the limiter, all before anything starts. It says whether waiting
 * calls may now start later, so that those that cannot wait so long are refused.
 */
export const revise = (handle: Handle, teach: (now: number) => "later" | void): void =>
  batch(() => change(handle, (_, now) => teach(now)))
