/** Changing a limiter while it runs. Both APIs call these, and each is one step. */
import * as MutableRef from "effect/MutableRef"
import type { LimiterError } from "../../LimiterError.js"
import type { Waiting } from "../model/call.js"
import { cleared, closed, invalidOptions, naming, notPromised } from "../options/errors.js"
import * as S from "../options/fields.js"
import { applyChanges, decodeUpdate, defaultSettings, type Settings } from "../options/settings.js"
import { isDue } from "../platform/instant.js"
import type { Rate } from "../rates/rate.js"
import { carryOver } from "../rates/rates.js"
import type { Rule } from "../rates/rule.js"
import { batch } from "./admission.js"
import { afterStep, inMidStep, mark } from "./agenda.js"
import type { Culprit } from "./blame.js"
import type { Handle } from "./handle.js"
import { dropTooLarge, inArrivalOrder, refuseLate, relist, reoffer, reseat, shutOut } from "./rearrange.js"
import { type Call, type Gate, gatesOf, type Pin, WAITING, waitingView } from "./state.js"
import { evict, noteRefusal } from "./waiting.js"

/** Picks waiting calls: one by its id, or all that pass a test. */
export type Selector = number | ((call: Waiting) => boolean)

/** Makes a change now or, for a comparator that asks in the middle of a step, when that has ended. */
const step = (apply: () => void): void => inMidStep() ? afterStep(apply) : batch(apply)

const hasNoLimit = (gate: Gate): boolean =>
  !gate.paused && gate.rules.length === 0 && gate.heldUntil === 0 && gate.cap === Infinity
  && gate.settings.queue === defaultSettings.queue

/**
 * Changes a limiter's gate. `apply` says whether waiting calls may now start later than they would have. The gate of
 * an `all` or `any` takes part in decisions only while it has a limit.
 */
export const change = (handle: Handle, apply: (gate: Gate, now: number) => "later" | void): void =>
  step(() => {
    const gate = handle.gate()
    const now = gate.host.now()
    const effect = apply(gate, now)
    const passive = handle.isCombined && hasNoLimit(gate)
    if (passive !== gate.passive) reseat(handle.waiters(), now, () => gate.passive = passive)
    if (effect === "later" && gate.impatient > 0) refuseLate(handle.waiters(), now)
    mark(gate)
  })

const setPaused = (gate: Gate, paused: boolean): void => {
  if (gate.paused === paused) return
  gate.paused = paused
  gate.emit({ _tag: paused ? "Paused" : "Resumed" })
}

/** Stops or resumes starting calls. */
export const pause = (handle: Handle, paused: boolean): void => change(handle, (gate) => setPaused(gate, paused))

const setSettings = (gate: Gate, settings: Settings): void => {
  const previous = gate.settings
  MutableRef.set(gate.settingsRef.ref, settings)
  if (settings.concurrency !== previous.concurrency) gate.resetCap()
  if (settings.rate !== previous.rate || gate.remote) {
    const attached = gate.rules.slice(gate.rates.length)
    gate.rates = gate.remote?.rates(settings.rate)
      ?? carryOver(gate.rates as ReadonlyArray<Rate>, settings.rate, gate.host, gate.host.now())
    gate.rules = [...gate.rates, ...attached]
  }
  if (gate.line?.order.fair) gate.line.order.fair.weights = settings.queue.weights
}

/** The largest call that fits, as one number for the cap and one per rate. */
const bounds = (gate: Gate): Array<readonly [unit: string | undefined, most: number]> =>
  gate.rates.map(({ maxCost, unit }) => [unit, maxCost])

/** Takes new settings, and touches waiting calls only as far as the difference demands. */
const applySettings = (handle: Handle, gate: Gate, settings: Settings, now: number): "later" | void => {
  const { maxPermits, settings: previous } = gate
  const [{ aging, order, overflow, weights }, costs] = [settings.queue, bounds(gate)]
  const reorders = order !== previous.queue.order || aging !== previous.queue.aging
    || (order === "fair" && !weights?.size !== !previous.queue.weights?.size)
  if (reorders) {
    reseat(handle.waiters(), now, () => {
      setSettings(gate, settings)
      gate.line = undefined
    })
  } else {
    const relists = overflow !== previous.queue.overflow || settings.maxWait !== previous.maxWait
    relist(relists ? handle.waiters() : [], () => setSettings(gate, settings))
  }
  const shrank = gate.maxPermits < maxPermits
    || bounds(gate).some(([unit, most]) => most < Math.min(...costs.flatMap((old) => old[0] === unit ? old[1] : [])))
  if (shrank) dropTooLarge(handle.waiters(), now)
  reoffer(gate, now)
  if (reorders || shrank || settings.rate !== previous.rate || settings.maxWait !== previous.maxWait) return "later"
}

/** Applies new options. Throws `InvalidOptions`, and then changes nothing. */
export const update = (handle: Handle, options: unknown): void => {
  const changes = naming(() => handle.label, () => decodeUpdate(options, ""))
  applyChanges(changes, handle.peek().settings)
  handle.checkUpdate?.(changes)
  change(handle, (gate, now) => {
    const settings = applyChanges(changes, gate.settings)
    const effect = settings === gate.settings ? undefined : applySettings(handle, gate, settings, now)
    if ("paused" in changes) setPaused(gate, settings.paused)
    gate.emit({ _tag: "Updated" })
    return effect
  })
}

const holdDuration = /* @__PURE__ */ S.field("a finite duration of 0 or more; to stop for good, use pause", (input) => {
  const millis = S.duration(input, "duration")
  return millis < Infinity ? millis : undefined
})

