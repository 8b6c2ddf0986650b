/** The one retry loop, for Promise calls and for the items of pipelines and work queues in both APIs. */
import { LimiterError } from "../../LimiterError.js"
import type { Abortable } from "../engine/abort.js"
import { addPin, refuseIfShutOut } from "../engine/control.js"
import { waitsForAbandoned } from "../engine/fit.js"
import type { Handle } from "../engine/handle.js"
import { makeRetrier, type Retrier } from "../engine/retrier.js"
import { type Call, type Pin, type Route, RUNNING, WAITING } from "../engine/state.js"
import { explained } from "../options/errors.js"
import { mayRetry, type RetrySettings } from "../options/retry.js"
import { Alarm } from "../platform/alarm.js"
import { inThisContext } from "../platform/asyncContext.js"

/** One attempt under way. Aborting it makes it report. */
export interface Attempt extends Abortable {
  readonly call: Call
}

/** Hears how an attempt ended, once, before its slot passes on. `failure` is given if it may be tried again. */
export type AttemptReport = (ok: boolean, result: unknown, failure?: { readonly error: unknown }) => void

/** What the loop needs of an API. None of it may throw. */
export interface Attempter {
  /** It may report before it returns. It goes to the retrier's `target`, and tells the retrier when its task begins. */
  attempt(report: AttemptReport, retrier: Retrier): Attempt
  /** The last attempt's outcome. */
  ended(ok: boolean, result: unknown): void
  /** The end came between attempts: by `abort`, by `clear` or `close`, or by a `while` that threw. */
  cutShort(how: "aborted" | "refused" | "crashed", reason: unknown): void
  /** Milliseconds that an attempt waits for the slots of tasks that timed out and go on. */
  readonly patience: number
}

/** Undefined when the limiter is closed. A key that finds no room has no route to keep. */
const routesToPin = (handle: Handle): ReadonlyArray<Route> | undefined => {
  try {
    const routes = handle.routes()
    return handle.peek().closed ? undefined : routes
  } catch (error) {
    return error instanceof LimiterError && error.reason._tag === "Closed" ? undefined : []
  }
}

/** Makes attempts until one succeeds or `settings` say no more. All of it runs in the caller's async context. */
export const withRetries = (handle: Handle, settings: RetrySettings, api: Attempter): Abortable => {
  const { host } = handle
  const inCaller = inThisContext((task: () => void) => task())
  const alarm = new Alarm(host, () => inCaller(current ? checkStuck : next))
  const retrier = makeRetrier(handle, settings)
  let phase: "attempting" | "between" | "ended" = "attempting"
  let current: Attempt | undefined
  let latest: Attempt | undefined
  let failures = 0
  let aborted: [reason: unknown] | undefined
  let unpin: (() => void) | undefined
  /** The latest attempt that was given up while its task went on. */
  let abandoned: { readonly call: Call; readonly error: unknown } | undefined

  const end = (tell: () => void): void => {
    if (phase === "ended") return
    phase = "ended"
    alarm.set(Infinity)
    inCaller(tell)
    unpin?.()
  }

  const failed = (result: unknown, error: unknown): void => {
    const routes = routesToPin(handle)
    if (routes === undefined) return end(() => api.ended(false, result))
    const refused = (refusal: LimiterError): void =>
      end(() => api.cutShort("refused", explained(refusal, handle.label)))
    const pin: Pin = {
      routes,
      drainsBefore: retrier.drainsBefore,
      call: () => phase === "between" ? latest?.call : undefined,
      refuse: (refusal) => phase === "between" && refused(refusal)
    }
    unpin = addPin(pin)
    const crashed = (thrown: unknown): void => end(() => api.cutShort("crashed", thrown))
    const decided = (again: boolean): void => {
      if (!again) end(() => api.ended(false, result))
      else if (phase === "between" && !(routes.length > 0 && refuseIfShutOut(pin))) {
        const delay = retrier.grant(error, failures, host.random(), host.wall())
        if (delay === undefined) return decided(false)
        // First, since `onRetry` may end the call.
        alarm.set(host.now() + delay)
        host.shield(() => settings.onRetry?.({ attempt: failures, delay, error }))
      }
    }
    try {
      const again = mayRetry(settings, error, ++failures)
      if (typeof again === "boolean") decided(again)
      else again.then(decided, crashed)
    } catch (thrown) {
      crashed(thrown)
    }
  }

  const next = (): void => {
    const unpinEarlier = unpin
    let reported = false
    let attempt: Attempt | undefined = undefined
    unpin = undefined
    phase = "attempting"
    latest = attempt = api.attempt((ok, result, failure) => {
      reported = true
      current = undefined
      alarm.set(Infinity)
      if (failure === undefined || aborted) return end(() => api.ended(ok, result))
      if (attempt?.call.state === RUNNING && abandoned?.call.state !== RUNNING) {
        abandoned = { call: attempt.call, error: result }
      }
      phase = "between"
      inCaller(() => failed(result, failure.error))
    }, retrier)
    if (!reported) {
      current = attempt
      if (aborted) attempt.abort(aborted[0])
      else watchStuck()
    }
    // Only now, so that the limiter is not idle in between.
    unpinEarlier?.()
  }

  const mayBeStuck = (): boolean => current?.call.state === WAITING && abandoned?.call.state === RUNNING

  const watchStuck = (): void => alarm.set(mayBeStuck() ? host.now() + api.patience : Infinity)

  const checkStuck = (): void =>
    mayBeStuck() && waitsForAbandoned(current!.call, host.now()) ? abort(abandoned!.error) : watchStuck()

  const abort = (reason: unknown): void => {
    aborted ??= [reason]
    if (phase === "between") end(() => api.cutShort("aborted", reason))
    else current?.abort(reason)
  }

  next()
  return { abort }
}
