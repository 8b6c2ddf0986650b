/**
 * All that a store knows of the engine. It is told what one process wants of a limit and what has happened there, and
 * answers what is granted. Reports and replies are plain data, and times in them are spans in milliseconds. Queues,
 * grants, leases and outages are the engine's business.
 */
import type { RateSpec } from "../../options/rate.js"
import type { Settings } from "../../options/settings.js"
import type { Host } from "../../time/host.js"

/** A place where processes share limits. */
export interface Backend {
  /** How long it keeps what a process holds without hearing from it. */
  readonly lease: number
  /** The longest it takes to answer or fail. */
  readonly timeout: number
  /** What calls do while it fails: fail too, wait, or run under these local limits. */
  readonly onOutage: "fail" | "wait" | Settings
  /** The way to one limit. `key` is set for the keys of a `Keyed`. */
  open(name: string, key: string | undefined, host: Host): Channel
}

/** One process's line to one limit. It is given one report at a time. */
export interface Channel {
  send(report: Report, replies: Replies): void
  /** Nobody waits any more, so no `askAgain` is needed. */
  hangUp(): void
}

/** How a report ends. Exactly one of the first two is called, and never within `send`. */
export interface Replies {
  /** Null: the store had applied this report before, and its first reply was lost. */
  answered(reply: Reply | null): void
  failed(cause: unknown): void
  /** The store did act on a report that had failed. */
  late(): void
  /** A refusal may no longer hold. */
  askAgain(): void
}

/** Where the store recorded a charge. `born` tells a rate's state from one made after a reset or an expiry. */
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
  /** What to start from if the store does not know this rate, because `update` has just made it from another. */
  readonly seed: number
  readonly settlements: ReadonlyArray<Booked & { readonly change: number }>
}

/** `count` equal calls. `costs` follows the order of the report's rates. */
export interface Ask {
  count: number
  readonly permits: number
  readonly costs: ReadonlyArray<number>
}

/** Holdings are absolute rather than changes, so the next report mends whatever a lost one left wrong. */
export interface Report {
  /** 0: no cap. */
  readonly cap: number
  readonly permits: number
  readonly waiting: number
  /** Whether to take a place in line when refused. */
  readonly stay: boolean
  readonly hold: number
  readonly reset: boolean
  readonly rates: ReadonlyArray<RateReport>
  /** The calls that are next, in order. */
  readonly asks: ReadonlyArray<Ask>
}

/** One rate across the fleet, and where the report's `spent` went. */
export interface RateReply extends Booked {
  readonly used: number
  readonly nextIn: number
  readonly resetIn: number
}

/** The store's answer. */
export interface Reply {
  /** How many of the calls asked for, from the first on. */
  readonly granted: number
  /** For the first call not granted: when to ask again unless told to sooner, and the least it must wait. */
  readonly refusal?: { readonly askIn: number; readonly earliestIn: number }
  readonly inUse: number
  readonly waiting: number
  readonly heldFor: number
  readonly rates: Readonly<Record<number, RateReply>>
}
