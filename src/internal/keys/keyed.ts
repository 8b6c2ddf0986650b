import * as Predicate from "effect/Predicate"
import { LimiterError } from "../../LimiterError.js"
import { batch } from "../engine/admission.js"
import { callOut, mark } from "../engine/agenda.js"
import { gateless } from "../engine/blame.js"
import { drainOf } from "../engine/closing.js"
import { closeGate, renew } from "../engine/control.js"
import { Drain } from "../engine/drain.js"
import { spare } from "../engine/eviction.js"
import { Handle } from "../engine/handle.js"
import { callsAt, Gate, type Listener, type Route } from "../engine/state.js"
import type { Tally } from "../engine/tally.js"
import { timersOf } from "../engine/tethers.js"
import { eventOf, syncStores } from "../inspect/observe.js"
import { carriedOver, freshAtOf, keptByStore, readSnapshot, toSnapshot } from "../inspect/snapshot.js"
import type { KeyActivity, KeyedEvent, KeyedStats } from "../model/observation.js"
import type { Key } from "../model/options.js"
import type { Snapshot } from "../model/snapshot.js"
import type { Store } from "../model/store.js"
import { asInvalidCall, closed, invalidOptions, labelFor, queueFull, thisCopy } from "../options/errors.js"
import * as S from "../options/fields.js"
import { type Changes, defaultSettings, type Settings } from "../options/settings.js"
import type { Host } from "../platform/host.js"
import { isDue } from "../platform/instant.js"
import type { Rate } from "../rates/rate.js"
import { KeyCensus } from "./census.js"
import { KeyTallies } from "./keyTallies.js"
import { LiveKey } from "./liveKey.js"
import { type keyedFields, Plans } from "./options.js"
import { KeyRecord } from "./record.js"
import { Rest } from "./rest.js"
import { KeyTable } from "./table.js"

export { decodeKeyed, expandKeyed, keyedFields } from "./options.js"

/** Marks a `Keyed`. */
export const KeyedTypeId = "~effect-limits/Keyed"

/** A limiter per key, made on first use and forgotten once it equals a new one. */
export interface Keyed<in K extends Key = string> {
  readonly [KeyedTypeId]: (key: K) => void
}

/** Makes the gate of a key. */
export type MakeGate = (settings: Settings, host: Host, key: string, rates?: ReadonlyArray<Rate>) => Gate

/** A "call" is bound by `maxKeys`; a "control" must not be lost; a "read" makes no key. */
type Purpose = "call" | "control" | "read"

/** Hears the events of every key, inside the engine's step, and then that the `Keyed` has closed. */
interface Observer {
  hear(event: KeyedEvent): void
  end(): void
}

const checkKey = (key: Key): void => {
  if (!Predicate.isString(key) && !Number.isFinite(key)) throw invalidOptions("key", key, "text or a number")
}

/** What a `Keyed` is inside. */
export class Registry implements Keyed<Key> {
  readonly host: Host
  readonly plans: Plans
  readonly census: KeyCensus
  readonly rest: Rest
  /** Made when a call first needs one. */
  tallies: KeyTallies | undefined = undefined
  private readonly maxKeys: number
  private readonly table: KeyTable
  private readonly observers = new Set<Observer>()
  private readonly makeGate: MakeGate

  /** Throws `InvalidOptions`. */
  constructor(
    { maxKeys = Infinity, perKey, restore, ...changes }: S.Decoded<typeof keyedFields>,
    host: Host,
    makeGate: MakeGate
  ) {
    if (restore && changes.store) throw keptByStore("restore")
    const plans = this.plans = new Plans(changes, perKey, host)
    const table = this.table = new KeyTable(host, maxKeys)
    this.census = new KeyCensus(host)
    this.rest = new Rest(host, this.census, table)
    this.host = host
    this.makeGate = makeGate
    this.maxKeys = maxKeys
    if (!restore) return
    const now = host.now()
    readSnapshot(restore, host, plans.defaults.rate, (stored, name, rate) => {
      const record = new KeyRecord<LiveKey>(name, plans.areKnown ? plans.of(name) : { rate })
      const spent = carriedOver(stored, record.settings.rate, host, now)
      const freshAt = freshAtOf(spent, now)
      if (isDue(freshAt, now)) return
      record.keep(spent.rates, 0, { cancelled: 0, failed: 0, heldUntil: spent.heldUntil, refused: 0 })
      table.records.set(name, record)
      table.list(record, freshAt)
    })
  }

