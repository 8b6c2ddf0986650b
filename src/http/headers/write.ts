/** A limiter's state as the `RateLimit` and `RateLimit-Policy` fields of IETF draft 8 and later. */
import { type Item, serializeList } from "structured-headers"
import type { RateStats, Stats } from "../../internal/model/observation.js"
import { CONCURRENT } from "./model.js"

/** A limiter as it is shown to clients. */
export interface Published {
  readonly name: string
  readonly stats: Pick<Stats, "available" | "concurrency" | "heldFor" | "rates">
}

type Parameters = Readonly<Record<string, number | string | undefined>>

interface Entry {
  readonly name: string
  readonly policy: Parameters
  readonly state: Parameters
}

/** The largest integer of a structured field. */
const MAX_INTEGER = 999_999_999_999_999

/** Whole seconds, rounded up so that a client which waits for them is never early. */
export const toSeconds = (millis: number): number => Math.min(Math.ceil(millis / 1000), MAX_INTEGER)

/** Structured strings hold printable ASCII only; the serializer escapes quotes and backslashes. */
const printable = (text: string): string =>
  text.replace(
    /[^\x20-\x7e]+/g,
    (run) => Array.from(new TextEncoder().encode(run), (byte) => `%${byte.toString(16).padStart(2, "0")}`).join("")
  )

const item = (name: string, parameters: Parameters): Item => {
  const values = new Map<string, number | string>()
  for (const [key, value] of Object.entries(parameters)) {
    if (value === undefined) continue
    values.set(key, typeof value === "string" ? printable(value) : Math.min(Math.floor(value), MAX_INTEGER))
  }
  return [printable(name), values]
}

const rateEntry = (name: string, { limit, nextIn, remaining, resetIn, unit, window }: RateStats): Entry => {
  const w = toSeconds(window)
  return {
    name,
    // Windows are whole seconds, so 5 per 250 ms is stated as 20 per second.
    policy: { q: Math.max(1, limit * (w * 1000) / window), qu: unit, w },
    state: { r: remaining, t: toSeconds(remaining < 1 ? nextIn : resetIn) }
  }
}

/** A rate as clients meet it: while its limiter is held, nothing is left. */
export const underHold = (rate: RateStats, heldFor: number): RateStats =>
  heldFor > 0 ? { ...rate, remaining: 0, nextIn: Math.max(rate.nextIn, heldFor) } : rate

const entriesOf = ({ name, stats: { available, concurrency, heldFor, rates } }: Published): Array<Entry> => {
  const entries = rates.map((rate, index) =>
    rateEntry(index === 0 ? name : `${name}-${index + 1}`, underHold(rate, heldFor))
  )
  if (concurrency === Infinity) return entries
  const state = heldFor > 0 ? { r: 0, t: toSeconds(heldFor) } : { r: available }
  return [...entries, { name: `${name}-concurrency`, policy: { q: concurrency, qu: CONCURRENT }, state }]
}

/** The two fields, or none when there is no limit to state. */
export const writeRateLimit = (limiters: ReadonlyArray<Published>): Record<string, string> => {
  const entries = limiters.flatMap(entriesOf)
  return entries.length === 0 ? {} : {
    "RateLimit-Policy": serializeList(entries.map(({ name, policy }) => item(name, policy))),
    "RateLimit": serializeList(entries.map(({ name, state }) => item(name, state)))
  }
}
