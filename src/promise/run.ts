/** From the options of `run` to a call, or to a series of attempts. */
import { isSignal } from "../internal/abort.js"
import { invalidCall } from "../internal/errors.js"
import { callKeys, type CallSpec, defaultCall, forCall, readCall, readCallDuration } from "../internal/options/call.js"
import { decodeRetry, type RetrySettings } from "../internal/retry.js"
import { GuardedCall, type Guards, type Owner, PromiseCall, type Task } from "./call.js"
import { launch } from "./launch.js"
import type { RunOptions } from "./types.js"

/** Checked options of `run`. */
export interface Plan {
  readonly spec: CallSpec
  readonly guards: Guards | undefined
  readonly retry: RetrySettings | undefined
}

const plainPlan: Plan = { spec: defaultCall, guards: undefined, retry: undefined }

/** The keys of `RunOptions`. */
export const runKeys: ReadonlyArray<string> = [...callKeys, "signal", "timeout", "retry", "settle", "releaseOnAbort"]

/** Checks the options of a call, of which `keys` may be present. Throws `InvalidCall`. */
export const readPlan = (options: RunOptions<never> | undefined, keys: ReadonlyArray<string> = runKeys): Plan => {
  if (options === undefined) return plainPlan
  const spec = readCall(options, keys)
  const { releaseOnAbort = false, retry, settle, signal, timeout } = options
  if (signal !== undefined && !isSignal(signal)) throw invalidCall("signal", signal, "an AbortSignal")
  if (settle !== undefined && typeof settle !== "function") throw invalidCall("settle", settle, "a function")
  if (typeof releaseOnAbort !== "boolean") throw invalidCall("releaseOnAbort", releaseOnAbort, "true or false")
  const millis = timeout === undefined ? Infinity : readCallDuration(timeout, "timeout")
  if (millis === 0) throw invalidCall("timeout", timeout, "a duration above 0; leave it out for none")
  return {
    spec,
    guards: signal || settle || millis < Infinity ? { signal, timeout: millis, settle, releaseOnAbort } : undefined,
    retry: retry === 0 ? undefined : forCall(decodeRetry, retry, "retry")
  }
}

/** `Promise.withResolvers` without its object or a closure per call. */
let lastResolve: ((value: unknown) => void) | undefined
const keepResolve = (resolve: (value: unknown) => void): void => void (lastResolve = resolve)

const attempt = (owner: Owner, { guards, spec }: Plan, task: Task): Promise<unknown> => {
  const promise = new Promise(keepResolve)
  const call = guards
    ? new GuardedCall(owner, spec, task, lastResolve!, guards)
    : new PromiseCall(owner, spec, task, lastResolve!)
  lastResolve = undefined
  call.enter()
  return promise
}

/** Runs a task as planned. */
export const execute = (owner: Owner, plan: Plan, task: Task): Promise<unknown> =>
  plan.retry === undefined
    ? attempt(owner, plan, task)
    : new Promise((resolve, reject) => launch(owner, plan, task, (ok, result) => (ok ? resolve : reject)(result)))