  get [KeyedTypeId](): (key: Key) => void {
    return KeyedTypeId as never
  }

  get copy(): object {
    return thisCopy
  }

  get defaults(): Settings {
    return this.plans.defaults
  }

  get closed(): boolean {
    return this.table.closed
  }

  /** The keys that hold state. Once it is closed, those whose calls have yet to end. */
  keys(): Array<string> {
    const records = [...this.swept().values()]
    return (this.closed ? records.filter(({ live }) => live?.gate.idle === false) : records).map(({ name }) => name)
  }

  get size(): number {
    return this.closed ? this.keys().length : this.swept().size
  }

  stats(): KeyedStats {
    const { cancelled, failed, finished, refused, started, waiting } = this.census
    return {
      keys: this.size,
      running: started - finished,
      waiting,
      totals: { started, finished, failed, refused, cancelled }
    }
  }

  /** Throws `InvalidOptions`. */
  top(count: unknown = 10): Array<KeyActivity> {
    return this.census.top(S.count(0)(count, "count"))
  }

  /** Makes a key like a new one, and calls back when its store has heard, or with why it has not. Throws `InvalidOptions`. */
  delete(key: Key, done: (failure?: LimiterError) => void): void {
    checkKey(key)
    if (this.closed) return done(closed())
    if (!this.defaults.store && !this.table.records.has(String(key))) return done()
    const settings = this.plans.of(key)
    renew(this.get(key), settings, (gate) => {
      this.table.records.get(gate.key!)!.settings = settings
      syncStores([gate], () => done(gate.remote?.failure))
    })
  }

  get(key: Key): Handle {
    return new KeyHandle(this, key)
  }

  /** Milliseconds until `maxKeys` lets a new key in. 0 if it does now, or if that depends on a call's end. */
  roomIn(): number {
    return this.table.roomIn()
  }

  /** Throws `InvalidOptions` if the keys are in a store. */
  snapshot(): Snapshot {
    if (this.defaults.store) throw keptByStore("snapshot")
    return toSnapshot("keyed", this.swept(), (record) => this.table.spent(record), this.host)
  }

  /** Listens to every key, and keeps none from eviction. Gives the function that stops it. */
  listen(hear: Observer["hear"], end: Observer["end"]): () => void {
    const observer = { hear, end }
    const retune = (): void => this.table.records.forEach(({ live }) => live && this.connect(live))
    if (this.observers.add(observer).size === 1) retune()
    return () => void (this.observers.delete(observer) && this.observers.size === 0 && retune())
  }

  /** Refuses new calls, drains if it is to, closes, and then calls back. Throws `InvalidOptions`. */
  close(options: unknown, done: () => void): void {
    const millis = drainOf(options, this.defaults.drain, this.host)
    const drain = this.census.drain ??= new Drain(timersOf(this.host), () => this.shut())
    drain.endWithin(millis, (callback) => this.rest.whenIdle(callback), done)
  }

  get stores(): Array<Store> {
    return this.defaults.store ? [this.defaults.store] : []
  }

  /** Has the refusal of a key that got no gate counted and told like any other. */
  own(error: unknown, key: Key): unknown {
    if (!(error instanceof LimiterError)) return error
    gateless.set(error, () => {
      const gate = this.makeGate({ ...defaultSettings, name: this.defaults.name }, this.host, String(key))
      gate.census = this.census
      this.census.noteCall(gate.key!)
      if (this.observers.size > 0 && !this.closed) gate.listen(this.relayFrom(gate))
      const { _tag } = error.reason
      return { gate, limit: _tag === "QueueFull" ? "maxKeys" : _tag === "Closed" ? "closed" : "call" }
    })
    return error
  }

  private shut(): void {
    const { observers, table } = this
    const tells = observers.size > 0
    if (tells) table.sweep()
    table.closed = true
    batch(() => {
      for (const gate of table.reporting) closeGate(gate, () => callsAt(gate))
      for (const { live, name } of table.records.values()) {
        if (live) closeGate(live.gate, () => callsAt(live.gate))
        else if (tells) this.tell({ _tag: "Closed", time: this.host.wall(), key: name })
      }
      for (const observer of observers) observer.end()
    })
  }

