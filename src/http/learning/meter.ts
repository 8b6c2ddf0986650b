/** Milliseconds with nothing to send that still count as time that the server had. */
const LULL = 100

/** The starts over which `slack` is a mean. */
const RECENT = 16

/** Measures how fast requests really go, which may be slower than the pace allows. */
export class Meter {
  /** Since the count began: the requests sent and not refused, and the time up to the last start, without lulls. */
  sent: number
  span: number
  /** By how much starts have been further apart than the gap of late. */
  slack = 0
  lastStart: number

  constructor(now: number, sent: number, span: number) {
    this.lastStart = now
    this.sent = sent
    this.span = span
  }

  /** `idle`: how long nothing was in flight or held back before this start. `gap` is left out after a wait. */
  noteStart(now: number, idle: number, gap?: number): void {
    const interval = now - this.lastStart - Math.max(0, idle - LULL)
    this.lastStart = now
    this.span += interval
    this.sent++
    if (gap !== undefined) this.slack += (interval - gap - this.slack) / Math.min(RECENT, this.sent)
  }

  noteRefused(): void {
    this.sent = Math.max(0, this.sent - 1)
  }

  /** Counts anew from the last start. */
  restart(): void {
    this.sent = 1
    this.span = this.slack = 0
  }
}
