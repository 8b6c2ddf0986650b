import { isSignal } from "../internal/engine/abort.js"
import { callKeys, type CallSpec, defaultCall, forCall, readCall, readCallDuration } from "../internal/options/call.js"
import { invalidCall } from "../internal/options/errors.js"
import { decodeRetry, type RetrySettings } from "../internal/options/retry.js"
import type { Guards } from "./call.js"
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