/** Starts nothing for a while. A longer hold stays. Throws `InvalidOptions`. */
export const holdFor = (handle: Handle, input: unknown): void => {
  const duration = naming(() => handle.label, () => holdDuration(input, "duration"))
  change(handle, (gate, now) => {
    if (isDue(now + duration, Math.max(now, gate.heldUntil))) return
    gate.heldUntil = now + duration
    gate.remote?.hold(gate.heldUntil)
    gate.emit({ _tag: "Held", duration })
    return "later"
  })
}

/** Forgets what the rates have spent, any hold, attached rules and an adaptive cap. */
export const reset = (handle: Handle): void =>
  change(handle, (gate) => {
    gate.remote?.reset()
    gate.resetLimits()
    gate.emit({ _tag: "Reset" })
  })

/** Makes a limiter like a new one with these settings. Its calls and its listeners stay. */
export const renew = (handle: Handle, settings: Settings, done: (gate: Gate) => void): void => {
  step(() => {
    reset(handle)
    change(handle, (gate, now) => {
      const { drain } = gate
      gate.closed = false
      gate.drain = undefined
      drain?.end()
      Object.assign(gate, { started: gate.running, finished: 0, failed: 0, refused: 0, cancelled: 0 })
      const effect = settings === gate.settings ? undefined : applySettings(handle, gate, settings, now)
      setPaused(gate, settings.paused)
      done(gate)
      return effect
    })
  })
}

/** Adds a rule that is not one of the options, such as a quota learnt from a server. It lasts until `reset`. */
export const attachRule = (handle: Handle, rule: Rule): void =>
  change(handle, (gate) => {
    gate.rules = [...gate.rules, rule]
  })

const isWaiting = (call: Call): boolean => call.state === WAITING

/** Runs the user's test, so it comes before the step. That may itself end some calls. */
const select = (handle: Handle, selector: Selector | undefined): Array<Call> => {
  if (typeof selector === "number") return handle.waiters().filter((call) => call.id === selector)
  const calls = inArrivalOrder(handle.waiters())
  if (selector === undefined) return calls
  if (typeof selector !== "function") throw invalidOptions("selector", selector, "a call's id or a predicate")
  const now = handle.host.now()
  return calls.filter((call) => isWaiting(call) && notPromised("which()", selector(waitingView(call, now))))
    .filter(isWaiting)
}

/** Refuses a call that is between two attempts. It may be pinned to other gates that are closing in the same step. */
const refusePin = (pin: Pin, error: LimiterError, culprit: Culprit): void => {
  if (pin.isRefused) return
  pin.isRefused = true
  const call = pin.call()
  if (call) noteRefusal(call, gatesOf(pin.routes), error, culprit)
  afterStep(() => pin.refuse(error))
}

/** Refuses waiting calls with `Cleared`. Gives their number. */
export const clear = (handle: Handle, selector?: Selector): number => {
  const calls = select(handle, selector)
  const gate = handle.peek()
  const [error, culprit] = [cleared(), { gate, limit: "cleared" }]
  step(() => {
    for (const call of calls) if (isWaiting(call)) evict(call, error, culprit)
    if (selector === undefined) gate.pins?.forEach((pin) => refusePin(pin, error, culprit))
    gate.emit({ _tag: "Cleared", count: calls.length })
  })
  return calls.length
}

/** Gives waiting calls another priority. Gives their number. Throws `InvalidOptions`. */
export const setPriority = (handle: Handle, selector: Selector, input: number): number => {
  const priority = naming(() => handle.label, () => S.number("a number", (value) => value === value)(input, "priority"))
  const calls = select(handle, selector ?? null)
  step(() => {
    const moving = calls.filter((call) => isWaiting(call) && call.spec.priority !== priority)
    const now = handle.host.now()
    reseat(moving, now, () => moving.forEach((call) => call.spec = { ...call.spec, priority }))
    refuseLate(moving, now)
  })
  return calls.length
}

/** Whether every route of a retry has a gate that will not take it. */
const isShutOut = ({ drainsBefore, routes }: Pin): boolean =>
  routes.every(({ gates }) => gates.some((gate) => gate.shutsOut(drainsBefore)))

/** Refuses a call between two attempts if it has no way left. */
export const refuseIfShutOut = (pin: Pin): boolean => {
  const gate = isShutOut(pin) && gatesOf(pin.routes).find((each) => each.shutsOut(pin.drainsBefore))
  if (gate) step(() => refusePin(pin, closed(), { gate, limit: "closed" }))
  return !!gate
}

/** Refuses a gate's waiters and every later call. Running calls go on. */
export const closeGate = (gate: Gate, waiters: () => ReadonlyArray<Call>): void =>
  step(() => {
    if (gate.closed) return
    gate.closed = true
    if (gate.waiting > 0) shutOut(gate, waiters(), gate.host.now())
    gate.pins?.forEach(refuseIfShutOut)
    gate.emit({ _tag: "Closed" })
    gate.pins?.clear()
    // Even inside a flush, no timer outlives the scope.
    gate.alarm?.set(Infinity)
    mark(gate)
    gate.drain?.end()
  })

/** Puts a pin into its gates. Gives the function that takes it out. */
export const addPin = (pin: Pin): () => void => {
  const gates = gatesOf(pin.routes).filter((gate) => !gate.shutsOut(pin.drainsBefore))
  for (const gate of gates) (gate.pins ??= new Set()).add(pin)
  return () =>
    batch(() => {
      for (const gate of gates) if (gate.pins!.delete(pin)) mark(gate)
    })
}
