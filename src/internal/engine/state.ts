/**
 * The engine's state: gates, calls and the routes between them. All of it is mutable, and changes only in steps, each
 * of which is synchronous and runs no user's code. The invariants below hold between steps.
 */
import * as Ref from "effect/Ref"
import type { LimiterError } from "../../LimiterError.js"
import { AdaptiveTypeId, type Controller } from "../model/adaptive.js"
import type { CallInfo, Cost, Waiting } from "../model/call.js"
import type { Limiter } from "../model/limiter.js"
import type { Happening, Stats } from "../model/observation.js"
import { StoreTypeId } from "../model/store.js"
import { type CallSpec, sizeOf } from "../options/call.js"
import { labelFor } from "../options/errors.js"
import type { Settings } from "../options/settings.js"
import type { Alarm } from "../platform/alarm.js"
import type { Host } from "../platform/host.js"
import type { Streak } from "../platform/streak.js"
import { Rate } from "../rates/rate.js"
import { makeRate } from "../rates/rates.js"
import type { RateRule, RateSpec, Rule } from "../rates/rule.js"
import type { Drain } from "./drain.js"
import { listOf } from "./queue/allocation.js"
import type { Lane, Line } from "./queue/lanes.js"
import type { Listing, Roster } from "./queue/roster.js"
import type { Entry, Run } from "./queue/run.js"
import { forgotten, type Receipt } from "./receipt.js"

const noRates: ReadonlyArray<RateRule> = []

/**
 * The state of one limiter.
 *
 * - `inUse` is the sum of the permits of the calls that run through it, and `waiting` the number that wait for it.
 * - Unless it is `marked` or `deferred`, the head of its line cannot start, and if time alone will change that, its
 *   `alarm` is set for no later.
 * - With no waiter it has no alarm, claim, deadline or victim.
 */
export class Gate {
  readonly host: Host
  /** Set for the gates of a `Keyed`. */
  readonly key: string | undefined
  readonly remote: Remote | undefined
  /** An immutable value, which `update` replaces. */
  readonly settingsRef: Ref.Ref<Settings>
  /** The ways through this gate alone. */
  readonly routes: readonly [Route] = listOf(new Direct(this))

  /** The rules of the `rate` option. */
  rates: ReadonlyArray<RateRule> = noRates
  /** Every rule in force: the rates, then those attached from outside. */
  rules: ReadonlyArray<Rule> = this.rates
  cap = Infinity
  controller: Controller | undefined = undefined
  paused: boolean
  heldUntil = 0
  closed = false
  /** Set by `close`. */
  drain: Drain | undefined = undefined
  /** It is the gate of an `all` or `any`. While that has no limit of its own it is passive: it counts calls, and is in no lane. */
  isCombined = false
  passive = false

  inUse = 0
  /** The part of `inUse` whose callers have been answered, though their tasks go on. */
  abandoned = 0
  waiting = 0
  /** The part of `waiting` that has a deadline. */
  impatient = 0
  started = 0
  finished = 0
  failed = 0
  refused = 0
  cancelled = 0

  line: Line<Waiter, Gate> | undefined = undefined
  /** The waiting calls that it keeps time for, by the end of their `maxWait`. */
  deadlines: Roster<Call> | undefined = undefined
  /** The waiting calls that a full queue may drop, the first to go first. */
  victims: Roster<Call> | undefined = undefined
  /** Calls that wait for another member of an `any`, since this one was too small or too full for them. */
  passedOver: Set<Call> | undefined = undefined
  claim: Claim | undefined = undefined
  alarm: Alarm | undefined = undefined
  streak: Streak | undefined = undefined

  /** Admission is due to look at it: before this flush ends, or on the next turn. */
  marked = false
  deferred = false
  /** The receipt of a task that has not yet been seen to begin, and whether a look at the clock is on its way. */
  beginning: Receipt | undefined = undefined
  watchingBeginning = false
  /** Admitted calls whose holders have yet to hear of it. */
  lagging = 0
  /** Calls have come since the last `Idle` event. */
  active = false
  /** It is listed for the warning at exit. */
  stalled = false

  /** Never empty. */
  listeners: ReadonlyArray<Listener> | undefined = undefined
  /** Called once, when the gate is next idle. */
  idlers: Set<() => void> | undefined = undefined
  pins: Set<Pin> | undefined = undefined
  keeper: Keeper | undefined = undefined
  /** Of a key: what adds up its `Keyed`. */
  census: Census | undefined = undefined
  /** Of a limiter with a name. */
  meter: Meter | undefined = undefined

