const EPISODES_PER_BLOCK = 3
const WORSE = 1.15
const SETBACKS = 3
/** Single episodes vary more, so it takes a steeper decline to tell from them. */
const MUCH_WORSE = 1.5

/**
 * Tells refusals that have nothing to do with the pace. A limit accepts as much however often the client slows down
 * for it. Refusals at random go on, and each time less gets through.
 */
export class Trend {
  private span = 0
  private accepted = 0
  private episodes = 0
  private last = Infinity
  private setbacks = 0
  private lastEpisode = Infinity
  private leaps = 0

  get isFutile(): boolean {
    return this.setbacks >= SETBACKS || this.leaps >= SETBACKS
  }

  /** So many requests were accepted in the time from the end of one episode to that of the next. */
  add(span: number, accepted: number): void {
    this.leaps = span / accepted > MUCH_WORSE * this.lastEpisode ? this.leaps + 1 : 0
    this.lastEpisode = span / accepted
    this.span += span
    this.accepted += accepted
    if (++this.episodes < EPISODES_PER_BLOCK) return
    const measure = this.span / this.accepted
    this.setbacks = Math.max(0, this.setbacks + (measure > WORSE * this.last ? 1 : -0.5))
    this.last = measure
    this.span = this.accepted = this.episodes = 0
  }
}
