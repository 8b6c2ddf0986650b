import type { Host } from "../../internal/platform/host.js"
import type { LimiterError } from "../../LimiterError.js"

/** Milliseconds without a failure after which an outage is worth a warning of its own. */
const QUIET = 60_000

const failedAt = new WeakMap<object, number>()

/** A guard answers for the caller, who would otherwise never see why its store fails. Logs that once for a spell of failures. */
export const warnOfOutage = (guard: object, host: Host, error: LimiterError): void => {
  const now = host.now()
  if (now > (failedAt.get(guard) ?? -Infinity) + QUIET) host.warn(`requests get 503. ${error.message}`)
  failedAt.set(guard, now)
}
