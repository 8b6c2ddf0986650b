/**
 * A ceiling from latency. Once a backend queues, latency grows in step with load, so load × baseline ÷ latency is its
 * capacity. The hard part is the baseline: a backend that lost capacity and one that became slower look alike, and an
 * average of past latency would creep up under a standing queue. So it is measured, by a probe that halves the cap
 * until latency stops falling with it.
 */
import type { Sample } from "../model/adaptive.js"
import { LatencyMeter, type Reading } from "./latencyMeter.js"
import type { GradientSettings } from "./options.js"

/** A fall to this share of the ceiling or of the baseline is more than noise, and puts the baseline in doubt. */
const SHARP_FALL = 0.75

/** While a queue remains, latency falls as load does, give or take this factor. */
const IN_STEP = 1.2

/** Readings that show a queue, between two routine probes. */
const READINGS_PER_PROBE = 50

/** The same after a probe that moved the baseline: the backend may have been changing while it ran. */
const READINGS_PER_RECHECK = 10

interface Probe {
  readonly cap: number
  /** The reading that led to the probe, to be judged by the new baseline. */
  readonly cause: Reading
  readonly previous: Reading
}

/** Watches the successful calls of one limiter. */
export class LatencyGuard {
  /** The most permits that latency allows. */
  ceiling = Infinity
  private readonly settings: GradientSettings
  private readonly meter = new LatencyMeter()
  private baseline = Infinity
  private probe: Probe | undefined = undefined
  private readingsUntilProbe = 0
  /** The highest load since the last probe. Measuring falls from it catches a slow slide too. */
  private peak = 0
  private alerted = false

  constructor(settings: GradientSettings) {
    this.settings = settings
    this.meter.skip(settings.initial)
  }

  /** The cap to hold while a probe lasts. */
  get probeCap(): number | undefined {
    return this.probe?.cap
  }

  /** Gives whether `ceiling` or `probeCap` may have changed. */
  observe(sample: Sample, full: boolean): boolean {
    const reading = this.meter.add(sample, full)
    if (reading === undefined) return false
    if (this.probe === undefined) this.watch(reading)
    else this.continueProbe(this.probe, reading)
    if (sample.inUse > (this.probeCap ?? this.ceiling)) this.meter.skip(sample.inUse)
    return true
  }

  private watch(reading: Reading): void {
    const { full, latency, load } = reading
    const { tolerance } = this.settings
    if (latency < this.baseline * SHARP_FALL) {
      this.baseline = latency
      this.readingsUntilProbe = 0
    } else if (latency > this.baseline * (1 + tolerance) / 2) this.readingsUntilProbe--
    this.peak = Math.max(this.peak, load)
    // A slight excess at the cap is ordinary steering. Any other may be no queue at all, but a slower backend.
    const suspect = latency > this.baseline * tolerance && (!full || this.target(reading) < this.peak * SHARP_FALL)
    // The first such reading may be a blip, or span the change. Only the second is acted on.
    this.alerted = suspect && !this.alerted
    if (this.alerted) return
    if (suspect || (full && this.readingsUntilProbe <= 0)) this.halve(reading, reading)
    else this.judge(reading)
  }

  private halve(cause: Reading, previous: Reading): void {
    this.probe = { cap: Math.max(this.settings.min, Math.floor(previous.load / 2)), cause, previous }
  }

  private continueProbe({ cap, cause, previous }: Probe, reading: Reading): void {
    const { min, tolerance } = this.settings
    // The load may not have followed the cap down, since a call heavier than the cap still runs.
    const queued = reading.latency / previous.latency < Math.min(1 / IN_STEP, IN_STEP * reading.load / previous.load)
    // Back at a latency that the old baseline explains: only capacity was lost, and going lower would waste some.
    const explained = queued && this.readingsUntilProbe > 0 && reading.latency <= this.baseline * tolerance
    if (explained) this.ceiling = this.target(reading)
    else if (queued && reading.full && cap > min) return this.halve(cause, reading)
    else {
      const moved = Math.max(reading.latency / this.baseline, this.baseline / reading.latency) > IN_STEP
      this.readingsUntilProbe = moved ? READINGS_PER_RECHECK : READINGS_PER_PROBE
      this.baseline = reading.latency
      this.judge(cause)
    }
    this.probe = undefined
    this.peak = 0
    // The cap returns a round trip from now, and calls feel that one round trip later.
    this.meter.skip(2 * cap)
  }

  private judge(reading: Reading): void {
    // Light use with good latency is no reason to lower the ceiling.
    const good = reading.latency <= this.baseline * this.settings.tolerance
    this.ceiling = Math.max(this.target(reading), good ? this.ceiling : 0)
  }

  /**
   * The load at which latency would be `tolerance` times the baseline, if it grows in step with load. Rounding up lets
   * a cap of 1 find out that there is room for 2.
   */
  private target({ latency, load }: Reading): number {
    return Math.max(this.settings.min, Math.ceil(load * this.settings.tolerance * this.baseline / latency))
  }
}
