/** The time from a refusal to the next success: how far apart the probes go, and when to give up. In milliseconds. */
import { isDue } from "../../internal/platform/instant.js"

/** The pause after a 429 that names no time, when there is no other request to probe with. */
export const BLIND_HOLD = 1000

/** The bounds of the pause between probes. The upper ones bound how long the end of an outage goes unnoticed. */
const SHORTEST_PAUSE = 50
export const LIMIT_PAUSE = 8000
const FAULT_PAUSE = 2000

/** How long 503s that have not proved to be a limit keep callers waiting. */
const FAULT_PATIENCE = 10_000

/** How long a queue waits for a server that has been accepting: an hourly window, or less if its waits prove untrue. */
const QUEUE_PATIENCE = { bare: 65 * 60_000, stated: 20 * 60_000 }

/**
 * Other clients may keep a server full but for moments. So before callers are given up, probes go close together, from
 * and up to these multiples of `maxHold`. They come a little after a stated wait, to fall out of step with those clients.
 */
const LAST_TRY = { from: 0.6, until: 1.2, pause: 500 }

/** A request as it went out. */
export interface Sent {
  readonly at: number
  /** The other requests that were in flight. */
  readonly beside: number
  /** It is a retry. */
  readonly repeated?: boolean | undefined
}

/** A reply that turns a request away. */
export interface Refusal {
  /** It says that there is a limit, as a 429 does and a bare 503 does not. */
  readonly certain: boolean
  /** It is a 503 or 529, which servers also send to shed load whatever the pace. */
  readonly overload: boolean
  /** The wait that it names. */
  readonly wait: number | undefined
  /** It shows a quota that somebody has spent, so the server does accept requests. */
  readonly counted: boolean
  readonly sent: Sent
  readonly maxHold: number
}

/** What is known beside a refusal. */
export interface Circumstances {
  readonly gap: number
  /** No other request is in flight or waits. Short pauses would then only use up this one's attempts. */
  readonly alone: boolean
  readonly queued: boolean
  readonly everAccepted: boolean
  /** The server has refused before and opened again, as a limit does. */
  readonly reopens: boolean
  /** The server's 503s have been a limit, and no outage. */
  readonly proven: boolean
}

const leastPause = ({ certain }: Refusal, { alone }: Circumstances): number => certain && alone ? BLIND_HOLD : 0

/** One stretch of refusals. */
export class Probing {
  readonly since: number
  readonly maxHold: number
  /** The gap that was too short, and how long its refusal took to come. */
  readonly edge: number
  readonly lag: number
  /** The time spent waiting so far, and the part of it that the server asked for. */
  pause: number
  stated: number
  /** Of the requests that went right behind the first, those accepted less those refused. */
  passed = 0
  /** The wait between two probes, and the most that callers who are about to be given up can spare. */
  nextIn: number
  leeway = Infinity
  /** The refused probes so far: retries, and first attempts. */
  retries = 0
  firsts = 0
  /** Waiting has not helped. */
  down = false
  /** No first attempt has been refused, not even the one that began it. */
  private onlyOld: boolean
  private lastWait: number

  /** `added` is by how much a refusal lengthens the stated wait in force. `gap` is the one to go on with. */
  constructor(now: number, refusal: Refusal, added: number, edge: number, known: Circumstances, gap: number) {
    const least = refusal.wait === undefined && known.gap === 0 ? leastPause(refusal, known) : 0
    this.since = now
    this.onlyOld = refusal.sent.repeated === true
    this.maxHold = refusal.maxHold
    this.edge = edge
    this.lag = now - refusal.sent.at
    this.nextIn = Math.min(Math.max(gap, least), refusal.maxHold)
    this.lastWait = refusal.wait ?? 0
    this.stated = added
    this.pause = Math.max(added, this.nextIn)
  }

  /** A probe was refused too. A stated wait that has proved too short doubles like any other. */
  backOff(now: number, refusal: Refusal, added: number, known: Circumstances): void {
    const { certain, counted, maxHold, sent, wait = 0 } = refusal
    const elapsed = now - this.since
    const untried = certain && !counted && !known.everAccepted
    // At a server that has been accepting, a queue is in no danger while it has first attempts to probe with.
    const isAtStake = untried ? known.queued : certain && known.reopens && sent.repeated && elapsed < maxHold
    const untilLastTry = isAtStake ? LAST_TRY.from * maxHold - elapsed : Infinity
    this.leeway = Math.max(untilLastTry, LAST_TRY.pause, wait + SHORTEST_PAUSE)
    const longest = certain ? Math.max(LIMIT_PAUSE, 3 * known.gap) : FAULT_PAUSE
    const patience = certain
      ? Math.max(LAST_TRY.until * maxHold, untried ? 0 : QUEUE_PATIENCE[wait > 0 ? "stated" : "bare"])
      : Math.min(maxHold, known.proven ? Infinity : FAULT_PATIENCE)
    const doubled = 2 * Math.max(this.nextIn, Math.min(wait, this.lastWait))
    const wanted = Math.max(doubled, SHORTEST_PAUSE, leastPause(refusal, known))
    this[sent.repeated ? "retries" : "firsts"]++
    // Requests that were all refused before this stretch may be at fault themselves, and need not wait as for a window.
    this.onlyOld &&= sent.repeated === true
    const isSpurned = this.onlyOld && known.everAccepted && elapsed > maxHold
    const left = Math.max(0, patience - elapsed)
    this.nextIn = Math.min(wanted, isSpurned ? BLIND_HOLD : longest, this.leeway, maxHold, left)
    this.down = isDue(patience, elapsed)
    this.lastWait = wait
    this.stated += added
    this.pause += Math.max(added, this.nextIn)
  }

  /** A request was refused that had gone before the latest refusal came. */
  noteStraggler(sent: Sent, added: number): void {
    this.onlyOld &&= sent.repeated === true
    this.stated += added
    this.pause += added
    this.passed--
  }
}
