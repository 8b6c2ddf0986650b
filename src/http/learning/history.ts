/** What a server has accepted. It is kept apart from the limiter's gate, which a key loses between two requests. */
import { type Handle, identityOf, view } from "../../internal/gateway.js"
import type { Sent } from "./probing.js"

/** Milliseconds with no request under way that end a run. */
const BREAK = 1000

/** A run that has lasted this long was no burst. */
export const SETTLED_AFTER = 10_000

/** Successes after which a server has shown that it works. */
export const TRIED = 8

/** The successes of one limiter or key. */
export class History {
  /** All of them. */
  total = 0
  /** Those of retries, each of which shows that a refusal can pass. */
  redeemed = 0
  /** The latest run: its successes, when it began, and the most requests that were in flight beside a success. */
  accepted = 0
  since = 0
  peak = 0
  /** A request was waited for in vain while the server would have taken others, and no wait has helped since. */
  misled = false
  private last = -Infinity

  /** Whether the server has long been taking traffic like the latest run, so that a refusal may well be a one-off. */
  isSettled(now: number): boolean {
    return now - this.since > SETTLED_AFTER || this.total > 2 * this.accepted + TRIED
  }

  noteAccepted(now: number, sent: Sent, running: number): void {
    this.noteReply(now, sent.at)
    if (sent.repeated) this.redeemed++
    this.total++
    this.accepted++
    this.peak = Math.max(this.peak, running)
  }

  noteReply(now: number, sentAt: number): void {
    if (sentAt > this.last + BREAK) [this.accepted, this.peak, this.since] = [0, 0, sentAt]
    this.last = now
  }
}

const histories = new WeakMap<object, History>()

/** The history of a limiter or key. A key keeps it while it has calls, and between them while it is in recent use. */
export const historyOf = (handle: Handle): History => {
  const [state, identity] = [view(handle), identityOf(handle)]
  const history = histories.get(state) ?? histories.get(identity) ?? new History()
  histories.set(state, history).set(identity, history)
  return history
}
