/**
 * All that a store knows of the engine. It is told what one process wants of a limit and what has happened there, and
 * answers what is granted. Reports and replies are plain data, and times in them are spans in milliseconds. Queues,
 * grants, leases, timeouts and outages are the engine's business.
 */
import type { RateSpec } from "../options/rate.js"
import type { Settings } from "../options/settings.js"
import type { Host } from "../platform/host.js"

/** Whether a store answers. */
export interface StoreStatus {
  readonly reachable: boolean
  /** Why it does not. */
  readonly cause?: unknown
}

/** A place where processes share limits. */
export interface Backend {
  /** How long it keeps what a process holds without hearing from it. */
  readonly lease: number
  /** The longest wait for its answer. */
  readonly timeout: number
  /** What to say when that has passed. */
  readonly silence: string
  /** What calls do while it fails: fail too, wait, or run under these local limits. */
  readonly onOutage: "fail" | "wait" | Settings
  readonly onStatus: ((status: StoreStatus) => unknown) | undefined
  /** Its name for a limit. `key` is set for the keys of a `Keyed`. */
  addressOf(name: string, key: string | undefined): string
  /** The most reports that one `send` may carry. */
  readonly width: number
  /** Whether it takes one parcel at a time. Reports gather meanwhile, and their timeout has not begun. */
  readonly gathers: boolean
  /** Whether its limits may be on different servers. Each report then goes, and may fail, by itself. */
  isSharded(): boolean
  /** Calls `done` at most once, never within this call, with an answer to each report. */
  send(parcel: Parcel, done: (answers: ReadonlyArray<Answer>) => void): void
  /** Asks for notices until `unlisten`. Gives whether they are known to arrive. Safe to repeat. */
  listen(listener: Listener): boolean
  unlisten(listener: Listener): void
}

/** Reports that travel together. */
export interface Parcel {
  /** The `seq` of each is one more than the last's. */
  readonly reports: ReadonlyArray<Report>
  /** Where they were made. */
  readonly host: Pick<Host, "defer" | "isVirtual" | "wall">
  /** False once it has timed out. It is then best left undecided. */
  isAwaited(): boolean
}

/** Hears from a store between reports. */
export interface Listener {
  /** The refusal of this report holds for no longer than `askIn`. */
  notice(seq: number, askIn: number): void
  /** A notice may have been lost. */
  missed(): void
  /** Notices cannot be had. */
  deaf(cause: unknown): void
}

/** One process's numbers for a limit. Processes share the count of rates with equal ids. */
export interface Plan {
  /** 0: no cap. */
  readonly cap: number
  readonly rates: ReadonlyArray<{ readonly id: string; readonly spec: RateSpec }>
}

/** Where the store recorded a charge. `born` tells a rate's count from one made after a reset or an expiry. */
export interface Booked {
  readonly born: number
  readonly ticket: number
}

/** What this process did with one rate. */
export interface RateNews {
  /** Cost that is neither spent nor free: grants not yet used, and running calls under `countFrom: "finish"`. */
  readonly held: number
  /** Cost to count from the moment the report arrives, which is after the calls began. */
  readonly spent: number
  /** What to start from if the store does not know this rate, because `update` has just made it from another. */
  readonly seed: number
  readonly settlements: ReadonlyArray<Booked & { readonly change: number }>
  /** A settlement returns a dated grant. If nothing is used after that, the count starts anew, as if it had not been made. */
  readonly returns?: true
}

/** What this process holds and has done. Holdings are absolute, so the next report mends what a lost one left wrong. */
export interface News {
  readonly permits: number
  readonly hold: number
  readonly reset: boolean
  readonly rates: ReadonlyArray<RateNews>
}

/** `count` equal calls. `costs` follows the order of the plan's rates. */
export interface Ask {
  count: number
  priority: number
  readonly permits: number
  readonly costs: ReadonlyArray<number>
}

/** One limiter's message. A holder has one under way at a time, unless that has timed out. */
export interface Report {
  readonly address: string
  readonly plan: Plan
  /** Tells this limiter from others of this process at the same address. */
  readonly holder: string
  /** Rises with each report of this process. The store ignores one that is not newer than the holder's last. */
  readonly seq: number
  /**
   * The first of the holder's reports that has not been answered. All since then carry the same `spent` and
   * `settlements`, which count once, and whatever was granted to them has not been used.
   */
  readonly first: number
  /** If set, the store may charge what it grants at once, dated this far ahead. It then needs no further report. */
  readonly lead: number | undefined
  readonly waiting: number
  /** Whether to take a place in line when refused. */
  readonly stay: boolean
  /** The calls that are next, in order. */
  readonly asks: ReadonlyArray<Ask>
  /** Absent when it holds nothing and nothing has happened. */
  readonly news: News | undefined
}

/** One rate across the fleet. `ticket` is where the report's `spent` went, and `grantTicket` where dated grants did. */
export interface RateReply extends Booked {
  readonly grantTicket: number
  readonly used: number
  readonly nextIn: number
  readonly resetIn: number
}

/** The store's decision. */
export interface Reply {
  /** How many of the calls asked for, from the first on. */
  readonly granted: number
  /** They are charged already, and may start only within the report's `lead`. Otherwise they are held until reported. */
  readonly dated: boolean
  /**
   * For the first call not granted: when to ask again unless told to sooner, the least it must wait, and whether it
   * waits for other processes rather than for time alone.
   */
  readonly refusal: { readonly askIn: number; readonly earliestIn: number; readonly listens: boolean } | undefined
  readonly inUse: number
  /** The calls of other holders that stand in line. */
  readonly othersWaiting: number
  readonly heldFor: number
  readonly rates: ReadonlyArray<RateReply>
}

/** Why a report has no reply. */
export interface Failure {
  /** Undefined: the store had seen the report before, and its first reply was lost. */
  readonly failure: unknown
  /** The store itself works. */
  readonly reached?: boolean
}

/** How a report ends. */
export type Answer = Reply | Failure