  /** A key's gate. */
  gateOf(key: Key, purpose: Purpose): Gate {
    const { table } = this
    const name = String(key)
    let record = table.records.get(name)
    const live = record?.live
    if (live === undefined) {
      // A read shows the totals of a key that is about to go.
      table.use(purpose === "read" ? undefined : record)
      // One that is not listed has just been evicted, or will never equal a new key.
      if (record && record.heapIndex < 0) record = table.records.get(name)
      return this.open(key, name, record, purpose)
    }
    live.age()
    if (purpose === "call" && live.stay !== undefined) {
      if (table.records.size > this.maxKeys && table.isFull()) throw queueFull("maxKeys", this.maxKeys)
      table.leavers.remove(live)
      // A call that is refused never makes the gate busy, so the key is looked at in any case.
      mark(live.gate)
    }
    spare(live)
    table.use(record)
    return live.gate
  }

  rested(live: LiveKey): void {
    this.table.rest(live)
    this.rest.check()
  }

  reach(key: Key, owes: boolean): Gate | undefined {
    if (!owes && !this.table.records.has(String(key))) return undefined
    const gate = callOut(() => this.gateOf(key, "control"))
    mark(gate)
    return gate
  }

  /** Makes a gate for a key that has none. */
  private open(key: Key, name: string, known: KeyRecord<LiveKey> | undefined, purpose: Purpose): Gate {
    const { host, table } = this
    const settings = this.settingsFor(key, name, known, purpose)
    if (settings === undefined) return this.gateOf(key, purpose)
    const stored = known?.spent(host)
    const spent = stored && known!.settings !== settings ? carriedOver(stored, settings.rate, host, host.now()) : stored
    // A shared key has state elsewhere, and needs a lasting gate to fetch it into.
    if (table.closed || (!known && purpose === "read" && !settings.store)) {
      const gate = new Gate(settings, host, name, spent?.rates)
      known?.resume(gate)
      return Object.assign(gate, { closed: table.closed, census: this.census })
    }
    const gate = this.makeGate(settings, host, name, spent?.rates)
    gate.census = this.census
    const record = known ?? new KeyRecord(name, settings)
    if (!known) table.records.set(name, record)
    record.settings = settings
    record.resume(gate)
    const live = new LiveKey(key, record, gate, this)
    if (this.observers.size > 0) this.connect(live)
    spare(live)
    // A call that is refused never makes the gate busy, so the key is looked at in any case.
    if (settings.store && purpose === "call") mark(gate)
    else table.rest(live)
    return gate
  }

  /** Throws if the key may have no gate. Undefined if the user's `perKey` has changed what is known of it. */
  private settingsFor(
    key: Key,
    name: string,
    known: KeyRecord<LiveKey> | undefined,
    purpose: Purpose
  ): Settings | undefined {
    const { plans, table } = this
    const wasClosed = table.closed
    if (purpose === "call" && wasClosed) throw closed()
    if (known && "queue" in known.settings) return known.settings
    checkKey(key)
    if (!known && wasClosed) return defaultSettings
    const bound = !known && purpose === "call"
    if (bound && table.isFull()) throw queueFull("maxKeys", this.maxKeys)
    const settings = plans.of(key)
    const isStale = !plans.areKnown
      && (table.closed !== wasClosed || table.records.get(name) !== known || known?.live || (bound && table.isFull()))
    return isStale ? undefined : settings
  }

  private swept(): ReadonlyMap<string, KeyRecord<LiveKey>> {
    this.table.sweep()
    this.table.leavers.trim(false)
    return this.table.records
  }

  private connect(live: LiveKey): void {
    live.relayTo(this.observers.size > 0 ? this.relayFrom(live.gate) : undefined)
  }

  private relayFrom(gate: Gate): Listener {
    return (happening) => this.tell({ ...eventOf(happening, gate), key: gate.key! })
  }

  private tell(event: KeyedEvent): void {
    for (const observer of this.observers) observer.hear(event)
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
      throw this.registry.own(asInvalidCall(error), this.key)
    }
  }

  override get label(): string {
    return labelFor(this.registry.defaults.name, String(this.key))
  }

  override get debug(): boolean {
    return this.registry.defaults.debug
  }

  tallies(): ReadonlyArray<Tally> {
    return (this.registry.tallies ??= new KeyTallies()).of(String(this.key))
  }

  override checkUpdate(changes: Changes): void {
    this.registry.plans.check(changes, this.key)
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
