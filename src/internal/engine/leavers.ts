import type { Host } from "../time/host.js"
import { isDue } from "../time/instant.js"

/** How many keys stay after their last call, and for how many milliseconds, so that `stats` has the store's last answer. */
const MOST = 128
const STAY = 1000

/**
 * The keys of a `Keyed` that have no calls and whose state is all in a store. They take up none of `maxKeys`. They go
 * on a later turn of the event loop, since whoever was just answered may be about to read them.
 */
export class Leavers<Entry> {
  private readonly host: Host
  private readonly excess: () => number
  private readonly evict: (entry: Entry) => void
  /** Since when, the oldest first. */
  private readonly entries = new Map<Entry, number>()
  private deferred = false

  /** `excess` gives the number of keys beyond `maxKeys`. `evict` removes the entry, unless it is still reporting. */
  constructor(host: Host, excess: () => number, evict: (entry: Entry) => void) {
    this.host = host
    this.excess = excess
    this.evict = evict
  }

  get size(): number {
    return this.entries.size
  }

  has(entry: Entry): boolean {
    return this.entries.has(entry)
  }

  add(entry: Entry, now: number): void {
    this.entries.delete(entry)
    this.entries.set(entry, now)
    this.trimSoon()
  }

  remove(entry: Entry): void {
    this.entries.delete(entry)
  }

  /** Evicts those that have stayed their time, and on request those that are too many. */
  trim(crowd: boolean): void {
    const now = this.host.now()
    for (const [entry, since] of this.entries) {
      if (!isDue(since + STAY, now) && !(crowd && (this.size > MOST || this.excess() > 0))) return
      this.evict(entry)
    }
  }

  private trimSoon(): void {
    if (this.deferred || (this.size <= MOST && this.excess() <= 0)) return
    this.deferred = true
    this.host.defer(() => {
      this.deferred = false
      this.trim(true)
    })
  }
}
