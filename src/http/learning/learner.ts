/** When to pace, and when to stop. Like the search it steers, it has no timer and knows no limiter. */
import { isDue } from "../../internal/time/instant.js"
import { FIRST_GAP, Pace } from "./pace.js"
import { Suspicion } from "./suspicion.js"

/** Milliseconds to hold after a 429 that names no time, when there is no pace to go by. */
export const BLIND_HOLD = 1000

/** The longest pauses, which bound how long the end of an outage goes unnoticed. */
const LIMIT_PAUSE = 8000
const FAULT_PAUSE = 2000

/** Milliseconds after which all is forgotten: with no request, and with requests but no reply. */
const QUIET = 30_000
const UNANSWERED = 10_000

/** Milliseconds without a refusal after which an idle pace has nothing left to measure. */
const MEMORY = 120_000

/** Successes after which a server has shown that it works. */
const TRIED = 8

const KEPT_STARTS = 1024

/** A refusal that names neither a time nor a spent quota. */
export interface BareRefusal {
  /** It says that there is a limit, as a 429 does and a 503 does not. */
  readonly certain: boolean
  /** When its request started, if that is known. */
  readonly sentAt: number | undefined
  /** Its request has failed before. */
  readonly repeated?: boolean | undefined
  /** The requests in flight, its own included, and those that wait. */
  readonly running: number
  readonly waiting: number
  /** The requests that have succeeded so far. */
  readonly succeeded: number
  readonly maxHold: number
}

/** What the replies of one server have shown of a limit that it does not state. */
export class Learner {
  private pace: Pace | undefined = undefined
  private suspicion: Suspicion | undefined = undefined
  /** When the pace lapses unless a reply comes. */
  private lapsesAt = Infinity
  /** The latest starts, oldest first. */
  private readonly starts: Array<number> = []
  /** Since when every reply has been a refusal. */
  private refusedSince = Infinity

  /** The gap between starts, or 0. */
  gap(now: number): number {
    return this.current(now)?.gap ?? 0
  }

  /** When the next request may start. */
  dueAt(now: number): number {
    return Math.max(now, Math.min(this.current(now)?.dueAt ?? now, this.lapsesAt))
  }

  /** When it stops holding anything back, if left alone. */
  endsAt(now: number): number {
    return this.current(now)?.isIdle === false ? this.lapsesAt : now
  }

  noteStart(now: number): void {
    const pace = this.current(now)
    if (pace === undefined) return
    pace.noteStart(now)
    if (this.starts.push(now) > 2 * KEPT_STARTS) this.starts.splice(0, KEPT_STARTS)
    this.lapsesAt = Math.min(this.lapsesAt, now + UNANSWERED)
  }

  noteAccepted(now: number, sentAt: number | undefined): void {
    const pace = this.heard(now)
    this.refusedSince = Infinity
    this.suspicion?.noteAccepted()
    const wasIdle = pace?.isIdle
    pace?.noteAccepted(now, sentAt === undefined ? undefined : now - sentAt)
    if (!pace?.isIdle) return
    if (!wasIdle) this.suspicion?.clear(now, false)
    if (isDue(pace.changedAt + MEMORY, now)) this.pace = undefined
  }

  /** Gives the pause that it calls for. */
  noteRefused(now: number, refusal: BareRefusal): number {
    const { certain, maxHold, running, waiting } = refusal
    // Failing better knowledge, replies are taken to come in the order of their requests.
    const sentAt = refusal.sentAt ?? this.starts.at(-Math.max(1, running))
    const pace = this.heard(now)
    this.refusedSince = Math.min(this.refusedSince, now)
    // A server that is down for good must not keep its callers waiting for good.
    if (!certain && isDue(this.refusedSince + maxHold, now)) return this.stop(now, false)
    const mostPause = Math.min(certain ? LIMIT_PAUSE : FAULT_PAUSE, maxHold)
    const seen = {
      lag: sentAt === undefined ? 0 : now - sentAt,
      // With no other request to probe with, short pauses would only use up this one's attempts.
      leastPause: certain && running <= 1 && waiting === 0 ? Math.min(BLIND_HOLD, mostPause) : 0,
      mostPause
    }
    if (pace === undefined || pace.isIdle) {
      const untried = refusal.succeeded < TRIED
      // One broken URL on a sound server is one fault, however often it is asked for.
      if (!certain && !untried && refusal.repeated) return 0
      const suspicion = this.suspicion ??= new Suspicion(now, untried)
      if (!suspicion.noteRefused(certain)) return 0
      this.pace ??= new Pace(now)
      this.pace.search(now, Math.min(FIRST_GAP, suspicion.gap(now), maxHold), seen)
    } else {
      const since = sentAt ?? (running > 0 ? -Infinity : now)
      if (isDue(since, pace.changedAt)) {
        pace.noteStraggler(now, since)
        return 0
      }
      pace.noteRefused(now, seen)
      if (pace.trend.isFutile) return this.stop(now, true)
    }
    return this.pace!.pause
  }

  /** Drops the pace. `mistaken`: it did not help. */
  stop(now: number, mistaken: boolean): 0 {
    if (this.pace !== undefined) this.suspicion?.clear(now, mistaken)
    this.pace = undefined
    return 0
  }

  private heard(now: number): Pace | undefined {
    const pace = this.current(now)
    this.lapsesAt = now + QUIET
    return pace
  }

  private current(now: number): Pace | undefined {
    if (isDue(this.lapsesAt, now)) {
      this.pace = this.suspicion = undefined
      this.lapsesAt = this.refusedSince = Infinity
    }
    return this.pace
  }
}
