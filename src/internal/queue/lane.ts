import type { Gate } from "../engine/gate.js"
import type { HeapItem } from "../heap.js"
import { byArrival } from "./ordering.js"
import { WaiterQueue } from "./waiterQueue.js"

/**
 * The waiters that need the same gates. A lane is parked at one of them, the one its head waits for, so it is in
 * nobody's way at the others and moves between gates at the same price however long it is.
 */
export class Lane extends WaiterQueue implements HeapItem {
  heapIndex = -1
  readonly key: string
  readonly gates: ReadonlyArray<Gate>
  /** Some gate has a store. */
  readonly shared: boolean
  parkedAt: Gate | undefined = undefined
  /** How often the head was next at one gate and had to move to another. */
  bounces = 0
  /** By gate, the longest wait for a rate that the head has had there. */
  rateWaits: Map<Gate, number> | undefined = undefined

  constructor(key: string, gates: ReadonlyArray<Gate>) {
    const orderings = gates.map((gate) => gate.openLine().ordering)
    super(orderings.find(({ fair }) => fair) ?? orderings.find((ordering) => ordering !== byArrival) ?? byArrival)
    this.key = key
    this.gates = gates
    this.shared = gates.some((gate) => gate.remote)
  }

  /** Moves to a gate's line, or takes a new place in it after the head changed. */
  park(gate: Gate): void {
    if (this.parkedAt !== gate) this.unpark()
    this.parkedAt = gate
    gate.line!.parked.place(this)
  }

  unpark(): void {
    this.parkedAt?.line!.parked.remove(this)
    this.parkedAt = undefined
  }
}

const keyOf = (gates: ReadonlyArray<Gate>): string => gates.map((gate) => gate.id).sort().join()

/** The lane of calls that need exactly these gates, if any is waiting. */
export const findLane = (gates: ReadonlyArray<Gate>): Lane | undefined =>
  gates.length === 1 ? gates[0].line?.own : gates[0].line?.joint?.get(keyOf(gates))

/** The lane for these gates, made if need be. */
export const openLane = (gates: ReadonlyArray<Gate>): Lane => {
  if (gates.length === 1) return gates[0].openLine().own ??= new Lane("", gates)
  const key = keyOf(gates)
  let lane = gates[0].line?.joint?.get(key)
  if (lane === undefined) {
    lane = new Lane(key, gates)
    for (const gate of gates) (gate.line!.joint ??= new Map()).set(key, lane)
  }
  return lane
}

/** Forgets a lane that has emptied. */
export const closeLane = (lane: Lane): void => {
  lane.unpark()
  if (lane.gates.length > 1) { for (const gate of lane.gates) gate.line!.joint!.delete(lane.key) }
}
