/**
 * The search for the gap between requests that a server accepts. It has no timer and knows no limiter: times are
 * arguments, in milliseconds.
 *
 * An episode is a refusal, with those that follow it before the next success. Between two episodes the server gave all
 * it had, so the time per accepted request measures its limit, however it counts. The gap starts a little above that
 * measure, and each success shortens it: slowly at first, then ever faster, until the next refusal.
 */
import { Trend } from "./trend.js"

/** The gap to start from when nothing is known. Too long a gap costs a moment, too short a one costs refusals. */
export const FIRST_GAP = 100
const LONGEST_GAP = 10_000
/** Below this a gap holds nothing back. */
const NO_GAP = 0.02

/** What each success leaves of the gap in the first search, and later of the distance to a gap that was too short. */
const DESCENT = 0.7
const APPROACH = 0.85
const MARGIN = 1.04
/** Past the margin, the gap shrinks by `DRIFT` per success, and to about a third after `PATIENCE` successes. */
const DRIFT = 0.002
const PATIENCE = 80
/** The most successes that count in the time that a refusal takes to come back. */
const STEPS_PER_LAG = 2
/** A success after a longer gap counts as several, or a slow pace would take minutes to rise. */
const SLOW_GAP = 500

/** The successes in a row that make an edge worth staying near. */
const PROOF = 8
/** More successes than this between two episodes suggest that the gap began too long. */
const LONG_RUN = 28

const SHORTEST_PAUSE = 50
/** How late a timer may be. */
const TIMER_SLACK = 3
/** While the gap holds little back: how much of a lull in demand counts as time that the server had. */
const LULL = 100

/** A refusal, as the search needs it. */
export interface Refusal {
  /** How long after its request it came. */
  readonly lag: number
  /** The bounds of the pause, if the last reply was a refusal too. */
  readonly leastPause: number
  readonly mostPause: number
}

/** The pace towards one server, from a first refusal on. */
export class Pace {
  /** While one refusal follows another: the wait before the next probe. The gap outlasts it, so an outage leaves no mark. */
  pause = 0
  /** The refusals of requests sent up to this instant say nothing new. */
  changedAt = -Infinity
  readonly trend: Trend = new Trend()

  /** The longest gap thought too short, or 0. */
  private edge = 0
  /** The gap after the last episode, and the successes since, by weight. */
  private from = 0
  private progress = 0
  private lag = 0
  private searchedAt = -Infinity
  /** The edge rests on a run of successes, and not only on the first few replies. */
  private proven = false
  /** The requests started since the last reply, and the usual time that a success takes. */
  private unanswered = 0
  private latency = Infinity
  private lastStart: number
  private lastSuccess: number
  /** The time spent and the requests accepted since the end of the last episode. */
  private span = 0
  private accepted = 1
  private refusals = 0
  /** Successes per step. A server that counts by long windows objects late, so the pace must rise slowly. */
  private caution = 1
  /** The time per accepted request, up to the end of the last episode. */
  private lastMeasure = 0
  /** The best of late. Far behind it, a client is bolder, so that one which shares the limit is not crowded out. */
  private bestMeasure = Infinity

  constructor(now: number) {
    this.lastStart = this.lastSuccess = now
  }

  get gap(): number {
    const { edge, from, progress } = this
    const near = Math.min(from, edge * MARGIN)
    const gap = near + (from - near) * (edge === 0 ? DESCENT : APPROACH) ** progress
    const crept = gap / Math.exp(DRIFT * progress + (progress / PATIENCE) ** 3)
    return crept < NO_GAP ? 0 : Math.min(crept, LONGEST_GAP)
  }

  /** It holds nothing back, and only measures. */
  get isIdle(): boolean {
    return this.refusals === 0 && this.gap === 0
  }

  /** When the next request may start. */
  get dueAt(): number {
    const { gap } = this
    const overdue = this.unanswered > 0 && this.isPrompt(gap) ? gap : 0
    return Math.max(this.lastStart + gap + overdue, Math.max(this.lastStart, this.changedAt) + this.pause)
  }

  /** Starts a search from `gap`, at a refusal while it is idle. */
  search(now: number, gap: number, { lag, leastPause }: Refusal): void {
    this.from = gap
    this.edge = this.progress = 0
    this.refusals = this.caution = 1
    this.lag = lag
    this.pause = leastPause
    this.proven = false
    this.searchedAt = this.changedAt = this.lastStart = now
  }

