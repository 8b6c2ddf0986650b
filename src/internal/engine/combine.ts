/** `all` and `any`. Both come down to a list of routes, each a set of gates that must agree. */
import { LimiterError } from "../../LimiterError.js"
import type { Limiter } from "../model/limiter.js"
import { invalidOptions } from "../options/errors.js"
import type { Picking } from "../options/pick.js"
import { defaultSettings } from "../options/settings.js"
import { MemberDetour } from "./detour.js"
import { holdEvictions } from "./eviction.js"
import { type Detour, Handle, handleOf } from "./handle.js"
import { type Call, callsAt, Gate, type Route, waitingAt } from "./state.js"
import type { Tally } from "./tally.js"
import { byPreference, choicesOf, type Parent, Way } from "./way.js"

/** An `all` of several `any` multiplies their members, and a call waits on each product. */
const MAX_ROUTES = 1024

const union = (a: ReadonlyArray<Gate>, b: ReadonlyArray<Gate>): Array<Gate> => {
  const gates = a.slice()
  for (const gate of b) if (!a.includes(gate)) gates.push(gate)
  return gates
}

class Combined extends Handle implements Parent {
  /** The most routes it can have. */
  readonly width: number
  readonly mode: "all" | "any"
  readonly members: ReadonlyArray<Handle>
  private readonly inTurn: boolean
  /** The part of it whose members a task's failure may be blamed on. */
  private readonly blamed: Handle
  /** Counts the calls made through this limiter, and carries its own controls. */
  private readonly own: Gate

  constructor(mode: "all" | "any", members: ReadonlyArray<Handle>, pick: Picking, blamed: Handle | undefined) {
    super(members[0].host)
    this.mode = mode
    this.members = members
    this.inTurn = pick === "in-turn"
    this.blamed = blamed instanceof Combined ? blamed.blamed : blamed ?? this
    this.own = new Gate(defaultSettings, this.host)
    this.own.isCombined = this.own.passive = true
    this.width = mode === "all" ? 1 : 0
    for (const member of members) {
      const width = member instanceof Combined ? member.width : 1
      this.width = mode === "all" ? this.width * width : this.width + width
    }
  }

  override get isCombined(): boolean {
    return true
  }

  override get label(): string {
    return [...new Set(this.members.map((member) => member.label))].filter((label) => label !== "").join("; ")
  }

  override get debug(): boolean {
    return this.members.some((member) => member.debug)
  }

  routes(): ReadonlyArray<Route> {
    return holdEvictions(() => this.mode === "all" ? this.everyMember("routes") : this.someMember("routes"))
  }

  override peekRoutes(): ReadonlyArray<Route> {
    return holdEvictions(() => this.mode === "all" ? this.everyMember("peekRoutes") : this.someMember("peekRoutes"))
  }

  /** Its members' and none of its own, since it may be made anew for each call. */
  tallies(): ReadonlyArray<Tally> {
    return [...new Set(this.members.flatMap((member) => member.tallies()))]
  }

  override detour(): Detour | undefined {
    const { blamed } = this
    return blamed instanceof Combined && blamed.width > 1 ? new MemberDetour(this, blamed) : undefined
  }

  gate(): Gate {
    return this.own
  }

  override limits(): ReadonlyArray<Gate> {
    return [...new Set([this.own, ...holdEvictions(() => this.members.flatMap((member) => member.limits()))])]
  }

  override measure(read: (gate: Gate) => number): number {
    const amounts = [...new Set(this.members)].map((member) => member.measure(read))
    return Math.min(read(this.own), ...(this.mode === "all" ? amounts : [amounts.reduce((sum, next) => sum + next)]))
  }

  override waiters(): Array<Call> {
    if (this.own.waiting === 0) return []
    return [...new Set(this.limits().flatMap(callsAt))].filter((call) => waitingAt(call).includes(this.own))
  }

  private everyMember(way: "routes" | "peekRoutes"): ReadonlyArray<Route> {
    let routes: ReadonlyArray<Route> = this.own.routes
    for (const member of this.members) {
      const product: Array<Route> = []
      for (const next of member[way]()) {
        for (const route of routes) {
          const choices = next.chosen ? [...choicesOf(next), ...choicesOf(route)] : choicesOf(route)
          product.push(new Way(union(route.gates, next.gates), route.chosen ?? next.chosen, choices))
        }
      }
      routes = product
    }
    return routes
  }

  private someMember(way: "routes" | "peekRoutes"): ReadonlyArray<Route> {
    const { inTurn, members } = this
    const routes: Array<Way> = []
    let refusal: LimiterError | undefined
    for (let index = 0; index < members.length; index++) {
      const member = members[index]
      try {
        for (const route of member[way]()) {
          const choice = { member, index, inTurn, last: route.chosen === undefined }
          routes.push(new Way([this.own, ...route.gates], route.chosen ?? member, [choice, ...choicesOf(route)]))
        }
      } catch (error) {
        if (!(error instanceof LimiterError)) throw error
        refusal ??= error
      }
    }
    if (routes.length === 0) throw refusal
    return inTurn ? routes.sort(byPreference) : routes
  }
}

/** `blamed` is the one member that failures say something about, if not all. Throws `InvalidOptions`. */
export const combine = (
  mode: "all" | "any",
  limiters: ReadonlyArray<Limiter>,
  pick: Picking = "first",
  blamed?: Handle
): Handle => {
  if (!Array.isArray(limiters) || limiters.length === 0) {
    throw invalidOptions("limiters", limiters, "an array of one limiter or more")
  }
  const members = limiters.map((limiter) => handleOf(limiter, "limiters"))
  if (members.some(({ host }) => host.clock !== members[0].host.clock)) {
    throw invalidOptions("limiters", limiters, "limiters made on the same Clock")
  }
  const combined = new Combined(mode, members, pick, blamed)
  if (combined.width > MAX_ROUTES) {
    throw invalidOptions("limiters", combined.width, `at most ${MAX_ROUTES} combinations of members`)
  }
  return combined
}
