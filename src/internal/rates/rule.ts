import type { RateSpec } from "../options/rate.js"

export type { RateSpec }

/** Finds a charge again. Only the rule that gave it can read it. */
export type Ticket = number | object

/** Pairs of an age in milliseconds and a cost: a rate's state without its clock and its tickets. Snapshots hold it. */
export type Saved = ReadonlyArray<number>

/** The ticket of a call that was charged nothing. */
export const NO_TICKET = -1

/** The ticket of a charge that lasts until its call ends; `Rule.finish` is then called. */
export const HELD = -2

/**
 * The arithmetic of one rate. A rule has no timer and no queue: times are arguments, in monotonic milliseconds that
 * never go back. Costs are above 0.
 */
export interface Rule {
  /** Which part of a call's cost it charges. */
  readonly unit: string | undefined
  /** A larger cost can never fit. */
  readonly maxCost: number
  /** When `cost` fits while `reserved` stays free for someone else. `Infinity`: not before a running call ends. */
  readyAt(now: number, cost: number, reserved: number): number
  /** A time before which `cost` cannot start if `ahead` is spent first. Always finite. */
  earliest(now: number, cost: number, ahead: number): number
  /** Spends `cost`, and gives a ticket by which to find the charge again. */
  charge(now: number, cost: number): Ticket
  /** The task charged at `chargedAt` has begun by `now`; see `startBound`. */
  begun?(now: number, ticket: Ticket, cost: number, chargedAt: number): void
  /** The call with a `HELD` ticket ended. Gives its new ticket. */
  finish?(now: number, cost: number): Ticket
  /** Corrects a charge by `change`: a refund when negative, a debt when positive. Gives the debt's ticket if it is a new charge. */
  settle(now: number, ticket: Ticket, change: number): Ticket | void
  /** When the rule, left alone, equals a new one. */
  freshAt(now: number): number
  /** For a rule that searches for a server's limit: the calls a second that it allows now, or `Infinity`. */
  learntRate?(now: number): number
}

/** A rule made from the `rate` option. */
export interface RateRule extends Rule {
  readonly spec: RateSpec
  /** What counts against `spec.burst` now. */
  used(now: number): number
  /** What it has spent, for another process or another clock. */
  save(now: number, wall: number): Saved
  /** Takes new numbers for the same kind of rate, and keeps what was spent. */
  retune(now: number, spec: RateSpec): void
  /** When one more call fits, for a rule that does not keep the count itself and so cannot tell it in `earliest`. */
  nextAt?(): number
}

/** How far a sum of fractional costs may pass a limit by rounding alone. */
export const slackOf = (limit: number): number => Math.min(limit * 1e-9, 1e-3)

/**
 * The instant to count a call from. Its task began between the charge and `now`, later than the charge if the
 * compiler or the collector got in between, so counting from `now` is safe. The bound keeps a task that computes
 * for long from costing more than 5 ms or 0.5% of the period.
 */
export const startBound = (now: number, chargedAt: number, period: number): number =>
  Math.min(now, chargedAt + Math.max(5, period / 200))

const UNITS = [[86_400_000, "d"], [3_600_000, "h"], [60_000, "m"], [1000, "s"]] as const

/** A rate's name in metrics and events, such as "calls/1m". It stays the same when the limit changes. */
export const nameOf = ({ calendar, unit = "calls", window }: RateSpec): string => {
  const [size, symbol] = UNITS.find(([each]) => window % each === 0) ?? [1, "ms"]
  return `${unit}/${calendar?.step === "month" ? `${calendar.count}month` : `${window / size}${symbol}`}`
}
