import * as Predicate from "effect/Predicate"
import type { Key } from "../model/options.js"
import { asInvalidCall, closed, invalidOptions, queueFull } from "../options/errors.js"
import * as S from "../options/fields.js"
import { applyChanges, decodeUpdate, defaultSettings, optionFields, type Settings } from "../options/settings.js"
import type { Host } from "../time/host.js"
import { isDue } from "../time/instant.js"
import { batch } from "./admission.js"
import { callOut, mark } from "./agenda.js"
import { closeGate } from "./control.js"
import { isSpared, spare } from "./eviction.js"
import { Handle } from "./handle.js"
import { Leavers } from "./leavers.js"
import { Heap, type HeapItem } from "./queue/heap.js"
import { callsAt, Gate, type Route } from "./state.js"

/** Marks a `Keyed`. */
export const KeyedTypeId = "~effect-limits/Keyed"

/** A limiter per key, made on first use and forgotten once it equals a new one. */
export interface Keyed<in K extends Key = string> {
  readonly [KeyedTypeId]: (key: K) => void
}

const perKeyRecord = S.mapOf(decodeUpdate)

/** The fields of a `Keyed`'s options. */
export const keyedFields = {
  ...optionFields,
  maxKeys: S.count(1),
  perKey: (input: unknown, path: string): ((key: Key) => unknown) | ReturnType<typeof perKeyRecord> =>
    typeof input === "function" ? input as (key: Key) => unknown : perKeyRecord(input, path)
}

/** The schema of a `Keyed`'s options. */
export const decodeKeyed = S.struct(keyedFields)

/** A function stands for `{ perKey }`. */
export const expandKeyed = (options: unknown): unknown => typeof options === "function" ? { perKey: options } : options

/** Milliseconds without a call after which a key's adaptive cap is forgotten, so that the key can go. */
const CAP_MEMORY = 300_000

/** Makes the gate of a key. */
export type MakeGate = (settings: Settings, host: Host, key: string) => Gate

/** One key's gate, and when it will equal a new one if left alone. */
class Entry implements HeapItem {
  heapIndex = -1
  freshAt = 0
  /** While the cap has moved: when it is forgotten, as of this many finished calls. */
  private capMemory: { readonly until: number; readonly finished: number } | undefined = undefined
  readonly key: Key
  readonly gate: Gate
  private readonly initial: Settings
  private readonly resting: Heap<Entry>
  private readonly leavers: Leavers<Entry>

  constructor(key: Key, gate: Gate, resting: Heap<Entry>, leavers: Leavers<Entry>) {
    this.key = key
    this.gate = gate
    this.initial = gate.settings
    this.resting = resting
    this.leavers = leavers
  }

  /** Lists the entry for eviction, unless only a call or a control could make it equal a new one. */
  rested(): void {
    if (this.relist()) this.leavers.add(this, this.gate.host.now())
    else if (this.gate.remote) this.leavers.remove(this)
  }

  /** Gives its place among the resting keys. True: it needs none, since a store has all its state. */
  relist(): boolean {
    const { gate, initial } = this
    const { concurrency, name } = initial
    const differs = gate.hasCalls || gate.closed || gate.settings !== initial || gate.paused !== initial.paused
      || gate.passedOver?.size
      || (gate.listeners?.size ?? 0) > (name === undefined ? 0 : 1)
    if (differs) {
      this.resting.remove(this)
      return false
    }
    const now = gate.host.now()
    if (typeof concurrency === "number" || gate.cap === concurrency.initial) this.capMemory = undefined
    else if (this.capMemory?.finished !== gate.finished) {
      this.capMemory = { until: now + CAP_MEMORY, finished: gate.finished }
    }
    // The store keeps the rates of a shared key.
    this.freshAt = (gate.remote ? gate.rules.slice(gate.rates.length) : gate.rules).reduce(
      (at, rule) => Math.max(at, rule.freshAt(now)),
      Math.max(now, gate.heldUntil, gate.remote?.freshAt(now) ?? 0, this.capMemory?.until ?? 0)
    )
    const leaves = gate.remote !== undefined && isDue(this.freshAt, now)
    if (this.freshAt < Infinity && !leaves && gate.idle) this.resting.place(this)
    else this.resting.remove(this)
    return leaves
  }

