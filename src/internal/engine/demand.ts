/** Counts each call for the keys that it needs: on arrival, or for a member of an `any`, once that has answered it. */
import { type Call, type Gate, type Route, RUNNING } from "./state.js"

/** Of calls that had several routes and did not start at once: the keys that all of those need. */
const counted = /* @__PURE__ */ new WeakMap<Call, ReadonlyArray<Gate>>()

/** A call has come, and been admitted, queued or refused. */
export const noteArrival = (call: Call, routes: ReadonlyArray<Route>): void => {
  let { gates } = call.state === RUNNING ? call.route! : routes[0]
  if (routes.length > 1 && call.state !== RUNNING) {
    gates = gates.filter((gate) => gate.census && routes.every((route) => route.gates.includes(gate)))
    if (routes.some((route) => route.gates.some(({ census }) => census))) counted.set(call, gates)
  }
  // The clock is dear, and an admission under a rate has just read it.
  for (let i = 0; i < gates.length; i++) gates[i].census?.noteCall(gates[i].key!, call.receipt?.startedAt)
}

/** A key has admitted or refused a call, which may have had several routes. */
export const noteTaken = (call: Call, gate: Gate): void => {
  const gates = counted.get(call)
  if (gates === undefined || gates.includes(gate)) return
  counted.set(call, [...gates, gate])
  gate.census!.noteCall(gate.key!)
}