  noteStart(now: number): void {
    const { dueAt, gap, lastStart } = this
    const late = Math.max(0, now - dueAt)
    this.span += Math.max(0, Math.min(now, dueAt) - lastStart) + (gap < TIMER_SLACK ? Math.min(late, LULL) : 0)
    this.unanswered++
    // Timers cannot keep so short a gap, so a late one is made up for.
    this.lastStart = gap < TIMER_SLACK ? now - Math.min(late, TIMER_SLACK) : now
  }

  noteAccepted(now: number, latency: number | undefined): void {
    if (this.refusals > 0) this.endEpisode()
    const { edge, gap, lag } = this
    const interval = Math.max(gap, now - this.lastSuccess)
    const doubted = edge > 0 && !this.proven
    const boldness = Math.max(doubted ? 2 : 1, edge / SLOW_GAP, edge / this.bestMeasure) / this.caution
    this.progress += boldness * (lag > 0 ? Math.min(1, STEPS_PER_LAG * interval / lag) : 1)
    if (this.isPrompt(gap)) this.lastStart = Math.max(this.lastStart, now - this.latency)
    if (latency !== undefined) this.noteLatency(latency)
    this.unanswered = 0
    this.accepted++
    this.lastSuccess = now
  }

  /** A request sent up to `changedAt` was refused. While the first burst is still arriving, no other is a fair trial. */
  noteStraggler(now: number, sentAt: number): void {
    if (sentAt <= this.searchedAt) this.changedAt = this.lastStart = now
  }

  /** Only for a request that was sent since `changedAt`. */
  noteRefused(now: number, { lag, leastPause, mostPause }: Refusal): void {
    const { gap } = this
    this.changedAt = now
    this.unanswered = 0
    this.lag = lag
    if (this.refusals++ === 0) return this.beginEpisode(gap)
    this.pause = Math.min(mostPause, Math.max(2 * this.pause, 2 * gap, leastPause, SHORTEST_PAUSE))
  }

  /** A mean that an outlier barely moves, and that soon leaves a slow first connection behind. */
  private noteLatency(latency: number): void {
    const usual = this.latency
    this.latency = latency < usual / 4 ? 2 * latency : usual + (Math.min(latency, 2 * usual + 1) - usual) / 8
  }

  /**
   * Replies usually come well within the gap. A late one then means that the request was held up on its way, and the
   * next would arrive too close behind it, so the gap counts from when it must have arrived.
   */
  private isPrompt(gap: number): boolean {
    return this.latency < gap / 2
  }

  private beginEpisode(gap: number): void {
    const { accepted, span } = this
    // An edge that fails again so soon is being approached from below, as happens with a server that allows bursts.
    const tooShort = !this.proven && this.edge > 0 && accepted > 2 && accepted < PROOF && gap > this.edge
    this.proven ||= accepted >= PROOF
    // After a long or steep descent the mean is far above a gap that has only just failed.
    const trust = Math.min(1, (LONG_RUN / accepted) ** 2)
    this.edge = gap + Math.max(0, Math.min(trust * (span / accepted - gap), this.edge === 0 ? 0.15 * gap : gap))
    this.from = this.edge * Math.max(MARGIN, 1 + 1 / accepted)
    this.progress = 0
    if (!tooShort) return
    this.edge = (this.edge + this.from) / 2
    this.from *= MARGIN
    this.proven = true
  }

  private endEpisode(): void {
    const { accepted, lastMeasure } = this
    const measure = this.span / accepted
    if (this.refusals > 1) {
      // One long pause may be an outage. Two in a row are how the server counts.
      this.edge = Math.max(this.edge, Math.min(measure, lastMeasure) * accepted / (accepted + 1))
      this.from = Math.max(this.from, this.edge * MARGIN, Math.min(measure, Math.max(lastMeasure, 2 * this.from)))
    }
    const recurs = this.refusals > 1 && measure < 1.5 * lastMeasure && lastMeasure < 1.5 * measure
    this.caution = recurs ? Math.min(Math.max(1, accepted / 30), 16) : Math.max(1, this.caution / 2)
    this.trend.add(this.span, accepted)
    // It fades by 1% a success, and is never so far off that one success would undo the pace.
    const faded = Math.max(this.bestMeasure * (1 + Math.min(accepted, 30) / 100), this.edge / 8)
    this.bestMeasure = Math.min(Math.max(measure, this.edge) || Infinity, faded)
    this.lastMeasure = measure
    this.refusals = this.pause = 0
    this.span = this.accepted = 0
  }
}
