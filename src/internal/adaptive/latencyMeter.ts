import type { Sample } from "../model/adaptive.js"

/** Averages over a run of successful calls. */
export interface Reading {
  readonly latency: number
  /** Permits in use. */
  readonly load: number
  /** The cap was reached. */
  readonly full: boolean
}

/** The standard error of a reading, as a share of its latency. */
const PRECISION = 0.05
const FEWEST_CALLS = 20
const MOST_CALLS = 1000

/** Differences below a millisecond are the event loop's, not the backend's. */
const LEAST_LATENCY = 1

/** Turns calls into readings. The more their latency varies, the more calls go into each. */
export class LatencyMeter {
  private skipping = 0
  private calls = 0
  private sum = 0
  private squares = 0
  private loads = 0
  private full = false
  /** The relative variance of recent readings: a short run can miss the rare slow calls and look calm. */
  private spread = 0.5

  /** Leaves out the next calls to finish, which ran under another cap. */
  skip(calls: number): void {
    this.skipping = calls
  }

  add({ inUse, now, startedAt }: Sample, full: boolean): Reading | undefined {
    if (this.skipping > 0) return void this.skipping--
    const latency = Math.max(LEAST_LATENCY, now - startedAt)
    const calls = ++this.calls
    this.sum += latency
    this.squares += latency * latency
    this.loads += inUse
    this.full ||= full
    const spread = Math.max(this.squares * calls / this.sum ** 2 - 1, this.spread / 2)
    if (calls < Math.max(FEWEST_CALLS, inUse, Math.min(MOST_CALLS, spread / PRECISION ** 2))) return undefined
    const reading = { latency: this.sum / calls, load: this.loads / calls, full: this.full }
    this.spread = spread
    this.calls =
      this.sum =
      this.squares =
      this.loads =
        0
    this.full = false
    return reading
  }
}