  constructor(settings: Settings, host: Host, key?: string, rates?: ReadonlyArray<Rate>) {
    this.host = host
    this.key = key
    this.settingsRef = Ref.makeUnsafe(settings)
    this.paused = settings.paused
    this.remote = (settings.store?.[StoreTypeId] as Connect | undefined)?.(this, key)
    this.rules = this.rates = rates ?? this.newRates()
    this.resetCap()
  }

  get settings(): Settings {
    return Ref.getUnsafe(this.settingsRef)
  }

  get running(): number {
    return this.started - this.finished
  }

  get hasCalls(): boolean {
    return this.running > 0 || this.waiting > 0 || !!this.pins?.size
  }

  get idle(): boolean {
    return !this.hasCalls && !this.remote?.busy
  }

  /** Whether it refuses a new call, or a retry of one that came when so many drains had begun. */
  shutsOut(drainsBefore?: number): boolean {
    return this.closed || !!this.drain?.shutsOut(drainsBefore) || !!this.census?.drain?.shutsOut(drainsBefore)
  }

  /** The most permits a call may ask for. */
  get maxPermits(): number {
    const { concurrency } = this.settings
    return typeof concurrency === "number" ? concurrency : concurrency.max
  }

  /** Forgets what was spent and learnt. Running calls keep their permits. */
  resetLimits(): void {
    for (const rate of this.rates) if (rate instanceof Rate) forgotten.add(rate.state)
    this.rules = this.rates = this.newRates()
    this.heldUntil = 0
    this.resetCap()
  }

  resetCap(): void {
    const { concurrency } = this.settings
    this.cap = typeof concurrency === "number" ? concurrency : concurrency.initial
    this.controller = typeof concurrency === "number" ? undefined : concurrency[AdaptiveTypeId]()
  }

  /** The gate that stands for the same limiter now. A key gets a new one after it has been idle. */
  current(owes: boolean): Gate {
    return this.keeper?.current(owes) ?? this
  }

  /** Call it as `gate.listeners && gate.emit(…)` on hot paths, so that no event is built for nobody. */
  emit(happening: Happening<Call>): void {
    const { listeners } = this
    if (listeners !== undefined) { for (let i = 0; i < listeners.length; i++) listeners[i](happening) }
  }

  listen(listener: Listener): void {
    this.listeners = this.listeners ? [...this.listeners, listener] : listOf(listener)
  }

  unlisten(listener: Listener): void {
    const others = this.listeners?.filter((each) => each !== listener)
    this.listeners = others?.length ? others : undefined
  }

  private newRates(): ReadonlyArray<RateRule> {
    const { rate } = this.settings
    return this.remote?.rates(rate) ?? rate.map((spec) => makeRate(spec, this.host))
  }
}

/** The sums of these fields over the gates of a `Keyed`, and its count of each key's calls. */
export interface Census
  extends Pick<Gate, "cancelled" | "drain" | "failed" | "finished" | "refused" | "started" | "waiting">
{
  noteCall(key: string, now?: number): void
  noteRefusal(key: string): void
}

/** Keeps the metrics that no event tells. */
export interface Meter {
  /** This gate was the cause. */
  refused(reason: string, limit: string): void
  retried(): void
  /** A store took so long to answer or to fail. */
  asked(millis: number, store: { readonly isUp: boolean }): void
}

/** What holds the gate of a key. */
export interface Keeper {
  /** Stands for all keys of its `Keyed`. */
  readonly family: object
  /** The gate was found idle, and may be evicted in time. */
  rested(): void
  current(owes: boolean): Gate | undefined
}

/** How messages refer to those of these gates that have a name. */
export const labelOf = (gates: ReadonlyArray<Gate>): string =>
  gates.map(({ key, settings }) => labelFor(settings.name, key)).filter((label) => label !== "").join("; ")

/** One way to be admitted: gates that must all agree. */
export interface Route {
  /** Each gate once, passive ones included. At least one is not passive. */
  readonly gates: ReadonlyArray<Gate>
  /** The member of an `any` that this route stands for. */
  readonly chosen: Limiter | undefined
  /** A call is admitted on it. */
  taken?(): void
  /** A waiter is about to start on it. Gives the same call's waiter on the best route that is free. */
  best?(waiter: Waiter, now: number): Waiter
}

