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

/** Calls that are past their `maxWait` or the queue's capacity, and wait only for one store's answer. */
export class Reprieves {
  private readonly owner: Remote
  private readonly patience: number
  /** Each with the time of the first answer since it came. The wait for that one is no fault of the call's. */
  private calls: Array<{ readonly call: Call; since: number }> = []

  constructor(owner: Remote, patience: number) {
    this.owner = owner
    this.patience = patience
  }

  get size(): number {
    return this.calls.length
  }

  add(call: Call): void {
    this.calls.push({ call, since: Infinity })
  }

  /**
   * Judges the calls that no longer await an answer, or have had answers for `patience` milliseconds and none for them.
   * The newest go first, since they are the ones a full queue would have turned away.
   */
  judge(now: number, answered: boolean): void {
    const { calls, owner, patience } = this
    if (calls.length === 0) return
    const kept: typeof calls = []
    this.calls = []
    for (let i = calls.length - 1; i >= 0; i--) {
      const { call, since } = calls[i]
      if (call.state !== WAITING) continue
      const store = now < Math.max(deadlineOf(call), since) + patience ? awaitedStore(call) : undefined
      if (store === owner) kept.push({ call, since: answered ? Math.min(since, now) : since })
      else if (store !== undefined) store.reprieve(call)
      else judge(call, now)
    }
    if (kept.length > 0) this.calls = kept.reverse().concat(this.calls)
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
