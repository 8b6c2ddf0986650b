/**
 * A fiber that is admitted without waiting goes straight on into its task, so the engine is not there when the task
 * has begun. It notes that instant at its next reading of the clock, or on the scheduler's next turn at the latest.
 */
import type { Fiber } from "effect/Fiber"
import type { Call } from "./call.js"
import type { Gate } from "./gate.js"

/** The time, for a decision at these gates. */
export const decisionTime = (gates: ReadonlyArray<Gate>): number => {
  const now = gates[0].host.now()
  for (let i = 0; i < gates.length; i++) {
    gates[i].beginning?.begun(now)
    gates[i].beginning = undefined
  }
  return now
}

const watch = (gate: Gate, fiber: Fiber<unknown, unknown>): void => {
  gate.watchingBeginning = true
  fiber.currentDispatcher.scheduleTask(() => {
    gate.watchingBeginning = false
    decisionTime([gate])
  }, 0)
}

/** Says that an admitted call's task is about to begin in the running fiber. */
export const aboutToBegin = (call: Call, fiber: Fiber<unknown, unknown>): void => {
  if (call.receipt === undefined) return
  for (const gate of call.route!.gates) {
    if (gate.rules.length === 0) continue
    gate.beginning = call.receipt
    if (!gate.watchingBeginning) watch(gate, fiber)
  }
}
