/** Additive increase and multiplicative decrease, optionally under a ceiling that latency sets. */
import type { Controller, Sample } from "../model/adaptive.js"
import type { LatencyGuard } from "./latencyGuard.js"
import type { AimdSettings } from "./options.js"

/** The successes of one round trip. It is timed, not counted, so that it does not depend on what calls weigh. */
class Round {
  /** The cap was reached. */
  full = false
  private readonly startedAt: number
  private calls = 0
  private latencies = 0

  constructor(startedAt: number) {
    this.startedAt = startedAt
  }

  /** Gives whether the round is over. */
  add({ now, startedAt }: Sample, full: boolean): boolean {
    this.full ||= full
    this.latencies += now - startedAt
    return now - this.startedAt >= this.latencies / ++this.calls
  }
}

/** The cap rises in one place only: after a round trip in which it was reached and nothing was overloaded. */
export const makeController = (settings: AimdSettings, guard: LatencyGuard | undefined): Controller => {
  const { backoff, classify, increase, initial, max, min } = settings
  /** What the backend is thought to take. It keeps fractions, and stays put while a probe holds the cap lower. */
  let limit = initial
  let cap = initial
  let cutAt = -Infinity
  let round: Round | undefined

  const lowerTo = (value: number): void => {
    limit = Math.max(min, Math.min(limit, value))
    cap = Math.min(cap, Math.floor(limit), guard?.probeCap ?? Infinity)
  }

  const overloaded = ({ inUse, now, startedAt }: Sample): void => {
    round = new Round(now)
    // Calls that began before the last cut report the overload it has answered. On a tie, see if it has taken hold.
    if (startedAt < cutAt || (startedAt === cutAt && inUse > cap)) return
    cutAt = now
    lowerTo(limit * backoff)
  }

  const succeeded = (sample: Sample): void => {
    // Waiters are no sign of demand: they may be waiting for a rate.
    const { inUse, permits } = sample
    const full = inUse + permits > cap
    if (guard?.observe(sample, full)) lowerTo(guard.ceiling)
    round ??= new Round(sample.startedAt)
    if (!round.add(sample, full)) return
    if (round.full && guard?.probeCap === undefined) {
      if (cap === Math.floor(limit)) limit = Math.min(limit + increase, max, guard?.ceiling ?? Infinity)
      cap = Math.floor(limit)
    }
    round = new Round(sample.now)
  }

  return (sample) => {
    const verdict = sample.outcome && classify(sample.outcome, sample.now - sample.startedAt)
    if (verdict === "success") succeeded(sample)
    else if (verdict === "overload") overloaded(sample)
    return cap
  }
}
