/** A call that finds room at a gate with only a cap, and no observer, needs no record: it is a number in `inUse`. */
import type { Gate } from "./gate.js"

const onlyCounts = (gate: Gate): boolean =>
  gate.waiting === 0 && gate.listeners === undefined && gate.controller === undefined && gate.remote === undefined

/** Takes permits if nothing but the cap has a say, and it has room. */
export const takeAnonymously = (gate: Gate, permits: number): boolean => {
  if (!onlyCounts(gate) || gate.rules.length > 0 || gate.heldUntil > 0 || gate.paused || gate.closed) return false
  if (gate.inUse + permits > gate.cap) return false
  gate.inUse += permits
  gate.started++
  return true
}

/** Gives them back after a success, if nobody has come to care since. Otherwise the call needs a record after all. */
export const returnAnonymously = (gate: Gate, permits: number): boolean => {
  if (!onlyCounts(gate) || gate.idlers !== undefined) return false
  gate.inUse -= permits
  gate.finished++
  return true
}
