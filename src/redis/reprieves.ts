/** Calls that would have been refused, for `maxWait` or a full queue, had Redis already answered for them. */
import { timeOut } from "../internal/engine/admission.js"
import { type Call, WAITING } from "../internal/engine/call.js"
import type { Remote } from "../internal/engine/remote.js"
import { awaitedStore, maxWaitOf, shed, waitingAt } from "../internal/engine/waiting.js"
import { isDue } from "../internal/host.js"

/** When a waiting call's `maxWait` ends. */
export const deadlineOf = (call: Call): number => call.arrivedAt + maxWaitOf(call, waitingAt(call))

const judge = (call: Call, now: number): void => {
  if (isDue(deadlineOf(call), now)) return timeOut(call, now)
  for (const gate of waitingAt(call)) {
    const { capacity } = gate.settings.queue
    if (call.state !== WAITING || call.spec.patient || gate.waiting <= capacity) continue
    shed(gate, gate.line?.victims?.peek()?.call ?? call, now)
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
