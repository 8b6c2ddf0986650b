import { decisionTime } from "../engine/admission.js"
import { inMidStep } from "../engine/agenda.js"
import { isSpared } from "../engine/eviction.js"
import { Heap } from "../engine/queue/heap.js"
import type { Gate } from "../engine/state.js"
import { freshAtOf, type Spent, spentAt } from "../inspect/snapshot.js"
import type { Host } from "../platform/host.js"
import { isDue, timeUntil } from "../platform/instant.js"
import { Leavers } from "./leavers.js"
import type { LiveKey } from "./liveKey.js"
import type { KeyRecord } from "./record.js"

/** The most keys that one use looks at for eviction. It is more than one use can add. */
const SWEPT = 8

/** The most keys that `roomIn` counts off, when controls or a snapshot have added many beyond `maxKeys`. */
const COUNTED_OFF = 128

/** Milliseconds by which the wall clock must move against the other to count as a step. */
const STEP = 50

/** An old Map's outgrown tables hold every key that passes through it until a full collection, so it is replaced. */
const RENEWED_AFTER = 1024

type Stored = KeyRecord<LiveKey>

/**
 * The keys that hold state. Each is in `records`, and if time alone can make it equal a new one, also in `due`, or
 * among the `leavers` if a store has its state. There is no timer: using the table tidies it.
 */
export class KeyTable {
  records: Map<string, Stored> = new Map()
  /** The gates of evicted keys that are telling their store of a late settlement. */
  readonly reporting: Set<Gate> = new Set()
  readonly leavers: Leavers<LiveKey>
  /** Nothing is evicted any more, so that a last snapshot has every key. */
  closed = false
  private readonly due = new Heap<Stored>((a, b) => a.dueAt < b.dueAt)
  /** The keys last looked up or found idle. They give up their gates when another key is used. */
  private readonly resting: Array<LiveKey> = []
  private readonly host: Host
  private readonly maxKeys: number
  /** The wall clock less the monotonic one, as the times in `due` assume it. */
  private epoch: number
  /** Shared keys that have left since `records` was made. */
  private dismissed = 0

  constructor(host: Host, maxKeys: number) {
    this.host = host
    this.maxKeys = maxKeys
    this.epoch = host.wall() - host.now()
    this.leavers = new Leavers(host, () => this.records.size - maxKeys, (live, now) => this.dismiss(live, now))
  }

  /** The keys that count towards `maxKeys`. */
  private get counted(): number {
    return this.records.size - this.leavers.size
  }

  spent(record: Stored): Spent {
    return record.live ? spentAt(record.live.gate) : record.spent(this.host)
  }

  /** Lists a key for eviction. A later time than the one it has is found when that has come. */
  list(record: Stored, at: number): void {
    if (at === Infinity || (record.heapIndex >= 0 && record.dueAt <= at)) return
    record.dueAt = at
    this.due.place(record)
  }

  /** A key has been looked up, or found idle. */
  rest(live: LiveKey): void {
    if (live.gate.remote) return this.restShared(live)
    this.release(live)
    this.enlist(live)
  }

  /** A use of this key, or of one that has no record. It may evict the key itself, unless that has a gate. */
  use(record: Stored | undefined): void {
    this.release(record?.live)
    const { items } = this.due
    // With no other key listed, the clock need not be read.
    const isAlone = items.length === 1 && items[0] === record && record.live !== undefined
    if (items.length === 0 || isAlone || this.closed || inMidStep()) return
    const now = this.host.now()
    if (record && !record.live && isDue(record.dueAt, now)) this.review(record, now)
    for (let i = 0; i < SWEPT && this.sweepOne(now, record?.live); i++);
  }

  /** Evicts every key that equals a new one, or as many as it takes to leave fewer than `room`. */
  sweep(room = 0): void {
    if (this.closed || inMidStep()) return
    this.release(undefined)
    const now = this.host.now()
    const epoch = this.host.wall() - now
    // A calendar's window ends by the wall clock, which also counts a machine's sleep.
    if (epoch > this.epoch + STEP) { for (const record of this.due.items) record.dueAt -= epoch - this.epoch }
    if (Math.abs(epoch - this.epoch) > STEP) this.epoch = epoch
    while (this.counted >= room && this.sweepOne(now, undefined));
  }

