/** The end of a call. Each function changes state only: follow it with `flush` or `flushLater`. */
import { invalidCall } from "../errors.js"
import type { Outcome } from "../model/call.js"
import { readCost } from "../options/call.js"
import { mark } from "./agenda.js"
import { type Call, DONE, RUNNING, WAITING } from "./call.js"
import type { Gate } from "./gate.js"
import { checkUnits } from "./receipt.js"
import { dequeue, waitingAt } from "./waiting.js"

const outcomeOf = (ok: boolean | undefined, result: unknown): Outcome | undefined =>
  ok === undefined ? undefined : ok ? { ok, value: result } : { ok, error: result }

const adapt = (gate: Gate, { receipt, spec: { permits } }: Call, outcome: Outcome | undefined): void =>
  gate.host.shield(() => {
    gate.cap = gate.controller!({
      outcome,
      startedAt: receipt!.startedAt,
      now: gate.host.now(),
      inUse: gate.inUse,
      permits
    })
  })

const finish = (call: Call, ok: boolean | undefined, result: unknown): void => {
  const { receipt } = call
  const { gates } = call.route!
  if (receipt?.charges !== undefined) receipt.finish(gates[0].host)
  for (let i = 0; i < gates.length; i++) {
    const gate = gates[i]
    if (gate.controller !== undefined && receipt !== undefined) adapt(gate, call, outcomeOf(ok, result))
    gate.inUse -= call.spec.permits
    gate.finished++
    gate.remote?.finished(call)
    if (ok === false) gate.failed++
    if (gate.listeners) gate.emit({ _tag: "Finished", call, outcome: outcomeOf(ok, result) })
    if (gate.waiting > 0 || gate.listeners || gate.idlers || gate.keeper) mark(gate)
  }
}

const cancel = (call: Call): void => {
  const gates = waitingAt(call)
  dequeue(call, undefined)
  for (const gate of gates) {
    gate.cancelled++
    if (gate.listeners) gate.emit({ _tag: "Cancelled", call })
  }
}

/**
 * Ends a call in whatever state it is: frees its permits or its place in the queue. Safe to repeat.
 * `ok` tells whether `result` is the task's value or its error, and is undefined when the caller gave up.
 */
export const release = (call: Call, ok?: boolean, result?: unknown): void => {
  const { state } = call
  call.state = DONE
  if (state === RUNNING) finish(call, ok, result)
  else if (state === WAITING) cancel(call)
}

/** Replaces an admitted call's estimate with its real cost, also after it has ended. Throws `InvalidCall`. */
export const settle = (call: Call, input: unknown): void => {
  const actual = readCost(input, "settle")
  const { gates } = call.route!
  if (typeof actual === "object") checkUnits("settle", actual, gates.flatMap((gate) => gate.settings.rate))
  // A bare token count would be charged to the rate that counts requests.
  else if (typeof call.spec.cost === "object") throw invalidCall("settle", input, "an amount per unit, as in cost")
  call.receipt?.settle(gates[0].host.now(), actual)
  gates.forEach(mark)
}
