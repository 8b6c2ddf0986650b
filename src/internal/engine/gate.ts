import type { LimiterError } from "../../LimiterError.js"
import type { Host } from "../host.js"
import { AdaptiveTypeId, type Controller } from "../model/adaptive.js"
import type { Happening } from "../model/observation.js"
import { StoreTypeId } from "../model/store.js"
import type { Settings } from "../options/settings.js"
import { Line } from "../queue/line.js"
import { makeOrdering } from "../queue/ordering.js"
import { makeRule } from "../rules/rates.js"
import type { RateRule, Rule } from "../rules/rule.js"
import type { Call, Route } from "./call.js"
import type { Claim } from "./claims.js"
import type { Receipt } from "./receipt.js"
import type { Connect, Remote } from "./remote.js"

/** Hears events inside the engine's own step: it must be quick, and must neither throw nor call back in. */
export type Listener = (happening: Happening<Call>) => void

/** Work of a limiter that is neither waiting nor running, such as a call between two attempts. */
export type Pin = (error: LimiterError) => void

let nextId = 1

/** The state of one limiter. The functions beside this file change it, each in one synchronous step. */
export class Gate {
  readonly id: number = nextId++
  readonly host: Host
  readonly remote: Remote | undefined
  settings: Settings
  /** The ways through this gate alone. */
  readonly routes: readonly [Route] = [{ gates: [this], chosen: undefined }]

  /** The rules of the `rate` option. */
  rates: ReadonlyArray<RateRule> = []
  /** Every rule in force: the rates, then those attached from outside. */
  rules: ReadonlyArray<Rule> = this.rates
  cap = Infinity
  controller: Controller | undefined = undefined
  paused: boolean
  heldUntil = 0
  closed = false
  /** The gate of an `all` or `any` only counts calls, until a control gives it something to decide. */
  passive = false

  /** Permits in use. */
  inUse = 0
  waiting = 0
  started = 0
  finished = 0
  failed = 0
  refused = 0
  cancelled = 0

  line: Line | undefined = undefined
  claim: Claim | undefined = undefined
  /** Admission is due to look at this gate: in this step, or on the scheduler's next turn. */
  marked = false
  deferred = false
  /** The receipt of a task that has not yet been seen to begin, and whether the scheduler is due to look. */
  beginning: Receipt | undefined = undefined
  watchingBeginning = false
  /** Calls have come since the last `Idle` event. */
  active = false

  listeners: Set<Listener> | undefined = undefined
  /** Called once, when the gate is next idle. */
  idlers: Set<() => void> | undefined = undefined
  /** They keep the gate from being idle, and are told when it is cleared or closed. */
  pins: Set<Pin> | undefined = undefined
  /** Told whenever the gate is found idle, so that a `Keyed` can evict it in time. */
  keeper: { rested(): void } | undefined = undefined

  constructor(settings: Settings, host: Host, key?: string) {
    this.host = host
    this.settings = settings
    this.paused = settings.paused
    this.remote = (settings.store?.[StoreTypeId] as Connect | undefined)?.(this, key)
    this.resetLimits()
  }

  get running(): number {
    return this.started - this.finished
  }

  get idle(): boolean {
    return this.inUse === 0 && this.waiting === 0 && !this.pins?.size && !this.remote?.busy
  }

  /** The most permits a call may ask for. */
  get maxPermits(): number {
    const { concurrency } = this.settings
    return typeof concurrency === "number" ? concurrency : concurrency.max
  }

  /** Forgets what was spent and learnt. Running calls keep their permits. */
  resetLimits(): void {
    const { rate } = this.settings
    this.rules = this.rates = this.remote?.rates(rate) ?? rate.map((spec) => makeRule(spec, this.host))
    this.heldUntil = 0
    this.resetCap()
  }

  resetCap(): void {
    const { concurrency } = this.settings
    this.cap = typeof concurrency === "number" ? concurrency : concurrency.initial
    this.controller = typeof concurrency === "number" ? undefined : concurrency[AdaptiveTypeId]()
  }

  openLine(): Line {
    return this.line ??= new Line(makeOrdering(this.settings.queue, this.host))
  }

  /** Call it as `gate.listeners && gate.emit(…)` on hot paths, so that no event is built for nobody. */
  emit(happening: Happening<Call>): void {
    if (this.listeners !== undefined) { for (const listener of this.listeners) listener(happening) }
  }
}

/** The gates of a route that decide anything. */
export const deciding = ({ gates }: Route): ReadonlyArray<Gate> =>
  gates.length === 1 ? gates : gates.filter((gate) => !gate.passive)
