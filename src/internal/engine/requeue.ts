import { LimiterError } from "../../LimiterError.js"
import { answers } from "./agenda.js"
import type { Call } from "./call.js"
import type { Gate } from "./gate.js"
import { tooLate, viableRoutes } from "./submit.js"
import { dequeue, enqueue, gatesOf, leave, noteRefusal, routesOf } from "./waiting.js"

/**
 * Takes calls out of the queue, makes a change that their places depend on, and puts them back with the seniority
 * they had. Those that can no longer start, or not in time, are refused. Follow it with `flush`.
 */
export const requeue = (calls: ReadonlyArray<Call>, change: () => void): void => {
  const places = [...calls].sort((a, b) => a.id - b.id).map((call) => ({ call, routes: routesOf(call) }))
  for (const { call } of places) dequeue(call, undefined)
  change()
  let shared: LimiterError | undefined
  for (const { call, routes } of places) {
    const gates = gatesOf(routes)
    const now = gates[0].host.now()
    let error: LimiterError | undefined
    // One error serves a whole closed queue, since building a stack trace costs more than all the rest.
    if (shared !== undefined && routes.every((route) => route.gates.some(isClosed))) error = shared
    else {
      try {
        const viable = viableRoutes(call, routes)
        error = tooLate(call, viable, now)
        if (error === undefined) enqueue(call, viable, now)
        if (error === undefined && viable.length < routes.length) leave(call, gates, gatesOf(viable))
      } catch (thrown) {
        if (!(thrown instanceof LimiterError)) throw thrown
        error = thrown
        if (error.reason._tag === "Closed") shared = error
      }
    }
    if (error === undefined) continue
    noteRefusal(call, gates, error)
    answers.add({ call, error })
  }
}

const isClosed = (gate: Gate): boolean => gate.closed
