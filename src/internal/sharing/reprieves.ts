/** Refusing calls for `maxWait` or a full queue, which with a store has to wait for its answer. */
import { append } from "../engine/queue/allocation.js"
import { forgo, shed } from "../engine/rearrange.js"
import { type Call, type Gate, type Remote, type Waiter, waitersOf, WAITING, waitingAt } from "../engine/state.js"
import { awaitedStore, deadlineOf, timeOut } from "../engine/waiting.js"
import { isDue } from "../platform/instant.js"
import type { Backend } from "./contract.js"

const judge = (call: Call, now: number): void => {
  if (isDue(deadlineOf(call), now)) return timeOut(call, now)
  for (const gate of waitingAt(call)) {
    const { capacity } = gate.settings.queue
    // A call that is shed here may go on waiting at another member of an `any`.
    while (call.state === WAITING && !call.spec.patient && gate.waiting > capacity && waitingAt(call).includes(gate)) {
      shed(gate, gate.victims?.first?.item ?? call, now)
    }
  }
}

/**
 * A call whose time is up waits behind another's refusal, so it makes way where it has been refused itself. Members
 * whose orders differ would otherwise each be held up by the call that the other has yet to ask about.
 */
const makeWay = (call: Call, now: number): void => {
  if (isDue(deadlineOf(call), now)) forgo(call, ({ lane }) => lane.parkedAt.remote?.mayGrant(call) === false, now)
}

type Owner = Remote & { readonly undecided: boolean }

class Reprieve {
  readonly call: Call
  /** When its patience ends. */
  until = Infinity

  constructor(call: Call) {
    this.call = call
  }
}

/** What a gate has heard since it last judged: nothing, grants for all that it asked, or anything else. */
export type Heard = "nothing" | "progress" | "setback"

/**
 * Calls that are past their `maxWait` or the queue's capacity, and wait only for one store's answer. Our own backlog is
 * no fault of theirs, so their patience runs from an answer: for a lease while all is granted, and else for a timeout.
 */
export class Reprieves {
  private readonly owner: Owner
  private readonly backend: Backend
  private calls: Array<Reprieve> | undefined = undefined

  constructor(owner: Owner, backend: Backend) {
    this.owner = owner
    this.backend = backend
  }

  get size(): number {
    return this.calls?.length ?? 0
  }

  add(call: Call): void {
    this.calls = append(this.calls, new Reprieve(call))
  }

  /** Judges those that await no answer any more. The newest go first: a full queue would have turned them away. */
  judge(now: number, heard: Heard): void {
    const { backend, calls, owner } = this
    if (calls === undefined) return
    const patience = heard === "nothing" ? Infinity : heard === "progress" ? backend.lease : backend.timeout
    let kept: typeof calls | undefined
    this.calls = undefined
    for (let i = calls.length - 1; i >= 0; i--) {
      const each = calls[i]
      const { call } = each
      if (call.state !== WAITING) continue
      const store = now < each.until ? awaitedStore(call) : undefined
      if (store === owner) {
        each.until = Math.min(each.until, Math.max(now, deadlineOf(call)) + patience)
        kept = append(kept, each)
        if (!owner.undecided) makeWay(call, now)
      } else if (store !== undefined) store.reprieve(call)
      else judge(call, now)
    }
    if (kept) this.calls = kept.reverse().concat(this.calls ?? [])
  }
}

/** Whether a waiter that cannot start here before `earliest` goes on waiting. Under `any`, another member may be sooner. */
export const goesOnWaiting = ({ call, counted }: Waiter, earliest: number, now: number): boolean =>
  !isDue(deadlineOf(call), now) && (!counted || isDue(earliest, deadlineOf(call)))

/** Refuses calls that cannot wait until `earliest`, the time the store named for `next`. Gives whether `next` was one. */
export const refuseLate = (gate: Gate, next: Waiter, earliest: number, now: number): boolean => {
  // Under `any`, another member may yet admit it.
  if (!next.counted) return false
  if (!goesOnWaiting(next, earliest, now)) {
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
