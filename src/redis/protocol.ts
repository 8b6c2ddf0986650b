/**
 * What a process and the script say to each other. Holdings are absolute rather than changes, so the next report
 * mends whatever a lost message or a restart left wrong. Times are milliseconds.
 */
import type { RateSpec } from "../internal/rules/rule.js"

/** Where Redis recorded a charge. `born` tells a rate's state from one made after a reset or an expiry. */
export interface Booked {
  readonly born: string
  readonly ticket: number
}

/** One rate, and what this process did with it. */
export interface RateReport extends Omit<RateSpec, "unit" | "countFrom"> {
  readonly id: string
  readonly finish: boolean
  /** Cost that is neither spent nor free: grants not yet used, and running calls under `countFrom: "finish"`. */
  readonly held: number
  /** Cost to count from the moment the report arrives, which is after the calls began. */
  readonly spent: number
  /** What to start from if Redis does not know this rate, because `update` has just made it from another. */
  readonly seed: number
  readonly settlements: ReadonlyArray<Booked & { readonly change: number }>
}

/** `count` equal calls. `costs` follows the order of the report's rates. */
export interface Ask {
  count: number
  readonly permits: number
  readonly costs: ReadonlyArray<number>
}

/** One process's whole dealings with one limiter. */
export interface Report {
  readonly id: string
  /** Redis ignores a report that is not newer than the last. */
  readonly seq: number
  readonly channel: string
  readonly lease: number
  /** How long others keep room for this process once its turn has come. */
  readonly grace: number
  /** 0: no cap. */
  readonly cap: number
  readonly permits: number
  readonly waiting: number
  /** Whether to take a place in line when refused. */
  readonly stay: boolean
  readonly hold: number
  readonly reset: boolean
  readonly rates: ReadonlyArray<RateReport>
  readonly asks: ReadonlyArray<Ask>
}

/** One rate across the fleet, and where the report's `spent` went. */
export interface RateReply extends Booked {
  readonly used: number
  readonly nextIn: number
  readonly resetIn: number
}

/** The script's answer. */
export interface Reply {
  /** How many of the calls asked for, from the first on. */
  readonly granted: number
  /** For the first call not granted: when to ask again unless a notice comes, and the least it must wait. */
  readonly refusal?: { readonly askIn: number; readonly earliestIn: number }
  readonly inUse: number
  readonly waiting: number
  readonly heldFor: number
  readonly rates: Readonly<Record<number, RateReply>>
}
