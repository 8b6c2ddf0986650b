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
  /** One in so many calls of keys that are not being counted makes its key so. It is 1 until a period has too many keys. */
  private sampling = 1
  /** Draws those calls, in the same way on each run. */
  private dice = 1

  constructor(host: Host) {
    this.host = host
  }

  noteCall(key: string, now: number = this.host.now()): void {
    this.age(now)
    const counts = this.recent.get(key)
    if (counts !== undefined) counts.calls++
    else if (this.draw() * this.sampling < 1) {
      if (this.recent.size >= MOST) this.thin()
      this.recent.set(key, { calls: 1, refusals: 0 })
    }
  }

  noteRefusal(key: string): void {
    const counts = this.recent.get(key) ?? this.older?.get(key)
    if (counts !== undefined) counts.refusals++
  }

  top(count: number): Array<KeyActivity> {
    this.age(this.host.now())
    const { older, recent } = this
    const keys = [...new Set([...older?.keys() ?? [], ...recent.keys()])].map((key) => {
      const sum = (field: keyof Counts): number => (older?.get(key)?.[field] ?? 0) + (recent.get(key)?.[field] ?? 0)
      return { key, calls: sum("calls"), refusals: Math.min(sum("calls"), sum("refusals")) }
    })
    return keys.sort((a, b) => b.calls - a.calls || b.refusals - a.refusals).slice(0, count)
  }

  private age(now: number): void {
    if (now < this.periodEnd) return
    const follows = now < this.periodEnd + PERIOD
    this.older = follows ? this.recent : undefined
    this.recent = new Map()
    this.sampling = 1
    this.periodEnd = (follows ? this.periodEnd : now) + PERIOD
  }

  /** From 0 up to 1. */
  private draw(): number {
    this.dice = Math.imul(this.dice, 1_664_525) + 1_013_904_223 | 0
    return (this.dice >>> 0) / 2 ** 32
  }

  /** Keeps the busier half. A busy key is soon drawn and then counted in full, while most rare ones never cost an entry. */
  private thin(): void {
    this.recent = new Map([...this.recent].reverse().sort(([, a], [, b]) => b.calls - a.calls).slice(0, MOST / 2))
    this.sampling *= 2
  }
}