  isFull(): boolean {
    if (this.counted >= this.maxKeys) this.sweep(this.maxKeys)
    return this.counted >= this.maxKeys
  }

  /** Milliseconds until enough idle keys have gone for a new one, if nobody uses them meanwhile. 0 if unknown. */
  roomIn(): number {
    if (!this.isFull() || this.closed || inMidStep()) return 0
    const now = this.host.now()
    const needed = Math.min(this.counted - this.maxKeys + 1, COUNTED_OFF)
    const first: Array<Stored> = []
    for (let record; first.length < needed && (record = this.due.peek());) {
      // A listed time is only a lower bound: the key may have been used or held since.
      const at = this.freshAt(record, now)
      this.due.remove(record)
      if (isDue(at, Math.max(now, record.dueAt))) first.push(record)
      else this.list(record, at)
    }
    for (const record of first) this.due.place(record)
    return first.length < needed ? 0 : timeUntil(first[needed - 1].dueAt, now)
  }

  private enlist(live: LiveKey): void {
    if (!live.resting) this.resting.push(live)
    live.resting = true
  }

  /** The caller is about to use the gate of `keep`. */
  private release(keep: LiveKey | undefined): void {
    const { resting } = this
    if (this.closed || inMidStep()) return
    let kept = 0
    for (const live of resting) {
      if (live === keep || isSpared(live)) resting[kept++] = live
      else this.putAway(live)
    }
    while (resting.length > kept) resting.pop()
  }

  /** Lists an idle key, and drops its gate if its record can stand for it. One in use comes back when it is idle. */
  private putAway(live: LiveKey): void {
    const { gate, record } = live
    live.resting = false
    if (record.live !== live || gate.marked || live.isKept) return
    this.list(record, this.freshAt(record, decisionTime(gate.routes[0].gates)))
    if (!live.isPlain) return
    record.keep(spentAt(gate).rates, gate.started, gate)
    record.live = undefined
  }

  private freshAt(record: Stored, now: number): number {
    const { live } = record
    // The store keeps the rates of a shared key.
    if (live?.gate.remote) return live.freshAt(now)
    return Math.max(live?.freshAt(now) ?? now, freshAtOf(this.spent(record), now))
  }

  /** Gives whether a key was due. */
  private sweepOne(now: number, keep: LiveKey | undefined): boolean {
    const record = this.due.peek()
    if (record === undefined || !isDue(record.dueAt, now)) return false
    const { live } = record
    if (live === undefined || !(live === keep || isSpared(live) || live.gate.marked)) this.review(record, now)
    else {
      this.due.remove(record)
      if (!live.gate.remote) this.enlist(live)
    }
    return true
  }

  /** Evicts a key if it equals a new one, and else lists it anew. */
  private review(record: Stored, now: number): void {
    const { live } = record
    this.due.remove(record)
    const at = this.freshAt(record, now)
    if (!isDue(at, now)) this.list(record, at)
    else if (live?.gate.remote) this.leavers.add(live, now)
    else {
      this.records.delete(record.name)
      record.live = undefined
    }
  }

  private restShared(live: LiveKey): void {
    if (this.closed) return
    const now = this.host.now()
    const at = live.freshAt(now)
    if (isDue(at, now)) return this.leavers.add(live, now)
    this.leavers.remove(live)
    if (live.gate.idle) this.list(live.record, at)
  }

  /** Evicts a shared key, unless a control has given it state of its own since it was listed. */
  private dismiss(live: LiveKey, now: number): void {
    const { gate, record } = live
    if (!this.closed && !gate.idle && !gate.hasCalls) return
    this.leavers.remove(live)
    if (this.closed) return
    const at = live.freshAt(now)
    if (!isDue(at, now)) return this.list(record, at)
    this.due.remove(record)
    this.records.delete(record.name)
    gate.keeper = record.live = undefined
    gate.remote!.evicted(this.reporting)
    if (++this.dismissed < this.records.size + RENEWED_AFTER) return
    this.records = new Map(this.records)
    this.dismissed = 0
  }
}
