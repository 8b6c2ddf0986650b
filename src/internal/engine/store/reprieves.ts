/** Refusing calls for `maxWait` or a full queue, which with a store has to wait for its answer. */
import { isDue } from "../../time/instant.js"
import { shed } from "../rearrange.js"
import { type Call, type Gate, type Remote, type Waiter, waitersOf, WAITING, waitingAt } from "../state.js"
import { awaitedStore, deadlineOf, timeOut } from "../waiting.js"

const judge = (call: Call, now: number): void => {
  if (isDue(deadlineOf(call), now)) return timeOut(call, now)
  for (const gate of waitingAt(call)) {
    const { capacity } = gate.settings.queue
    if (call.state !== WAITING || call.spec.patient || gate.waiting <= capacity) continue
    shed(gate, gate.victims?.first?.item ?? call, now)
  }
}

/**
 * Judges the calls that no longer await an answer, or have had `patience` milliseconds beyond their deadline. The
 * newest go first, since they are the ones a full queue would have turned away.
 */
export const judgeReprieved = (calls: Set<Call>, owner: Remote, now: number, patience: number): void => {
  for (const call of [...calls].reverse()) {
    const store = call.state === WAITING && now < deadlineOf(call) + patience ? awaitedStore(call) : undefined
    if (store === owner) continue
    calls.delete(call)
    if (store !== undefined) store.reprieve(call)
    else if (call.state === WAITING) judge(call, now)
  }
}

/** Refuses calls that cannot wait until `earliest`, the time the store named for `next`. Gives whether `next` was one. */
export const refuseLate = (gate: Gate, next: Waiter, earliest: number, now: number): boolean => {
  // Under `any`, another member may yet admit it.
  if (!next.counted) return false
  const deadline = deadlineOf(next.call)
  if (isDue(deadline, now) || !isDue(earliest, deadline)) {
    timeOut(next.call, now)
    return true
  }
  const { deadlines } = gate
  for (let first = deadlines?.first; first && !isDue(earliest, first.key); first = deadlines?.first) {
    // One that is parked elsewhere may be ahead of `next`.
    const waiters = waitersOf(first.item)
    if (waiters.length > 1 || waiters[0].lane.parkedAt !== gate) break
    timeOut(first.item, now)
  }
  return false
}
