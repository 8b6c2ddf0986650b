import * as Pipeable from "effect/Pipeable"
import * as Ref from "effect/Ref"
import type { Call, Route } from "./engine/call.js"
import { Gate } from "./engine/gate.js"
import type { Target } from "./engine/submit.js"
import { invalidOptions } from "./errors.js"
import type { Host } from "./host.js"
import { reportMetrics } from "./metrics.js"
import { type Limiter, LimiterTypeId } from "./model/limiter.js"
import type { Settings } from "./options/settings.js"

/** What a `Limiter` is inside: a way to reach its state. */
export abstract class Handle implements Limiter, Target {
  readonly host: Host
  /** The Promise face of this limiter, once it has one. */
  facade: object | undefined = undefined

  constructor(host: Host) {
    this.host = host
  }

  get [LimiterTypeId](): typeof LimiterTypeId {
    return LimiterTypeId
  }

  declare pipe: Pipeable.Pipeable["pipe"]

  abstract routes(): ReadonlyArray<Route>

  /** The state, to change. */
  abstract gate(): Gate

  /** The state, to read. Unlike `gate` it never makes a key take up room. */
  peek(): Gate {
    return this.gate()
  }

  /** The gates whose limits apply to calls made through this limiter. */
  limits(): ReadonlyArray<Gate> {
    return [this.peek()]
  }

  /** A number of permits read from each gate, put together as the limiter puts its members together. */
  measure(read: (gate: Gate) => number): number {
    return read(this.peek())
  }

  /** The calls that wait for this limiter, in no order. */
  waiters(): Array<Call> {
    return waitersAt(this.peek())
  }

  toJSON(): unknown {
    return { _id: "Limiter" }
  }

  static {
    this.prototype.pipe = Pipeable.Prototype.pipe
  }
}

/** The calls that wait in a gate's lanes. */
export const waitersAt = (gate: Gate): Array<Call> => {
  const calls = new Set<Call>()
  for (const lane of gate.line?.lanes() ?? []) lane.forEach((waiter) => calls.add(waiter.call))
  return [...calls]
}

/** A gate with its metrics. */
export const makeGate = (settings: Settings, host: Host, key?: string): Gate => {
  const gate = new Gate(settings, host, key)
  if (settings.name !== undefined) gate.listeners = new Set([reportMetrics(gate, settings.name)])
  return gate
}

/** A limiter that owns one gate. */
export class Single extends Handle {
  private readonly state: Ref.Ref<Gate>

  constructor(settings: Settings, host: Host) {
    super(host)
    this.state = Ref.makeUnsafe(makeGate(settings, host))
  }

  routes(): ReadonlyArray<Route> {
    return this.gate().routes
  }

  gate(): Gate {
    return Ref.getUnsafe(this.state)
  }
}

/** The inside of a limiter. Throws `InvalidOptions` for anything else. */
export const handleOf = (limiter: Limiter, option = "limiter"): Handle => {
  if (limiter instanceof Handle) return limiter
  throw invalidOptions(option, limiter, "a limiter")
}
