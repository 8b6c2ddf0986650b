/** Looking at a limiter without changing what it will do. */
import type { Call } from "./engine/call.js"
import type { Gate, Listener } from "./engine/gate.js"
import type { Handle } from "./handle.js"
import { timeUntil } from "./host.js"
import type { Waiting } from "./model/call.js"
import type { Event, Stats } from "./model/observation.js"
import { infoOf } from "./queue/waiter.js"
import { rateStats } from "./rules/rates.js"

/** A waiting call as users see it. */
export const waitingView = (call: Call, now: number): Waiting => ({ ...infoOf(call), waited: now - call.arrivedAt })

/** The waiting calls, next first. Under fair order, each tenant's calls follow its next one. */
export const waiting = (handle: Handle): Array<Waiting> => {
  const calls = handle.waiters()
  if (calls.length === 0) return []
  const { before } = calls[0].run!.lane.ordering
  const now = handle.host.now()
  return calls.sort((a, b) => before(a, b) ? -1 : 1).map((call) => waitingView(call, now))
}

/** A limiter at this instant. */
export const stats = (handle: Handle): Stats => {
  const gate = handle.peek()
  const now = handle.host.now()
  const { cancelled, closed, failed, finished, paused, refused, running, started, waiting } = gate
  const local: Stats = {
    running,
    waiting,
    concurrency: handle.measure(({ cap }) => cap),
    available: handle.measure(({ cap, inUse }) => Math.max(0, cap - inUse)),
    paused,
    closed,
    heldFor: timeUntil(gate.heldUntil, now),
    rates: handle.limits().flatMap(({ rates }) => rates.map((rule) => rateStats(rule, now))),
    totals: { started, finished, failed, refused, cancelled }
  }
  return gate.remote?.describe(local, now) ?? local
}

/** Resolves when the stores of these gates are up to date both ways. Undefined when there is no store to wait for. */
export const syncStores = (gates: ReadonlyArray<Gate>): Promise<unknown> | undefined => {
  const flushes = gates.flatMap((gate) => gate.remote?.flush() ?? [])
  return flushes.length > 0 ? Promise.all(flushes) : undefined
}

/** Adds a listener, and gives the function that removes it. */
export const listen = (handle: Handle, hear: (event: Event) => void): () => void => {
  const gate = handle.gate()
  const listener: Listener = (happening) =>
    hear({ ...happening, ..."call" in happening && { call: infoOf(happening.call) }, time: gate.host.wall() } as Event)
  gate.active = !gate.idle
  ;(gate.listeners ??= new Set()).add(listener)
  return () => {
    if (gate.listeners?.delete(listener) && gate.listeners.size === 0) gate.listeners = undefined
    gate.keeper?.rested()
  }
}

/** Calls back once, when nothing runs or waits. Gives the function that calls that off. */
export const whenIdle = (gate: Gate, callback: () => void): () => void => {
  if (gate.idle) callback()
  else (gate.idlers ??= new Set()).add(callback)
  return () => void gate.idlers?.delete(callback)
}
