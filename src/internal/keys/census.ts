import type { Drain } from "../engine/drain.js"
import type { Census } from "../engine/state.js"
import type { KeyActivity } from "../model/observation.js"
import type { Host } from "../platform/host.js"

/** Milliseconds for which a period's counts grow. `top` adds up this period and the last. */
const PERIOD = 60_000

/** The most keys that a period counts. */
const MOST = 2048

interface Counts {
  calls: number
  refusals: number
  /** Its calls, less what has been taken from all keys to make room. */
  weight: number
}

/** The calls of a `Keyed`: sums over all its keys, and counts for the busiest. Both outlast a key's eviction. */
export class KeyCensus implements Census {
  waiting = 0
  started = 0
  finished = 0
  failed = 0
  refused = 0
  cancelled = 0
  drain: Drain | undefined = undefined
  private readonly host: Host
  private recent = new Map<string, Counts>()
  private older: ReadonlyMap<string, Counts> | undefined = undefined
  private periodEnd = -Infinity

  constructor(host: Host) {
    this.host = host
  }

  noteCall(key: string): void {
    const counts = this.countsOf(key)
    counts.calls++
    counts.weight++
  }

  noteRefusal(key: string): void {
    const counts = this.countsOf(key)
    // The call itself may have come in an earlier period.
    counts.weight ||= 1
    counts.refusals++
  }

  top(count: number): Array<KeyActivity> {
    this.age()
    const { older, recent } = this
    const keys = [...new Set([...older?.keys() ?? [], ...recent.keys()])].map((key) => {
      const sum = (field: keyof Counts): number => (older?.get(key)?.[field] ?? 0) + (recent.get(key)?.[field] ?? 0)
      return { key, calls: Math.max(sum("calls"), sum("refusals")), refusals: sum("refusals") }
    })
    return keys.sort((a, b) => b.calls - a.calls || b.refusals - a.refusals).slice(0, count)
  }

  private countsOf(key: string): Counts {
    this.age()
    let counts = this.recent.get(key)
    if (counts !== undefined) return counts
    if (this.recent.size >= MOST) this.thin()
    this.recent.set(key, counts = { calls: 0, refusals: 0, weight: 0 })
    return counts
  }

  private age(): void {
    const now = this.host.now()
    if (now < this.periodEnd) return
    const follows = now < this.periodEnd + PERIOD
    this.older = follows ? this.recent : undefined
    this.recent = new Map()
    this.periodEnd = (follows ? this.periodEnd : now) + PERIOD
  }

  /**
   * Takes the same weight from every key until half have none left, as Misra and Gries do. Each unit taken costs over half
   * of `MOST` calls, so a key with more than two in `MOST` of a period's calls is never lost.
   */
  private thin(): void {
    const { recent } = this
    while (recent.size > MOST / 2) {
      let least = Infinity
      for (const { weight } of recent.values()) least = Math.min(least, weight)
      recent.forEach((counts, key) => (counts.weight -= least) === 0 && recent.delete(key))
    }
  }
}
