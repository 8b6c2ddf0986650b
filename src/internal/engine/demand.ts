/** Counts each call for the keys that it needs: on arrival, or for a member of an `any`, once that has taken it. */
import type { Call, Gate, Route } from "./state.js"

/** Of calls with several routes: the keys that all of them need. */
const counted = /* @__PURE__ */ new WeakMap<Call, ReadonlyArray<Gate>>()

/** A call has come. */
export const noteArrival = (call: Call, routes: ReadonlyArray<Route>): void => {
  let { gates } = routes[0]
  if (routes.length > 1) {
    gates = gates.filter((gate) => gate.census && routes.every((route) => route.gates.includes(gate)))
    if (gates.length > 0 || routes.some((route) => route.gates.some(({ census }) => census))) counted.set(call, gates)
  }
  for (let i = 0; i < gates.length; i++) gates[i].census?.noteCall(gates[i].key!)
}

/** A key has admitted a call that had several routes. */
export const noteTaken = (call: Call, gate: Gate): void => {
  if (counted.get(call)?.includes(gate) === false) gate.census!.noteCall(gate.key!)
}
