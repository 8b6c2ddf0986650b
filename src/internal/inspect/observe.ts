/** Looking at a limiter without changing what it will do. */
import { flush } from "../engine/admission.js"
import type { Handle } from "../engine/handle.js"
import { type Call, type Gate, infoOf, type Listener, waitersOf, waitingView } from "../engine/state.js"
import { whenEach } from "../engine/tethers.js"
import type { Waiting } from "../model/call.js"
import type { Event, Happening, Stats } from "../model/observation.js"
import { timeUntil } from "../platform/instant.js"
import { rateStats } from "../rates/rates.js"

/** The waiting calls, next first. Under fair order, each tenant's calls follow its next one. */
export const waiting = (handle: Handle): Array<Waiting> => {
  const waiters = handle.waiters().map((call) => waitersOf(call)[0])
  if (waiters.length === 0) return []
  const { before } = waiters[0].lane.queue.order
  const now = handle.host.now()
  const views = waiters.sort((a, b) => before(a, b) ? -1 : 1).map(({ call }) => waitingView(call, now))
  // A comparator may have asked for a change.
  flush()
  return views
}

/** Absent while nothing is learnt, and never above the gate's own rates of calls. */
export const learntRateOf = ({ rates, rules }: Gate, now: number): Pick<Stats, "learntRate"> => {
  let learntRate = Infinity
  for (const rule of rules) learntRate = Math.min(learntRate, rule.learntRate?.(now) ?? Infinity)
  if (learntRate === Infinity) return {}
  const own = rates.map(({ spec }) => spec.unit === undefined ? 1000 * spec.limit / spec.window : Infinity)
  return { learntRate: Math.min(learntRate, ...own) }
}

/** A limiter at this instant. */
export const stats = (handle: Handle): Stats => {
  const gate = handle.peek()
  const now = handle.host.now()
  const { cancelled, failed, finished, paused, refused, running, started, waiting } = gate
  const local: Stats = {
    running,
    waiting,
    concurrency: handle.measure(({ cap }) => cap),
    available: handle.measure(({ cap, inUse }) => Math.max(0, cap - inUse)),
    paused,
    closed: gate.shutsOut(),
    heldFor: timeUntil(gate.heldUntil, now),
    rates: handle.limits().flatMap(({ rates }) => rates.map((rule) => rateStats(rule, now))),
    ...learntRateOf(gate, now),
    totals: { started, finished, failed, refused, cancelled }
  }
  return gate.remote?.describe(local, now) ?? local
}

/** Calls back when the stores of these gates are up to date both ways: at once if there is no store. */
export const syncStores = (gates: ReadonlyArray<Gate>, done: () => void): void =>
  whenEach(gates.filter((gate) => gate.remote), ({ remote }, tell) => remote!.sync(tell), done)

/** An event as users see it. */
export const eventOf = (happening: Happening<Call>, gate: Gate): Event =>
  ({ ...happening, ..."call" in happening && { call: infoOf(happening.call) }, time: gate.host.wall() }) as Event

/** Adds a listener, and gives the function that removes it. */
export const listen = (handle: Handle, hear: (event: Event) => void): () => void => {
  const gate = handle.gate()
  const listener: Listener = (happening) => hear(eventOf(happening, gate))
  gate.active = !gate.idle
  gate.listen(listener)
  return () => {
    gate.unlisten(listener)
    gate.keeper?.rested()
  }
}
