/** Successes that make a measured rate worth more than a guess. */
const SAMPLE = 10
const FIRST_BAR = 4

/**
 * Whether 503s and 529s mean a limit, since servers also send them for faults that no pace would mend. Each adds a
 * point and each success takes some off, so only a run of them, or a large share, reaches the bar.
 */
export class Suspicion {
  private score: number
  private bar = FIRST_BAR
  private credit = 0.5
  private since: number
  private accepted = 0

  /** `untried`: the server has accepted next to nothing so far, so there is less to outweigh. */
  constructor(now: number, untried: boolean) {
    this.since = now
    this.score = untried ? this.bar / 2 : 0
  }

  noteAccepted(): void {
    this.accepted++
    this.score = Math.max(0, this.score - this.credit)
  }

  /** Gives whether it is time to slow down. A `certain` refusal is believed at once, unless that has proved wrong. */
  noteRefused(certain: boolean): boolean {
    return ++this.score >= this.bar || (certain && this.bar === FIRST_BAR)
  }

  /** The time per accepted request so far, or `Infinity`. */
  gap(now: number): number {
    return this.accepted >= SAMPLE && now > this.since ? (now - this.since) / this.accepted : Infinity
  }

  /** Starts anew. `mistaken`: slowing down did not help, so the next time takes more. */
  clear(now: number, mistaken: boolean): void {
    this.since = now
    this.score = this.accepted = 0
    if (!mistaken) return
    this.bar = Math.min(2 * this.bar, 16)
    this.credit = 2
  }
}
