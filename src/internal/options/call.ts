/** Call options are read on every call, so their checks are spelt out: `fields.ts` would cost more than the call. */
import type { Cost } from "../model/call.js"
import type { CallOptions } from "../model/options.js"
import { asInvalidCall, invalidCall, isPending } from "./errors.js"
import { expectedDuration, type Field } from "./fields.js"
import { noSuchOption } from "./misplaced.js"
import { readDuration } from "./text.js"

/** Checked call options. Calls with the same options share one. */
export interface CallSpec {
  /** Undefined when not given, which charges 1. */
  readonly cost: Cost | undefined
  readonly permits: number
  readonly priority: number
  readonly maxWait: number | undefined
  readonly tenant: string | undefined
  readonly meta: unknown
  /** Its sender bounds itself, as a pipeline does, so a full queue neither refuses nor drops it. */
  readonly patient?: true
  /** Of a retry: how many drains had begun when its call came. Later ones take it. */
  readonly drainsBefore?: number
  /** Milliseconds that it may wait on top of its `maxWait`. */
  readonly grace?: number
  /** Only under `debug`. */
  readonly trace?: Trace
}

/** Where calls come from. */
export interface Trace {
  /** The stack of their caller. */
  readonly origin: string
  /** The id of the running call whose task waits for them, once that is known. */
  awaitedBy: number | undefined
}

/** A call without options. */
export const defaultCall: CallSpec = {
  cost: undefined,
  permits: 1,
  priority: 0,
  maxWait: undefined,
  tenant: undefined,
  meta: undefined
}

/** The keys of `CallOptions`. */
export const callKeys: ReadonlyArray<string> = ["cost", "permits", "priority", "maxWait", "tenant", "meta"]

/** Whether a value can be a cost: a finite number of 0 or more. */
export const isAmount = (value: unknown): boolean => typeof value === "number" && value >= 0 && value < Infinity

/** A safe copy of a cost. Throws `InvalidCall`. */
export const readCost = (cost: unknown, option: string): Cost => {
  if (isAmount(cost)) return cost as number
  if (typeof cost !== "object" || cost === null || Symbol.iterator in cost || isPending(cost)) {
    throw invalidCall(option, cost, "a number of 0 or more, or such a number per unit")
  }
  const copy: Record<string, number> = { ...cost }
  for (const unit in copy) {
    if (!isAmount(copy[unit])) throw invalidCall(`${option}.${unit}`, copy[unit], "a number of 0 or more")
  }
  return copy
}

/** Milliseconds, from 0 to `Infinity`. Throws `InvalidCall`. */
export const readCallDuration = (input: unknown, option: string): number => {
  const millis = readDuration(input)
  if (millis !== undefined && millis >= 0) return millis
  throw invalidCall(option, input, expectedDuration)
}

/** Checks call options, of which `keys` may be present. Throws `InvalidCall`. */
export const readCall = (options: CallOptions | undefined, keys: ReadonlyArray<string> = callKeys): CallSpec => {
  if (options === undefined) return defaultCall
  if (typeof options !== "object" || options === null || isPending(options)) {
    throw invalidCall("options", options, `an object of ${keys.join(", ")}`)
  }
  for (const key in options) {
    if (keys.includes(key)) continue
    throw invalidCall(key, options[key as keyof CallOptions], noSuchOption(key, keys))
  }
  const { cost, maxWait, meta, permits = 1, priority = 0, tenant } = options
  if (!Number.isInteger(permits) || permits < 1) throw invalidCall("permits", permits, "a whole number from 1 up")
  if (typeof priority !== "number" || Number.isNaN(priority)) throw invalidCall("priority", priority, "a number")
  if (tenant !== undefined && typeof tenant !== "string") throw invalidCall("tenant", tenant, "text")
  return {
    cost: cost === undefined ? undefined : readCost(cost, "cost"),
    permits,
    priority,
    maxWait: maxWait === undefined ? undefined : readCallDuration(maxWait, "maxWait"),
    tenant,
    meta
  }
}

/** The part of `cost` that is meant for a rate with this unit, if any. */
export const namedCost = (cost: Cost | undefined, unit: string | undefined): number | undefined => {
  if (typeof cost === "object") return unit !== undefined && Object.hasOwn(cost, unit) ? cost[unit] : undefined
  return unit === undefined ? cost : undefined
}

/** What a rate with this unit charges for a call. */
export const costFor = (spec: CallSpec, unit: string | undefined): number =>
  spec.cost === undefined ? 1 : namedCost(spec.cost, unit) ?? 1

/** How much of a fair share a call takes. */
export const sizeOf = ({ cost, permits }: CallSpec): number =>
  typeof cost === "object" ? Object.values(cost).reduce((sum, part) => sum + part, 0) : cost ?? permits

/** Runs an option's decoder for one call, which fails with `InvalidCall`. */
export const forCall = <T>(field: Field<T>, input: unknown, option: string): T | undefined => {
  try {
    return input === undefined ? undefined : field(input, option)
  } catch (error) {
    throw asInvalidCall(error)
  }
}