  /** Forgets a cap whose time is up, so that it makes no difference whether a sweep came first. */
  age(): void {
    const { capMemory, gate } = this
    if (capMemory?.finished !== gate.finished || !gate.idle || !isDue(capMemory.until, gate.host.now())) return
    this.capMemory = undefined
    gate.resetCap()
  }
}

/** What a `Keyed` is inside. */
export class Registry implements Keyed<Key> {
  readonly host: Host
  private readonly defaults: Settings
  private readonly settingsOf: (key: Key) => Settings
  private readonly maxKeys: number
  private readonly entries = new Map<string, Entry>()
  /** Idle keys, by when they can go. Using the registry sweeps it, so it needs no timer. */
  private readonly resting = new Heap<Entry>((a, b) => a.freshAt < b.freshAt)
  private readonly leavers: Leavers<Entry>
  private readonly makeGate: MakeGate
  private closed = false

  constructor(
    { maxKeys = Infinity, perKey, ...changes }: S.Decoded<typeof keyedFields>,
    host: Host,
    makeGate: MakeGate
  ) {
    const defaults = this.defaults = applyChanges(changes)
    this.host = host
    this.makeGate = makeGate
    this.maxKeys = maxKeys
    this.leavers = new Leavers(host, () => this.entries.size - maxKeys, (entry) => this.dismiss(entry))
    if (typeof perKey === "function") {
      this.settingsOf = (key) => {
        const options = perKey(key)
        return options === undefined ? defaults : applyChanges(decodeUpdate(options, "perKey()"), defaults)
      }
    } else {
      const known = new Map([...perKey ?? []].map(([key, options]) => [key, applyChanges(options, defaults)]))
      this.settingsOf = (key) => known.get(String(key)) ?? defaults
    }
  }

  get [KeyedTypeId](): (key: Key) => void {
    return KeyedTypeId as never
  }

  /** The keys that hold state. */
  keys(): Array<string> {
    this.sweep()
    this.leavers.trim(false)
    return [...this.entries.keys()]
  }

  get size(): number {
    this.sweep()
    this.leavers.trim(false)
    return this.entries.size
  }

  get(key: Key): Handle {
    return new KeyHandle(this, key)
  }

  /** Refuses every waiter and every later call. Gives the gates, on which calls may still be running. */
  close(): Array<Gate> {
    const gates = [...this.entries.values()].map((entry) => entry.gate)
    this.closed = true
    this.resting.items.length = 0
    // A key stays until its calls end, so that `idle` and `stats` still find them.
    for (const [name, { gate }] of this.entries) {
      gate.keeper = { rested: () => void (gate.idle && this.entries.delete(name)) }
    }
    batch(() => gates.forEach((gate) => closeGate(gate, () => callsAt(gate))))
    return gates
  }

  /** A key's gate. A "call" is bound by `maxKeys`; a "control" must not be lost; a "read" leaves no trace. */
  gateOf(key: Key, purpose: "call" | "control" | "read"): Gate {
    const name = String(key)
    const known = this.entries.get(name)
    if (known === undefined) return this.newGate(key, name, purpose)
    known.age()
    if (purpose === "call" && this.leavers.has(known)) {
      if (this.entries.size > this.maxKeys && this.isFull()) throw queueFull("maxKeys", this.maxKeys)
      this.leavers.remove(known)
      // A call that is refused never makes the gate busy, so the key is looked at in any case.
      mark(known.gate)
    }
    if (this.resting.items.length > 1 && this.resting.peek() !== known) this.sweep(known)
    spare(known)
    return known.gate
  }

