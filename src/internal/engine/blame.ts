/** Which limit a refusal is due to. Nothing here spends or moves anything. */
import type { LimiterError } from "../../LimiterError.js"
import { type CallSpec, costFor } from "../options/call.js"
import { isDue } from "../platform/instant.js"
import { nameOf, type Rule } from "../rates/rule.js"
import { obstacle, spentAhead } from "./fit.js"
import { laneFor } from "./ordering.js"
import { type Call, deciding, type Gate, gatesOf, type Route } from "./state.js"

/** A gate, and one of its limits by name. */
export interface Culprit {
  readonly gate: Gate
  readonly limit: string
}

/** What keeps a call out, and until when. Where nobody can tell, that is now. */
interface Hindrance extends Culprit {
  readonly until: number
}

/** For the errors of keys that got no gate: a way to one that counts and tells the refusal. */
export const gateless: WeakMap<LimiterError, () => Culprit> = /* @__PURE__ */ new WeakMap()

const limitOf = (gate: Gate, rule: Rule): string => {
  const rate = gate.rates.find((each) => each === rule)
  return rate ? nameOf(rate.spec) : "server"
}

/** The limit of a gate that lasts longest for a call. */
const hindranceAt = (gate: Gate, route: Route, call: Call, spec: CallSpec, now: number): Hindrance | undefined => {
  let found: Hindrance | undefined
  const note = (limit: string | undefined | false, until = now): void => {
    if (limit && (found === undefined || until > found.until)) found = { gate, limit, until }
  }
  const gates = deciding(route)
  const ahead = gate.waiting > 0 ? spentAhead(gate, call, gates.length > 1 ? laneFor(gates) : undefined) : undefined
  note(gate.paused && "paused", Infinity)
  note(!isDue(gate.heldUntil, now) && "hold", gate.heldUntil)
  note(gate.remote?.lacks(spec, now), gate.remote?.earliest(spec, now))
  note(gate.inUse > 0 && gate.inUse + spec.permits > gate.cap && "concurrency")
  for (const rule of gate.rules) {
    const cost = costFor(spec, rule.unit)
    const until = cost > 0 ? rule.earliest(now, cost, ahead?.(rule.unit) ?? 0) : now
    note(!isDue(until, now) && limitOf(gate, rule), until)
  }
  return found
}

const longestOn = (route: Route, call: Call, now: number): Hindrance => {
  const gates = deciding(route)
  const own = gates.flatMap((gate) => hindranceAt(gate, route, call, call.spec, now) ?? [])
  if (own.length > 0) return own.reduce((a, b) => b.until > a.until ? b : a)
  // It fits, and so waits behind a call that does not, or for one whose share is kept.
  const gate = gates.find(({ claim, line }) => claim || (line?.head && line.head.call !== call)) ?? gates[0]
  const first = gate.line?.head?.call.spec
  return (first && hindranceAt(gate, route, call, first, now)) ?? { gate, limit: "queue", until: now }
}

/** Must be asked while the call is still where it was refused. Under `any` it is the member that would open first. */
export const culpritOf = (call: Call, routes: ReadonlyArray<Route>, { reason }: LimiterError): Culprit => {
  const gates = gatesOf(routes)
  const first = (limit: string, test: (gate: Gate) => unknown): Culprit => ({
    gate: gates.find(test) ?? deciding(routes[0])[0],
    limit
  })
  switch (reason._tag) {
    case "WaitExceeded": {
      const now = gates[0].host.now()
      return routes.map((route) => longestOn(route, call, now)).reduce((a, b) => b.until < a.until ? b : a)
    }
    case "QueueFull":
      return first(
        "queue",
        ({ settings: { queue }, waiting }) => queue.capacity === reason.capacity && waiting >= queue.capacity
      )
    case "CostTooLarge": {
      const { gate } = first("", (each) => !each.closed && obstacle(each.routes[0], call.spec))
      const rule = gate.rules.find(({ maxCost, unit }) => costFor(call.spec, unit) > maxCost)
      return { gate, limit: reason.option === "cost" && rule ? limitOf(gate, rule) : "concurrency" }
    }
    case "StoreUnavailable":
      return first("store", (gate) => gate.remote?.down)
    case "Closed":
      return first("closed", (gate) => gate.shutsOut(call.spec.drainsBefore))
    default:
      return first("call", () => false)
  }
}
