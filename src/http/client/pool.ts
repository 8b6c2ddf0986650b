/** A client whose limiter is an `any`, with a member for each API key or endpoint. */
import { type Handle, identityOf, membersOf, revise, view } from "../../internal/gateway.js"
import { timeUntil } from "../../internal/platform/instant.js"
import { historyOf } from "../learning/history.js"
import { backOff } from "../learning/teach.js"

/** Why a member is set aside: it has run out, or it fails every request. */
export type Cause = "spent" | "down"

/** Milliseconds for which a member is set aside, at most. */
const ASIDE: Record<Cause, number> = { spent: 120_000, down: 10_000 }
const LEAST_ASIDE = 1000

/** The faults after which a member is taken to fail every request. */
const FAULTS_IN_A_ROW = 5

interface Health {
  /** The requests in a row whose first fault came here, and when the first of those did. */
  faults: number
  faultySince: number
  /** When any attempt last met a fault here, unless one has done well since. */
  faultAt: number
  aside?: { readonly cause: Cause; readonly until: number }
}

const known = new WeakMap<object, Health>()

const healthOf = (member: Handle): Health => {
  const identity = identityOf(member)
  if (!known.has(identity)) known.set(identity, { faults: 0, faultySince: 0, faultAt: -Infinity })
  return known.get(identity)!
}

const asideFor = (member: Handle, now: number): Cause | undefined => {
  const { aside } = healthOf(member)
  return aside && Math.min(aside.until, view(member).heldUntil) > now ? aside.cause : undefined
}

const hold = (member: Handle, cause: Cause, millis: number): void =>
  revise(member, (now) => {
    healthOf(member).aside = { cause, until: now + millis }
    backOff(member, millis, now)
  })

/**
 * Takes a member out of use, and gives true, if the pool has a better one that one request has yet to be `turnedAway`
 * by. The last member stays in use, so that callers get the server's answer.
 */
export const setAside = (
  pool: Handle,
  member: Handle,
  cause: Cause,
  maxHold: number,
  turnedAway: Set<Handle>
): boolean => {
  const now = pool.host.now()
  turnedAway.add(member)
  // One that is down may be back in a moment.
  const isBetter = (other: Cause | undefined): boolean => other === undefined || (other === "down" && cause === "spent")
  if (!membersOf(pool).some((other) => !turnedAway.has(other) && isBetter(asideFor(other, now)))) return false
  hold(member, cause, Math.min(maxHold, ASIDE[cause]))
  return true
}

/** The members that have not run out. */
export const unspentMembers = (pool: Handle): Array<Handle> =>
  membersOf(pool).filter((member) => asideFor(member, pool.host.now()) !== "spent")

/** An attempt has met no fault. */
export const noteSound = (member: Handle): void =>
  void Object.assign(healthOf(member), { faults: 0, faultAt: -Infinity })

/**
 * Sets a member aside that keeps failing while another has not: if all fail, the fault is the server's. Only a request's
 * `first` fault counts, since it may fail wherever it goes.
 */
export const noteFault = (pool: Handle, member: Handle, first: boolean, maxHold: number): void => {
  const [health, now] = [healthOf(member), pool.host.now()]
  health.faultAt = now
  if (first && ++health.faults === 1) health.faultySince = now
  if (health.faults < FAULTS_IN_A_ROW) return
  // If the others are set aside too, this one comes back with them.
  const waits = membersOf(pool).filter((other) => healthOf(other).faultAt < health.faultySince).flatMap((other) => {
    const cause = asideFor(other, now)
    return cause === "spent" ? [] : cause ? healthOf(other).aside!.until - now : Infinity
  })
  // For as long again as it has been failing, so that a blip costs little.
  const millis = Math.min(Math.max(LEAST_ASIDE, now - health.faultySince), ASIDE.down, maxHold)
  if (waits.length > 0) hold(member, "down", Math.min(millis, Math.max(...waits)))
}

/** Milliseconds until another member opens that has been working, if that is within `longest`, or else 0. */
export const untilSoundMember = (pool: Handle, member: Handle, longest: number): number => {
  const now = pool.host.now()
  const isSound = (other: Handle): boolean =>
    other !== member && historyOf(other).total > 0 && healthOf(other).faultAt === -Infinity && !asideFor(other, now)
  const wait = Math.min(...membersOf(pool).filter(isSound).map((other) => timeUntil(view(other).heldUntil, now)))
  return wait <= longest ? wait : 0
}
