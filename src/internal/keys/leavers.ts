import { timersOf } from "../engine/tethers.js"
import type { Host } from "../platform/host.js"
import { isDue } from "../platform/instant.js"

/** How many keys stay after their last call, and for how many milliseconds, so that `stats` has the store's last answer. */
const MOST = 128
const STAY = 1000

/** A place among the leavers. They form a list, since a Map that keys pass through keeps rebuilding its table. */
export class Stay<Entry> {
  readonly entry: Entry
  readonly until: number
  older: Stay<Entry> | undefined
  newer: Stay<Entry> | undefined = undefined

  constructor(entry: Entry, until: number, older: Stay<Entry> | undefined) {
    this.entry = entry
    this.until = until
    this.older = older
  }
}

/** Something that can be among the leavers. */
export interface Leaver<Entry> {
  stay: Stay<Entry> | undefined
}

/**
 * The keys of a `Keyed` that have no calls and whose state is all in a store. They take up none of `maxKeys`. They go
 * on a later turn of the event loop, since whoever was just answered may be about to read them.
 */
export class Leavers<Entry extends Leaver<Entry>> {
  size = 0
  private readonly host: Host
  private readonly excess: () => number
  private readonly evict: (entry: Entry, now: number) => void
  private oldest: Stay<Entry> | undefined = undefined
  private newest: Stay<Entry> | undefined = undefined
  private deferred = false

  /** `excess` gives the number of keys beyond `maxKeys`. `evict` removes the entry, unless it is still reporting. */
  constructor(host: Host, excess: () => number, evict: (entry: Entry, now: number) => void) {
    this.host = host
    this.excess = excess
    this.evict = evict
  }

  add(entry: Entry, now: number): void {
    this.remove(entry)
    const older = this.newest
    const stay = this.newest = entry.stay = new Stay(entry, now + STAY, older)
    if (older) older.newer = stay
    else this.oldest = stay
    this.size++
    this.trimSoon()
  }

  remove(entry: Entry): void {
    const { stay } = entry
    if (stay === undefined) return
    const { newer, older } = stay
    if (older) older.newer = newer
    else this.oldest = newer
    if (newer) newer.older = older
    else this.newest = older
    // A stay that has reached the old generation would hold all later ones from the young one's collector.
    entry.stay = stay.older = stay.newer = undefined
    this.size--
  }

  /** Evicts those that have stayed their time, and on request those that are too many. */
  trim(crowd: boolean): void {
    const now = this.host.now()
    for (let stay = this.oldest; stay !== undefined;) {
      const { entry, newer, until } = stay
      if (!isDue(until, now) && !(crowd && (this.size > MOST || this.excess() > 0))) return
      this.evict(entry, now)
      stay = newer
    }
  }

  private trimSoon(): void {
    if (this.deferred || (this.size <= MOST && this.excess() <= 0)) return
    this.deferred = true
    timersOf(this.host).defer(() => {
      this.deferred = false
      this.trim(true)
    })
  }
}
