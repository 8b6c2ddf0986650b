/** Judges the instants at which tasks began, with no tolerance. */

export type Algorithm = "token-bucket" | "sliding-window" | "spaced"

export interface Audit {
  /** Starts that broke the limit. */
  readonly over: number
  /** The time a perfect limiter needs for these starts, as a share of the time they took. */
  readonly used: number
}

type Auditor = (starts: ReadonlyArray<number>, limit: number, window: number) => Audit

const sum = (values: ReadonlyArray<number>) => values.reduce((total, next) => total + next, 0)

/** Starts that come less than `span` after the one `places` before them. */
const tooSoon = (starts: ReadonlyArray<number>, places: number, span: number) =>
  starts.filter((at, i) => i >= places && at - starts[i - places] < span).length

export const auditors: Readonly<Record<Algorithm, Auditor>> = {
  "token-bucket": (starts, limit, window) => {
    // A bucket that starts full, replayed: it must never go below empty.
    let tokens = limit
    const over = starts.filter((at, i) => {
      tokens = Math.min(limit, tokens + (at - starts[Math.max(0, i - 1)]) * limit / window) - 1
      return tokens < 0
    }).length
    return { over, used: (starts.length - limit) * window / limit / (starts.at(-1)! - starts[0]) }
  },
  "sliding-window": (starts, limit, window) => {
    // Each of the last starts is due a whole number of windows after the one that first took its place.
    const last = Array.from({ length: limit }, (_, i) => starts.length - limit + i)
    const ideal = sum(last.map((i) => Math.floor(i / limit) * window))
    return { over: tooSoon(starts, limit, window), used: ideal / sum(last.map((i) => starts[i] - starts[i % limit])) }
  },
  "spaced": (starts, limit, window) => ({
    over: tooSoon(starts, 1, window / limit),
    used: (starts.length - 1) * window / limit / (starts.at(-1)! - starts[0])
  })
}
