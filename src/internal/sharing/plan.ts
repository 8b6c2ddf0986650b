import type { RateSpec } from "../rates/rule.js"
import type { Plan } from "./contract.js"

/** A list of rates, and what follows from it. The keys of a `Keyed` mostly share one. */
export interface Rates {
  readonly rates: Plan["rates"]
  /** The shortest time in which a rate's whole allowance comes back. 0 if a charge lasts until its call ends. */
  readonly period: number
  /** The plan that was last made of it. */
  plan: Plan
}

/** Rates with equal ids share a count, to which each process applies its own limit. Format 1 had the same ids. */
const idOf = ({ algorithm, align, calendar, stepped, unit, window }: RateSpec): string =>
  JSON.stringify([
    algorithm,
    window,
    unit ?? null,
    stepped || align,
    ...calendar ? [calendar.timeZone, calendar.step] : []
  ])

const known = new WeakMap<ReadonlyArray<RateSpec>, Rates>()

/** Gives each rate its id. */
export const ratesOf = (specs: ReadonlyArray<RateSpec>): Rates => {
  let result = known.get(specs)
  if (result !== undefined) return result
  const rates = specs.map(idOf).map((id, index, ids) => ({
    id: `${id}${ids.slice(0, index).filter((each) => each === id).length}`,
    spec: specs[index]
  }))
  const periods = specs.map(({ burst, countFrom, limit, window }) =>
    countFrom === "finish" ? 0 : window * burst / limit
  )
  known.set(specs, result = { rates, period: Math.min(...periods), plan: { cap: 0, rates } })
  return result
}

/** The plan for these rates under a cap. */
export const planOf = (rates: Rates, cap: number): Plan =>
  rates.plan.cap === cap ? rates.plan : rates.plan = { cap, rates: rates.rates }

/** Stats show a charge as of now, not as of its date, so that an hour's limit never resets in 3601 s. */
export const undated = (span: number, lead: number): number => span > 2 * lead ? span - lead : span