/** The way through one gate alone. */
class Direct implements Route {
  readonly gates: ReadonlyArray<Gate>
  readonly chosen = undefined

  constructor(gate: Gate) {
    this.gates = listOf(gate)
  }
}

/** Anything that calls can be submitted to. */
export interface Target {
  readonly host: Host
  /** How messages refer to it. */
  readonly label: string
  /** Whether it, or a member, has the option `debug`. */
  readonly debug: boolean
  /**
   * The ways to be admitted, best first. It may run users' code, and ease the terms of a `call` that is arriving. Throws
   * a `LimiterError` when there is none.
   */
  routes(call?: Call): ReadonlyArray<Route>
}

/** A call's place on one route. It is in the lane of that route's deciding gates exactly while it has a `run`. */
export abstract class Waiter implements Entry {
  abstract readonly call: Call
  abstract readonly id: number
  /** It is its call's only place in a queue, so the call is sure to spend here. */
  abstract readonly counted: boolean
  route: Route | undefined = undefined
  run: Run<this> | undefined = undefined
  slot = 0

  get tenant(): string | undefined {
    return this.call.spec.tenant
  }

  get size(): number {
    return sizeOf(this.call.spec)
  }

  get amounts(): Cost | undefined {
    return this.call.spec.cost
  }

  /** Only while it is queued. */
  get lane(): Lane<Waiter, Gate> {
    return this.run!.owner as Lane<Waiter, Gate>
  }
}

/** The place of a call that has several routes on one of them. */
export class Alternative extends Waiter {
  readonly call: Call
  readonly id: number
  counted = false
  /** If the call has given this route up for lack of time: the earliest that it could have started on it. */
  forgoneUntil = Infinity

  constructor(call: Call, route: Route) {
    super()
    this.call = call
    this.id = call.id
    this.route = route
  }
}

/** Not yet submitted. */
export const NEW = 0
/** In the queue. */
export const WAITING = 1
/** Admitted, and holding its permits. */
export const RUNNING = 2
/** Finished, refused or cancelled. */
export const DONE = 3

/**
 * A request to start. Each API subclasses it, and shares all the rest.
 *
 * - Its state only moves forward, and exactly one of `start` and `refuse` is called unless it is released first.
 * - While it waits it is its own waiter, which saves an object, or else at least one of its `alternatives` is queued.
 *   It then holds and has spent nothing.
 * - Once admitted, its `route` is the one it took.
 */
export abstract class Call extends Waiter {
  /** Given on arrival. */
  id = 0
  spec: CallSpec
  state: typeof NEW | typeof WAITING | typeof RUNNING | typeof DONE = NEW
  /** The time of arrival until the call starts, and then how long it waited. One field keeps waiters small. */
  timing = 0
  alternatives: ReadonlyArray<Alternative> | undefined = undefined
  /** Its places among deadlines and victims. */
  listings: Array<Listing<Call>> | undefined = undefined
  /** What it was charged. Absent when there is nothing to record. */
  receipt: Receipt | undefined = undefined

  constructor(spec: CallSpec) {
    super()
    this.spec = spec
  }

  get call(): Call {
    return this
  }

  get counted(): boolean {
    return true
  }

  /** Only for a call that has not started. */
  get arrivedAt(): number {
    return this.timing
  }

  /** Only for a call that has started: milliseconds between arrival and start. */
  get waited(): number {
    return this.timing
  }

  /** Whether its holder hears of admission through a promise, and so begins later than a task would. */
  get lags(): boolean {
    return false
  }

  /** Whether it is known to have a way out of the queue besides its `maxWait`. */
  get hasSignal(): boolean {
    return false
  }

  /**
   * The call is admitted: begin the task, and `release` the call when it ends. Must not throw. False: the task can
   * begin only when the engine has returned, which then starts nothing else before the next turn.
   */
  abstract start(): boolean

  /** The call will never start. Must not throw. */
  abstract refuse(error: LimiterError): void

  /** The call has to wait. Runs inside `submit`, in the caller's context. */
  queued(): void {}

  /** The running call lost its slot in a shared store, and should stop. */
  revoke(_error: LimiterError): void {}
}

/** A call as users see it. */
export const infoOf = ({ id, spec }: Call): CallInfo => ({
  id,
  cost: spec.cost ?? 1,
  permits: spec.permits,
  priority: spec.priority,
  tenant: spec.tenant,
  meta: spec.meta
})

