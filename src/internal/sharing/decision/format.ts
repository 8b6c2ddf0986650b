/** A limit's state as text: JSON with a version, in which each plan stands once. */
import { algorithms } from "../../options/rate.js"
import type { Plan } from "../contract.js"
import type { Account, LimitState } from "./state.js"

const VERSION = 1

interface Stored extends Omit<LimitState, "accounts"> {
  readonly version: number
  readonly plans: ReadonlyArray<Plan> | undefined
  readonly accounts: ReadonlyArray<Omit<Account, "plan"> & { readonly plan: number | undefined }>
}

type Check = (value: unknown) => boolean

const number: Check = (value) => typeof value === "number"
const text: Check = (value) => typeof value === "string"
const optional = (check: Check): Check => (value) => value === undefined || check(value)
const list = (check: Check): Check => (value) => Array.isArray(value) && value.every(check)
const shape = (checks: Readonly<Record<string, Check>>): Check => {
  const fields = Object.entries(checks)
  return (value) =>
    typeof value === "object" && value !== null && fields.every(([key, check]) => check(value[key as never]))
}

const numbers = list(number)
const charges = optional(list(shape({ born: number, ticket: number, cost: number })))
const spec = shape({
  algorithm: (value) => algorithms.includes(value as never),
  limit: number,
  window: number,
  burst: number
})

const isStored = shape({
  time: number,
  offset: optional(number),
  heldUntil: optional(number),
  keepUntil: optional(number),
  counts: list(shape({ id: text, born: number, freshAt: number, state: numbers })),
  plans: optional(list(shape({ cap: number, rates: list(shape({ id: text, spec })) }))),
  accounts: list(shape({
    process: text,
    holder: text,
    seq: number,
    ends: number,
    paid: charges,
    presumed: charges,
    tickets: optional(list(shape({ born: number, ticket: number }))),
    holding: optional(shape({ permits: number, costs: numbers, leaseEnd: number })),
    turn: optional(shape({
      need: shape({ priority: number, permits: number, costs: numbers }),
      count: number,
      offered: number,
      place: number,
      waiting: number,
      askAt: number,
      grace: number
    }))
  }))
})

const damaged = (): Error => new Error("it is damaged, or is not a limit's state. To start the limit anew, delete it")

/** JSON has no infinities. The largest number does as well for "never" and for "long ago". */
export const finite = (value: number): number => Math.max(-Number.MAX_VALUE, Math.min(Number.MAX_VALUE, value))

const makeFinite = (value: Record<string, unknown>): void => {
  for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
    const part = value[key]
    if (typeof part === "object") makeFinite(part as Record<string, unknown>)
    else if (Number.isNaN(part)) throw damaged()
    else if (part === Infinity || part === -Infinity) value[key] = finite(part)
  }
}

const texts = new WeakMap<Plan, string>()

/** Equal for plans with equal numbers. */
export const planText = (plan: Plan): string => texts.get(plan) ?? texts.set(plan, JSON.stringify(plan)).get(plan)!

/** Uses the state up. */
export const encode = (state: LimitState): string => {
  const plans: Array<Plan> = []
  const placeOf = (plan: Plan): number => {
    const place = plans.findIndex((each) => planText(each) === planText(plan))
    return place < 0 ? plans.push(plan) - 1 : place
  }
  const accounts = state.accounts.map((account) => ({ ...account, plan: account.plan && placeOf(account.plan) }))
  const stored: Stored = { version: VERSION, ...state, accounts, plans: plans.length > 0 ? plans : undefined }
  makeFinite(stored as never)
  return JSON.stringify(stored)
}

/** Throws for anything that `encode` cannot have written, since to start anew would give out a fresh quota. */
export const decode = (value: string): LimitState => {
  let stored: Stored | null
  try {
    stored = JSON.parse(value)
  } catch {
    throw damaged()
  }
  if (typeof stored?.version === "number" && stored.version > VERSION) {
    throw new Error(`it has format ${stored.version}, which needs a later release of effect-limits`)
  }
  if (stored?.version !== VERSION || !isStored(stored)) throw damaged()
  const { counts, heldUntil, keepUntil, offset, plans, time } = stored
  const accounts = stored.accounts.map((account) => {
    const plan = plans?.[account.plan!]
    const fits = (costs: ReadonlyArray<number> | undefined): boolean => !costs || costs.length === plan?.rates.length
    if (!fits(account.holding?.costs) || !fits(account.turn?.need.costs)) throw damaged()
    return { ...account, plan }
  })
  return { time, offset, heldUntil, keepUntil, counts, accounts }
}
