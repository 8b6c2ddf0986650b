import type { Gate, Keeper, Listener } from "../engine/state.js"
import type { Key } from "../model/options.js"
import { isSame, type Settings } from "../options/settings.js"
import { isDue } from "../platform/instant.js"
import type { Leaver, Stay } from "./leavers.js"
import type { KeyRecord } from "./record.js"

/** Milliseconds without a call after which a key's adaptive cap is forgotten, so that the key can go. */
const CAP_MEMORY = 300_000

/** What a key needs of its `Keyed`. */
interface Family {
  rested(live: LiveKey): void
  /** The gate that a key has now. One that has gone is made anew only for a debt. */
  reach(key: Key, owes: boolean): Gate | undefined
}

/** A key while it has a gate. */
export class LiveKey implements Keeper, Leaver<LiveKey> {
  stay: Stay<LiveKey> | undefined = undefined
  /** It is among the keys that may need their gates no longer. */
  resting = false
  readonly key: Key
  readonly record: KeyRecord<LiveKey>
  readonly gate: Gate
  readonly family: Family
  /** The listeners that came with the gate, and so do not keep it. */
  private readonly builtIn: number
  /** Passes events on to those who listen to every key. It does not keep the gate either. */
  private relay: Listener | undefined = undefined
  /** While the cap has moved: when it is forgotten, as of this many finished calls. */
  private capMemory: { readonly until: number; readonly finished: number } | undefined = undefined

  constructor(key: Key, record: KeyRecord<LiveKey>, gate: Gate, family: Family) {
    this.key = key
    this.record = record
    this.gate = gate
    this.family = family
    this.builtIn = gate.listeners?.length ?? 0
    gate.keeper = record.live = this
  }

  rested(): void {
    if (this.record.live !== this) return
    const { cap, finished, host, settings: { concurrency } } = this.gate
    if (typeof concurrency === "number" || cap === concurrency.initial) this.capMemory = undefined
    else if (this.capMemory?.finished !== finished) this.capMemory = { until: host.now() + CAP_MEMORY, finished }
    this.family.rested(this)
  }

  current(owes: boolean): Gate | undefined {
    return this.record.live === this ? this.gate : this.family.reach(this.key, owes)
  }

  /** Whether only a call or a control could make it equal a new key. */
  get isKept(): boolean {
    const { gate } = this
    const initial = this.record.settings as Settings
    return gate.hasCalls || gate.closed || gate.drain !== undefined || gate.paused !== initial.paused
      || !!gate.passedOver?.size
      || (gate.listeners?.length ?? 0) > this.builtIn + (this.relay ? 1 : 0)
      || (gate.settings !== initial && !isSame({ ...gate.settings, paused: initial.paused }, initial))
  }

  /** Whether its record can hold all that it has, unless it is kept. */
  get isPlain(): boolean {
    const { controller, rates, remote, rules } = this.gate
    return !remote && !controller && rules.length === rates.length
  }

  /** When it will equal a new key if left alone, but for its own rates, or `Infinity`. */
  freshAt(now: number): number {
    if (this.isKept) return Infinity
    const { gate } = this
    let at = Math.max(now, gate.heldUntil, gate.remote?.freshAt(now) ?? 0, this.capMemory?.until ?? 0)
    for (let i = gate.rates.length; i < gate.rules.length; i++) at = Math.max(at, gate.rules[i].freshAt(now))
    return at
  }

  /** Forgets a cap whose time is up, so that it makes no difference whether a sweep came first. */
  age(): void {
    const { capMemory, gate } = this
    if (capMemory?.finished !== gate.finished || !gate.idle || !isDue(capMemory.until, gate.host.now())) return
    this.capMemory = undefined
    gate.resetCap()
  }

  relayTo(listener: Listener | undefined): void {
    const { gate } = this
    if (this.relay) gate.unlisten(this.relay)
    else gate.active &&= !gate.idle
    this.relay = listener
    if (listener) gate.listen(listener)
  }
}
