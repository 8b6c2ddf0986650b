/** Changing a limiter while it runs. Both APIs call these. */
import { LimiterError } from "../LimiterError.js"
import { batch, earliestOf, timeOut, wake } from "./engine/admission.js"
import { mark } from "./engine/agenda.js"
import { type Call, WAITING } from "./engine/call.js"
import type { Gate, Pin } from "./engine/gate.js"
import { requeue } from "./engine/requeue.js"
import { deadlineOf, evict, routesOf } from "./engine/waiting.js"
import { cleared, closed, invalidOptions } from "./errors.js"
import type { Handle } from "./handle.js"
import { isDue } from "./host.js"
import type { Waiting } from "./model/call.js"
import { waitingView } from "./observe.js"
import * as S from "./options/schema.js"
import { applyChanges, decodeUpdate, type Settings } from "./options/settings.js"
import { carryOver } from "./rules/rates.js"
import type { Rule } from "./rules/rule.js"

/** Picks waiting calls: one by its id, or all that pass a test. */
export type Selector = number | ((call: Waiting) => boolean)

/** Changes a limiter's gate in one step. The gate of an `all` or `any` takes part in decisions from then on. */
const change = (handle: Handle, apply: (gate: Gate) => void): void => {
  const gate = handle.gate()
  batch(() => {
    requeue(gate.passive ? handle.waiters() : [], () => {
      gate.passive = false
      apply(gate)
    })
    mark(gate)
  })
}

const setPaused = (gate: Gate, paused: boolean): void => {
  if (gate.paused === paused) return
  gate.paused = paused
  gate.emit({ _tag: paused ? "Paused" : "Resumed" })
}

/** Stops or resumes starting calls. */
export const pause = (handle: Handle, paused: boolean): void => change(handle, (gate) => setPaused(gate, paused))

const applySettings = (gate: Gate, settings: Settings): void => {
  const previous = gate.settings
  gate.settings = settings
  if (settings.concurrency !== previous.concurrency) gate.resetCap()
  if (settings.rate !== previous.rate || gate.remote) {
    const attached = gate.rules.slice(gate.rates.length)
    gate.rates = gate.remote?.rates(settings.rate) ?? carryOver(gate.rates, settings.rate, gate.host)
    gate.rules = [...gate.rates, ...attached]
  }
  if (settings.queue !== previous.queue) {
    gate.line?.alarm?.set(Infinity)
    gate.line = undefined
  }
}

/** Applies new options. Throws `InvalidOptions`, and then changes nothing. */
export const update = (handle: Handle, options: unknown): void => {
  const changes = decodeUpdate(options, "")
  const settings = applyChanges(changes, handle.peek().settings)
  change(handle, (gate) => {
    const { maxPermits, settings: previous } = gate
    const { concurrency, maxWait, queue, rate } = settings
    const placesHold = queue === previous.queue && rate === previous.rate && maxWait === previous.maxWait
      && (typeof concurrency === "number" ? concurrency : concurrency.max) >= maxPermits
    requeue(placesHold ? [] : handle.waiters(), () => applySettings(gate, settings))
    if ("paused" in changes) setPaused(gate, settings.paused)
    gate.emit({ _tag: "Updated" })
  })
}

const holdDuration = S.field("a finite duration of 0 or more; to stop for good, use pause", (input) => {
  const millis = S.duration(input, "duration")
  return millis < Infinity ? millis : undefined
})

/** Refuses the waiting calls that can no longer start within their `maxWait`. */
export const refuseLate = (calls: ReadonlyArray<Call>, now: number): void => {
  for (const call of calls) {
    if (call.listings === undefined) continue
    if (!isDue(earliestOf(call, routesOf(call), now), deadlineOf(call))) timeOut(call, now)
  }
}

/** Starts nothing for a while. A longer hold stays. Throws `InvalidOptions`. */
export const holdFor = (handle: Handle, input: unknown): void => {
  const duration = holdDuration(input, "duration")
  change(handle, (gate) => {
    const now = gate.host.now()
    if (isDue(now + duration, Math.max(now, gate.heldUntil))) return
    gate.heldUntil = now + duration
    gate.remote?.hold(gate.heldUntil)
    gate.emit({ _tag: "Held", duration })
    refuseLate(handle.waiters(), now)
  })
}

/** Forgets what the rates have spent, any hold, attached rules and an adaptive cap. */
export const reset = (handle: Handle): void =>
  change(handle, (gate) => {
    gate.remote?.reset()
    gate.resetLimits()
    gate.emit({ _tag: "Reset" })
  })

/** Adds a rule that is not one of the options, such as a quota learnt from a server. It lasts until `reset`. */
export const attachRule = (handle: Handle, rule: Rule): void =>
  change(handle, (gate) => {
    gate.rules = [...gate.rules, rule]
  })

const select = (handle: Handle, selector: Selector | undefined): Array<Call> => {
  const calls = handle.waiters().sort((a, b) => a.id - b.id)
  if (selector === undefined) return calls
  if (typeof selector === "number") return calls.filter((call) => call.id === selector)
  if (typeof selector !== "function") throw invalidOptions("selector", selector, "a call's id or a predicate")
  const now = handle.host.now()
  // The predicate is the user's code, and may itself have ended some calls.
  return calls.filter((call) => selector(waitingView(call, now))).filter((call) => call.state === WAITING)
}

/** Refuses waiting calls with `Cleared`. Gives their number. */
export const clear = (handle: Handle, selector?: Selector): number => {
  const calls = select(handle, selector)
  const gate = handle.peek()
  const error = cleared()
  batch(() => {
    for (const call of calls) evict(call, error)
    gate.emit({ _tag: "Cleared", count: calls.length })
    if (selector === undefined) [...gate.pins ?? []].forEach((pin) => pin(error))
  })
  return calls.length
}

/** Gives waiting calls another priority. Gives their number. Throws `InvalidOptions`. */
export const setPriority = (handle: Handle, selector: Selector, input: number): number => {
  const priority = S.number("a number", (value) => value === value)(input, "priority")
  const calls = select(handle, selector ?? null)
  batch(() => requeue(calls, () => calls.forEach((call) => call.spec = { ...call.spec, priority })))
  return calls.length
}

/** Refuses a gate's waiters and every later call. Running calls go on. */
export const closeGate = (gate: Gate, waiters: ReadonlyArray<Call>): void => {
  if (gate.closed) return
  batch(() => {
    requeue(waiters, () => gate.closed = true)
    gate.emit({ _tag: "Closed" })
    ;[...gate.pins ?? []].forEach((pin) => pin(closed()))
    // Even inside a flush, no timer outlives the scope.
    gate.line?.alarm?.set(Infinity)
    mark(gate)
  })
}

/** Closes a limiter. */
export const close = (handle: Handle): void => closeGate(handle.gate(), handle.waiters())

/** Keeps a limiter from being idle until the returned function is called. */
export const pin = (handle: Handle, onRefusal: Pin): () => void => {
  try {
    handle.routes()
  } catch (error) {
    // A key that no call could use, as at `maxKeys`, must not be given room by its pin. The call reports why.
    if (error instanceof LimiterError) return () => {}
    throw error
  }
  const gate = handle.gate()
  ;(gate.pins ??= new Set()).add(onRefusal)
  return () => {
    gate.pins!.delete(onRefusal)
    wake(gate)
  }
}
