/** What each algorithm allows, written the slow and obvious way: keep the whole history and add it up. */

export interface RateModel {
  readonly algorithm: "sliding-window" | "token-bucket" | "fixed-window" | "spaced"
  readonly limit: number
  readonly window: number
  readonly burst?: number
  readonly stepped?: boolean
  readonly align?: boolean
  readonly unit?: string
  readonly countFrom?: "start" | "finish"
}

/** Instants and amounts this close are the same. */
export const INSTANT = 1e-6
const AMOUNT = 1e-11

export interface Charge {
  cost: number
  /** The instant it is counted from; `Infinity` while a call counted from its finish runs. */
  from: number
}

export abstract class Ledger {
  rate: RateModel
  protected charges: Array<Charge> = []

  constructor(rate: RateModel) {
    this.rate = rate
  }

  get largestCost(): number {
    return this.rate.burst ?? this.rate.limit
  }

  /** What counts against the allowance at `time`, if nothing happens until then. */
  abstract used(time: number): number
  abstract settle(now: number, charge: Charge | undefined, change: number): void

  allows(time: number, cost: number): boolean {
    return cost === 0 || this.used(time) + cost <= this.largestCost + AMOUNT
  }

  charge(now: number, cost: number): Charge {
    return this.record(cost, this.rate.countFrom === "finish" ? Infinity : now)
  }

  retune(_now: number, rate: RateModel): void {
    this.rate = rate
  }

  /** A copy in which every running call has ended at `now`. */
  copyEnded(now: number): Ledger {
    const copy: Ledger = Object.assign(Object.create(Object.getPrototypeOf(this)), structuredClone({ ...this }))
    copy.endAll(now)
    return copy
  }

  endAll(now: number): void {
    for (const charge of this.charges) if (charge.from === Infinity) charge.from = now
  }

  protected record(cost: number, from: number): Charge {
    this.charges.push({ cost, from })
    return this.charges.at(-1)!
  }
}

const total = (charges: ReadonlyArray<Charge>): number => charges.reduce((sum, { cost }) => sum + cost, 0)

class Sliding extends Ledger {
  used(time: number): number {
    return total(this.counted(time))
  }

  settle(now: number, charge: Charge | undefined, change: number): void {
    if (charge && this.counted(now).includes(charge)) charge.cost += change
    else if (change > 0) this.record(change, now)
  }

  override retune(now: number, rate: RateModel): void {
    this.charges = this.counted(now)
    this.rate = rate
  }

  private counted(time: number): Array<Charge> {
    return this.charges.filter(({ from }) => from + this.rate.window > time + INSTANT)
  }
}

/** `charges` are those of the window that opened at `opened`. */
class Fixed extends Ledger {
  private opened = -Infinity

  used(time: number): number {
    return this.isOpen(time) ? total(this.charges) : 0
  }

  override charge(now: number, cost: number): Charge {
    if (!this.isOpen(now)) {
      const { align, window } = this.rate
      this.opened = align ? Math.floor((now + INSTANT) / window) * window : now
      this.charges = []
    }
    return this.record(cost, now)
  }

  settle(now: number, charge: Charge | undefined, change: number): void {
    if (change > 0) this.charge(now, change)
    else charge!.cost += change
  }

  override retune(now: number, rate: RateModel): void {
    if (!this.isOpen(now)) this.opened = -Infinity
    this.rate = rate
  }

  private isOpen(time: number): boolean {
    return this.opened + this.rate.window > time + INSTANT
  }
}

class Spaced extends Ledger {
  override get largestCost(): number {
    return Infinity
  }

  used(time: number): number {
    const last = this.charges.at(-1)
    return last && last.from + last.cost * this.rate.window / this.rate.limit > time + INSTANT ? Infinity : 0
  }

  override allows(time: number, cost: number): boolean {
    return cost === 0 || this.used(time) === 0
  }

  settle(now: number, charge: Charge | undefined, change: number): void {
    if (change < 0) charge!.cost += change
    else if (this.used(now) > 0) this.charges.at(-1)!.cost += change
    else this.record(change, now)
  }
}

/** Refills are charges below 0. A refund rewrites its charge, and the history is played again. */
class Bucket extends Ledger {
  private refilledAt = 0

  used(time: number): number {
    const missing = this.charges.reduce((sum, { cost }) => Math.max(0, sum + cost), 0)
    return Math.max(0, missing - this.refillsBy(time + INSTANT) * this.rate.limit)
  }

  override charge(now: number, cost: number): Charge {
    this.refill(now)
    return this.record(cost, now)
  }

  settle(now: number, charge: Charge | undefined, change: number): void {
    this.refill(now)
    if (change > 0) this.record(change, now)
    else charge!.cost += change
  }

  override retune(now: number, rate: RateModel): void {
    this.refill(now)
    this.rate = rate
  }

  private refillsBy(time: number): number {
    const windows = (time - this.refilledAt) / this.rate.window
    return this.rate.stepped ? Math.floor(windows) : windows
  }

  private refill(now: number): void {
    const full = this.used(now) === 0
    const refills = this.refillsBy(this.rate.stepped ? now + INSTANT : now)
    this.record(-refills * this.rate.limit, now)
    this.refilledAt = full ? now : this.refilledAt + refills * this.rate.window
  }
}

const kinds = { "sliding-window": Sliding, "fixed-window": Fixed, "spaced": Spaced, "token-bucket": Bucket }

export const makeLedger = (rate: RateModel): Ledger => new kinds[rate.algorithm](rate)

export type CostModel = number | Readonly<Record<string, number>> | undefined

/** A number charges each rate with no unit; a record charges its units; anything else is charged `otherwise`. */
export const costOn = ({ rate: { unit } }: Ledger, cost: CostModel, otherwise = 1): number =>
  (typeof cost === "object" ? (unit === undefined ? undefined : cost[unit]) : unit === undefined ? cost : undefined)
    ?? otherwise

/** The first instant from `now` at which `holds` does, found by bisection; `Infinity` if it never does. */
export const firstInstant = (now: number, holds: (time: number) => boolean): number => {
  let [low, high] = [now, now + 2 ** 24]
  if (holds(low)) return now
  if (!holds(high)) return Infinity
  while (high - low > 1e-9 + high * 1e-15) {
    const middle = (low + high) / 2
    if (holds(middle)) high = middle
    else low = middle
  }
  // `holds` counts an instant as come slightly before it has.
  return high + INSTANT
}