/** A waiting call as users see it. */
export const waitingView = (call: Call, now: number): Waiting => ({ ...infoOf(call), waited: now - call.arrivedAt })

/** A gate's promise to keep one waiter's share from later arrivals. It counts while the waiter heads its lane. */
export interface Claim {
  readonly waiter: Waiter
  readonly until: number
}

/** A call between two attempts. It is in the `pins` of every gate of its routes, and keeps them from being idle. */
export interface Pin {
  readonly routes: ReadonlyArray<Route>
  /** As in the spec of its retries. */
  readonly drainsBefore: number
  isRefused?: boolean
  /** Its last attempt, unless the next has begun. */
  call(): Call | undefined
  /** It was cleared, or all its routes were closed. */
  refuse(error: LimiterError): void
}

/** Hears events inside the engine's own step: it must be quick, and must neither throw nor run users' code. */
export type Listener = (happening: Happening<Call>) => void

/**
 * What admission asks of a gate whose limits are in a store. A store answers late, so it is the last to be asked: a
 * call that every local check lets through waits at the head of the queue until it is allowed. `sharing/broker.ts` is
 * the one implementation, kept apart so that only programs with a store load it.
 */
export interface Remote {
  /** It is talking to the store, which keeps the gate from being idle. */
  readonly busy: boolean
  /** The limit's name in the store, which all processes agree on. */
  readonly address: string
  /** Its last attempt to reach the store failed. */
  readonly down: boolean
  /** Why its last report got no answer, if it got none. */
  readonly failure: LimiterError | undefined
  /** Stand-ins for the rates that the store decides. */
  rates(specs: ReadonlyArray<RateSpec>): ReadonlyArray<RateRule>
  /** It has neither failed, nor refused such a call or one that stays in its way, so the call may be about to start. */
  mayGrant(call: Call): boolean
  /** As for a rule, as far as it is known without asking. */
  readyAt(spec: CallSpec, now: number): number
  earliest(spec: CallSpec, now: number): number
  freshAt(now: number): number
  /** The name of the limit for which such a call has just been refused, if it has. */
  lacks(spec: CallSpec, now: number): string | undefined
  /** Whether the store has granted what the waiter needs. */
  allows(waiter: Waiter, now: number): boolean
  admitted(call: Call): void
  finished(call: Call): void
  /** Takes over a call that is past its `maxWait` or the queue's capacity, to refuse it unless the store admits it. */
  reprieve(call: Call): void
  hold(until: number): void
  reset(): void
  /** The key may get another gate now. This one reports what its own calls settle, and is in `reporting` meanwhile. */
  evicted(reporting: Set<Gate>): void
  /** Admission has done what it can at this gate. */
  review(): void
  /** Calls back when the store has heard of all changes so far and answered, or has failed to. */
  sync(done: () => void): void
  describe(local: Stats, now: number): Stats
}

/** What a `Store` holds. `key` is set for the gates of a `Keyed`. */
export type Connect = (gate: Gate, key: string | undefined) => Remote

/** The gates of a route that decide anything. */
export const deciding = ({ gates }: Route): ReadonlyArray<Gate> =>
  gates.length === 1 ? gates : gates.filter((gate) => !gate.passive)

/** Each gate of these routes, once. */
export const gatesOf = (routes: ReadonlyArray<Route>): ReadonlyArray<Gate> =>
  routes.length === 1 ? routes[0].gates : [...new Set(routes.flatMap((route) => route.gates))]

/** A waiting call's places in queues. */
export const waitersOf = (call: Call): ReadonlyArray<Waiter> => call.alternatives?.filter((each) => each.run) ?? [call]

/** The routes on which a call waits. */
export const routesOf = (call: Call): Array<Route> => waitersOf(call).map((waiter) => waiter.route!)

/** The gates that count a call as waiting. */
export const waitingAt = (call: Call): ReadonlyArray<Gate> =>
  call.alternatives ? gatesOf(routesOf(call)) : call.route!.gates

/** The calls that wait in a gate's lanes, in no order. */
export const callsAt = (gate: Gate): Array<Call> => {
  const calls = new Set<Call>()
  for (const lane of gate.line?.lanes() ?? []) lane.queue.forEach((waiter) => calls.add(waiter.call))
  return [...calls]
}
