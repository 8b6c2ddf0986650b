/**
 * A limiter's state as the `RateLimit` and `RateLimit-Policy` fields of IETF draft 8 and later. They hold only strings
 * and integers, and are written for every request, where a general serializer would cost more than the admission.
 */
import type { Allowance } from "../../internal/gateway.js"
import type { RateStats } from "../../internal/model/observation.js"
import { CONCURRENT } from "./model.js"

/** A limiter as it is shown to clients. */
export interface Published {
  readonly name: string
  readonly stats: Allowance
  /** False while its store cannot be reached. It is then left out. */
  readonly known: boolean
}

/** The largest integer of a structured field. */
const MAX_INTEGER = 999_999_999_999_999

const integer = (value: number): number => Math.min(Math.floor(value), MAX_INTEGER)

/** Whole seconds, rounded up so that a client which waits for them is never early. */
export const toSeconds = (millis: number): number => integer(Math.ceil(millis / 1000))

const percentEncoded = (text: string): string =>
  Array.from(new TextEncoder().encode(text), (byte) => `%${byte.toString(16).padStart(2, "0")}`).join("")

/** A structured string, which holds printable ASCII only. */
const quoted = (text: string): string =>
  `"${/^[\w-]*$/.test(text) ? text : text.replace(/[^\x20-\x7e]+/g, percentEncoded).replace(/["\\]/g, "\\$&")}"`

/** A rate as clients meet it: while its limiter is held, nothing is left. */
export const underHold = (rate: RateStats, heldFor: number): RateStats =>
  heldFor > 0 ? { ...rate, remaining: 0, nextIn: Math.max(rate.nextIn, heldFor) } : rate

const ratePolicy = ({ limit, unit, window }: RateStats): string => {
  const w = toSeconds(window)
  // Windows are whole seconds, so 5 per 250 ms is stated as 20 per second.
  const q = integer(Math.max(1, limit * (w * 1000) / window))
  return `q=${q}${unit === undefined ? "" : `;qu=${quoted(unit)}`};w=${w}`
}

const rateState = ({ nextIn, remaining, resetIn }: RateStats): string =>
  `r=${integer(remaining)};t=${toSeconds(remaining < 1 ? nextIn : resetIn)}`

/** Clients match an item to its policy by name, so no two may share one. Adds it to `taken`. */
const claim = (wanted: string, taken: Array<string>): string => {
  let name = wanted
  for (let n = 2; taken.includes(name); n++) name = `${wanted}-${n}`
  taken.push(name)
  return name
}

/** The two fields, or none when there is no limit to state. The items get names that are not `taken`, and take them. */
export const writeRateLimit = (
  limiters: ReadonlyArray<Published>,
  taken: Array<string> = []
): Record<string, string> => {
  let policies = ""
  let states = ""
  const add = (name: string, policy: string, state: string): void => {
    const start = `${policies && ", "}${quoted(claim(name, taken))};`
    policies += start + policy
    states += start + state
  }
  for (const { known, name, stats: { available, concurrency, heldFor, rates } } of limiters) {
    if (!known) continue
    for (const rate of rates) add(name, ratePolicy(rate), rateState(underHold(rate, heldFor)))
    if (concurrency === Infinity) continue
    const state = heldFor > 0 ? `r=0;t=${toSeconds(heldFor)}` : `r=${integer(available)}`
    add(`${name}-concurrency`, `q=${integer(concurrency)};qu="${CONCURRENT}"`, state)
  }
  return policies === "" ? {} : { "RateLimit-Policy": policies, "RateLimit": states }
}
