/** How long until further calls could start, going by the rates and the queue. It spends and queues nothing. */
import type { CallSpec } from "../options/call.js"
import { invalidCall } from "../options/errors.js"
import { timeUntil } from "../time/instant.js"
import { flush } from "./admission.js"
import { earliestAt, obstacle } from "./fit.js"
import type { Handle } from "./handle.js"
import { Copy, play } from "./rules/forecast.js"
import { historyOf, retimed } from "./rules/history.js"
import type { RateSpec } from "./rules/rule.js"
import { Call, callsAt, type Gate, type Waiter, waitersOf } from "./state.js"

/** Stands for the calls asked about, where they are compared with those that wait. */
class Newcomer extends Call {
  override id = Number.MAX_SAFE_INTEGER

  start(): boolean {
    return true
  }

  refuse(): void {}
}

/** The gate's rates, and a pace that it has learnt. */
const copiesOf = (gate: Gate, now: number): Array<Copy> => {
  const wall = gate.host.wall()
  const copies = gate.rates.map((rule) => new Copy(rule.spec, retimed(historyOf(rule, now), (at) => at - now), wall))
  for (const rule of gate.rules) {
    const limit = rule.learntRate?.(now) ?? Infinity
    if (limit < Infinity) {
      copies.push(new Copy({ algorithm: "spaced", limit, window: 1000, unit: rule.unit } as RateSpec, [], 0))
    }
  }
  return copies
}

/** The waiting calls that would go before the last of `count` newcomers, next first. */
const aheadAt = (gates: ReadonlyArray<Gate>, newcomer: Call, count: number): Array<Waiter> => {
  const waiters = [...new Set(gates.flatMap(callsAt))].map((call) => waitersOf(call)[0])
  if (waiters.length === 0) return waiters
  const { before, fair, level } = waiters[0].lane.queue.order
  waiters.sort((a, b) => before(a, b) ? -1 : 1)
  if (fair === undefined) return waiters.filter((waiter) => before(waiter, newcomer))
  const shareOf = ({ size, tenant }: Waiter): number => size / (fair.weights?.get(tenant ?? "") ?? 1)
  const peers = waiters.filter((waiter) => level(waiter) === level(newcomer))
  const own = peers.reduce(
    (sum, each) => sum + (each.tenant === newcomer.tenant ? shareOf(each) : 0),
    count * shareOf(newcomer)
  )
  const served = new Map<string | undefined, number>()
  // Each other tenant gets as much as the newcomers' own does by the time their last is served.
  return waiters.filter((waiter) => {
    if (level(waiter) !== level(newcomer)) return level(waiter) > level(newcomer)
    return served.set(waiter.tenant, (served.get(waiter.tenant) ?? 0) + shareOf(waiter)).get(waiter.tenant)! <= own
  })
}

/** The start of the last of `count` calls that need these gates. Calls that wait for any of several are left out. */
const lastStart = (gates: ReadonlyArray<Gate>, newcomer: Call, count: number, now: number): number => {
  const copies = new Map(gates.map((gate) => [gate, copiesOf(gate, now)]))
  const turnAt = new Map(gates.map((gate) => [gate, Math.max(0, gate.heldUntil - now)]))
  const start = (needed: ReadonlyArray<Gate>, spec: CallSpec, calls: number, from: number): number => {
    const at = play(
      needed.flatMap((gate) => copies.get(gate)!),
      spec,
      calls,
      Math.max(from, ...needed.map((gate) => turnAt.get(gate)!))
    )
    for (const gate of needed) turnAt.set(gate, at)
    return at
  }
  for (const { call, counted, route } of aheadAt(gates, newcomer, count)) {
    if (counted) start(route!.gates.filter((gate) => copies.has(gate)), call.spec, 1, 0)
  }
  return start(
    gates,
    newcomer.spec,
    count,
    Math.max(0, ...gates.map((gate) => earliestAt(gate, newcomer.spec, now) - now))
  )
}

/** The `count`-th start of several routes that each go at their own pace. */
const merged = (paces: ReadonlyArray<(calls: number) => number>, count: number): number => {
  const taken = paces.map(() => 0)
  let at = 0
  for (let left = count; left > 0;) {
    // The route that has `step` more first has all of them among the next `left`.
    const step = Math.max(1, Math.floor(left / paces.length))
    const times = paces.map((pace, index) => pace(taken[index] + step))
    at = Math.min(...times)
    taken[times.indexOf(at)] += step
    left -= step
  }
  return at
}

/** Milliseconds until the last of `count` further calls could start; `Infinity` if they never can. Throws `InvalidCall`. */
export const estimate = (handle: Handle, count: number, spec: CallSpec): number => {
  if (!Number.isSafeInteger(count) || count < 0) throw invalidCall("calls", count, "a whole number from 0 up")
  const routes = handle.peekRoutes().filter((route) => obstacle(route, spec) === undefined).map(({ gates }) => gates)
  if (count === 0 || routes.length === 0) return count && Infinity
  const newcomer = new Newcomer(spec)
  const now = newcomer.timing = handle.host.now()
  const everywhere = routes[0].filter((gate) => routes.every((gates) => gates.includes(gate)))
  const calls = count + aheadAt([...new Set(routes.flat())], newcomer, count).filter((each) => !each.counted).length
  const paces = routes.map((gates) => gates.filter((gate) => !everywhere.includes(gate)))
    .map((gates) => (taken: number) => lastStart(gates, newcomer, taken, now))
  const at = Math.max(lastStart(everywhere, newcomer, calls, now), routes.length > 1 ? merged(paces, calls) : 0)
  // A comparator may have asked for a change.
  flush()
  return timeUntil(at, 0)
}
