/** Calls that need several shared gates. Their stores are asked at once, and each keeps its grant while the others decide. */
import { mark } from "../engine/agenda.js"
import { type Call, type Gate, type Waiter, waitersOf, WAITING } from "../engine/state.js"
import { hasRoom, nextToAsk } from "./asks.js"
import { type Grants, isAlone } from "./grants.js"
import type { Standing } from "./standing.js"

/** A shared gate, as the others of a call see it. */
export interface Member {
  readonly grants: Grants
  readonly undecided: boolean
  readonly standing: Standing
  /** It has a reply that admission has yet to act on. */
  readonly heard: boolean
  /** Gates that keep grants for waiters which stand here. */
  partners: Set<Gate> | undefined
  /** Has its next report ask about a waiter that stands at another gate. */
  invite(waiter: Waiter): void
}

const memberAt = (gate: Gate): Member | undefined => gate.remote as Member | undefined

const noWaiters: ReadonlyArray<Waiter> = []

/** A call's waiters that need this gate and others. */
export const jointWaiters = (gate: Gate, call: Call): ReadonlyArray<Waiter> =>
  call.state !== WAITING || isAlone(call)
    ? noWaiters
    : waitersOf(call).filter(({ lane: { owners } }) => owners.length > 1 && owners.includes(gate))

/** Whether a gate is likely to admit a waiter after `ahead` calls like it. */
export const isLikely = (gate: Gate, waiter: Waiter, ahead: number, now: number): boolean => {
  const member = memberAt(gate)
  return member?.grants.has(waiter.call)
    || ((member?.standing.state ?? "clear") === "clear" && hasRoom(gate, waiter, ahead, now))
}

/** Has the other stores asked about the calls at a gate's front, on each way where all are likely to agree. */
export const inviteOthers = (gate: Gate, front: ReadonlyArray<Waiter>, now: number): void => {
  for (const { call } of front) {
    for (const waiter of jointWaiters(gate, call)) {
      const { owners, parkedAt } = waiter.lane
      if (parkedAt !== gate || !owners.every((other) => other === gate || isLikely(other, waiter, 0, now))) continue
      for (const other of owners) if (other !== gate) memberAt(other)?.invite(waiter)
    }
  }
}

const isDeciding = (gate: Gate, now: number): boolean => {
  const member = memberAt(gate)
  return !!member && (member.heard || (member.undecided && !!nextToAsk(gate, member.grants, now)))
}

/** A call keeps its share only as a claim, or while a store decides on one of its ways. Gives whether any share went. */
export const dropIdleShares = (gate: Gate, grants: Grants, claimant: Call | undefined, now: number): boolean =>
  grants.hasShares && grants.dropShares((call) => {
    if (call === claimant) return false
    const other = jointWaiters(gate, call).find(({ lane }) => isDeciding(lane.parkedAt, now))?.lane.parkedAt
    if (other === undefined) return true
    if (other !== gate) (memberAt(other)!.partners ??= new Set()).add(gate)
    return false
  })

/** Partners that hear of each answer while a gate works through a backlog. Telling all each time would be quadratic. */
const TOLD_IN_PASSING = 512

/** A gate has had its answer, so those that kept grants for its waiters weigh them again. `goesOn`: it asks for more. */
export const tellPartners = ({ partners }: Member, goesOn: boolean): void => {
  let left = goesOn ? TOLD_IN_PASSING : Infinity
  for (const partner of partners ?? []) {
    if (left-- === 0) return
    partners!.delete(partner)
    mark(partner)
  }
}
