import { type RateRule, type RateSpec, type Saved, slackOf } from "./rule.js"

/** All that one rate remembers. Each algorithm says what the numbers mean. */
export type State = Array<number>

/** Milliseconds since the epoch. */
export interface WallClock {
  wall(): number
}

/**
 * An algorithm at work on a state. It has nothing of its own, so it can be dropped and made again at any time, and
 * tickets hold for every rate with the same state.
 */
export abstract class Rate implements RateRule {
  spec: RateSpec
  readonly unit: string | undefined
  readonly state: State
  protected readonly clock: WallClock

  constructor(spec: RateSpec, clock: WallClock, state: State | undefined) {
    this.spec = spec
    this.unit = spec.unit
    this.clock = clock
    this.state = state ?? this.unspent()
  }

  /** The largest cost that can fit. */
  static maxCost(spec: RateSpec): number {
    return spec.burst
  }

  /** By how much a rate that others use too may open sooner than a new one, since its period is already under way. */
  static headStart(_spec: RateSpec): number {
    return 0
  }

  get maxCost(): number {
    return this.spec.burst
  }

  abstract used(now: number): number
  abstract readyAt(now: number, cost: number, reserved: number): number
  abstract earliest(now: number, cost: number, ahead: number): number
  abstract charge(now: number, cost: number): number
  abstract settle(now: number, ticket: number, change: number): number | void
  abstract freshAt(now: number): number
  abstract retune(now: number, spec: RateSpec): void
  abstract save(now: number, wall: number): Saved

  /** Fills a new state with what was saved when the clocks read `now` and `wall`. That is never empty. */
  abstract load(saved: Saved, now: number, wall: number): void

  protected abstract unspent(): State

  /** Charges a call that ends at once. */
  spend(now: number, cost: number): void {
    this.charge(now, cost)
  }

  /** Whether one charge can cover a start at any instant from now until `at`. */
  canBook(_now: number, _at: number): boolean {
    return true
  }

  /**
   * A store's charge, for calls that start by `at`. That is now, or a little later if `canBook` agrees. A store reads and
   * writes the state whole, so this keeps it short, and errs only towards admitting later. Gives the ticket.
   */
  abstract book(now: number, cost: number, at: number): number

  /** When its state can be dropped. */
  forgottenAt(now: number): number {
    return this.freshAt(now)
  }

  /** How many calls of this cost fit at once. */
  fits(now: number, cost: number): number {
    const { burst } = this.spec
    return Math.floor((burst + slackOf(burst) - this.used(now)) / cost)
  }

  /** When the last of `count` equal calls would start, and how many of them start together then. */
  forecast(now: number, cost: number, count: number): readonly [at: number, together: number] {
    return [this.earliest(now, cost, (count - 1) * cost), 1]
  }
}