  private newGate(key: Key, name: string, purpose: "call" | "control" | "read"): Gate {
    if (purpose === "call" && this.closed) throw closed()
    if (!Predicate.isString(key) && !Number.isFinite(key)) throw invalidOptions("key", key, "text or a number")
    if (this.closed) return Object.assign(new Gate(defaultSettings, this.host), { closed: true })
    const isFull = (): boolean => purpose === "call" && this.isFull()
    if (isFull()) throw queueFull("maxKeys", this.maxKeys)
    const settings = this.settingsOf(key)
    // That was the user's code, which may have used or closed this very registry.
    if (this.closed || this.entries.has(name) || (this.entries.size >= this.maxKeys && isFull())) {
      return this.gateOf(key, purpose)
    }
    // A shared key has state elsewhere, and needs a lasting gate to fetch it into.
    if (purpose === "read" && !settings.store) return new Gate(settings, this.host)
    if (purpose !== "call") this.sweep()
    const entry = new Entry(key, this.makeGate(settings, this.host, name), this.resting, this.leavers)
    entry.gate.keeper = entry
    this.entries.set(name, entry)
    // Listed from the start, since a call that is refused never makes the gate busy.
    if (!settings.store) this.resting.place(entry)
    else if (purpose === "call") mark(entry.gate)
    else entry.rested()
    spare(entry)
    return entry.gate
  }

  private isFull(): boolean {
    this.sweep()
    return this.entries.size - this.leavers.size >= this.maxKeys
  }

  /** Evicts a shared key, unless a control has given it state of its own since it was listed. */
  private dismiss(entry: Entry): void {
    if (!this.closed && !entry.gate.idle && !entry.gate.hasCalls) return
    const leaves = !this.closed && entry.relist()
    this.leavers.remove(entry)
    if (leaves) this.evict(entry)
  }

  private sweep(keep?: Entry): void {
    if (this.resting.peek() === undefined) return
    const now = this.host.now()
    const kept: Array<Entry> = []
    for (let entry = this.resting.peek(); entry && isDue(entry.freshAt, now); entry = this.resting.peek()) {
      // The key may have been used since it was listed.
      entry.rested()
      if (entry.heapIndex < 0 || !isDue(entry.freshAt, now) && !isDue(entry.freshAt, this.host.now())) continue
      this.resting.remove(entry)
      if (entry === keep || isSpared(entry)) kept.push(entry)
      else this.evict(entry)
    }
    for (const entry of kept) this.resting.place(entry)
  }

  private evict({ gate, key }: Entry): void {
    this.entries.delete(String(key))
    gate.keeper = undefined
    // A call that has ended may still settle an overrun, which must reach the key's next gate.
    gate.rates.forEach((rule, index) => rule.successor = () => callOut(() => this.gateOf(key, "control")).rates[index])
  }
}

/** The limiter of one key. It finds its gate anew on each use, so it stays valid after eviction. */
class KeyHandle extends Handle {
  private readonly registry: Registry
  private readonly key: Key

  constructor(registry: Registry, key: Key) {
    super(registry.host)
    this.registry = registry
    this.key = key
  }

  routes(): ReadonlyArray<Route> {
    try {
      return this.registry.gateOf(this.key, "call").routes
    } catch (error) {
      throw asInvalidCall(error)
    }
  }

  gate(): Gate {
    return this.registry.gateOf(this.key, "control")
  }

  override peek(): Gate {
    return this.registry.gateOf(this.key, "read")
  }
}

/** Whether a value is a `Keyed` of the Effect API. */
export const isKeyed = (value: unknown): value is Keyed<never> => Predicate.hasProperty(value, KeyedTypeId)

/** The inside of a `Keyed`. Throws `InvalidOptions` for anything else. */
export const registryOf = (keyed: Keyed<never>): Registry => {
  if (keyed instanceof Registry) return keyed
  throw invalidOptions("keyed", keyed, "a Keyed")
}
