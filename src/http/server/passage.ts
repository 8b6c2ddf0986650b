/** A request's way through the limiter, for the servers that run on promises. */
import { isPromiseLike } from "effect/Predicate"
import { type Handle, isHandle, type Registry, type Visit, visit } from "../../internal/gateway.js"
import type { Outcome } from "../../internal/model/call.js"
import { ResponseError } from "../client/responseError.js"
import { rehearse } from "./dryRun.js"
import type { ServerSettings } from "./options.js"
import { isSkipped, type ServerTarget, serverTarget } from "./policy.js"
import { isCounted, stampsAround } from "./stamp.js"

/**
 * Runs the user's functions. Undefined: the request is skipped, or this guard has counted it already. Rejects with
 * `InvalidCall`, or what they throw.
 */
export const findTarget = async (
  source: Handle | Registry,
  settings: ServerSettings,
  request: object,
  addressOf: () => string | undefined,
  key: ServerSettings["key"] = settings.key
): Promise<ServerTarget | undefined> => {
  const { skip } = settings
  // Read first: calls that are made side by side with one `Request` are not inside each other.
  const outer = stampsAround(request)
  if (skip && isSkipped(await skip(request))) return undefined
  const found = isHandle(source) ? undefined : key ? await key(request, addressOf()) : addressOf()
  return isCounted(outer, source, settings, found) ? undefined : serverTarget(source, settings, request, found, outer)
}

/** Submits a request. Throws `InvalidCall`, or what the user's `perKey` throws. */
export const enter = (target: ServerTarget, settings: ServerSettings, request: unknown): Visit => {
  const { dryRun } = settings
  return dryRun
    ? rehearse(target, settings, (error) => dryRun === true || dryRun(request, error, target.key))
    : visit(target.handle, target.call)
}

/** Tells an adaptive cap how a request went. */
export const outcomeOf = (status: number, response: unknown): Outcome =>
  status < 500 ? { ok: true, value: response } : { ok: false, error: new ResponseError({ status }, undefined) }

/** How an admitted request ended. It has no status if it was never answered, and no outcome if its client left. */
export interface Ending {
  readonly status: number | undefined
  readonly outcome: Outcome | undefined
}

/** Settles an admitted request, then frees its slot. It never rejects: a `settle` that fails leaves the charge. */
export const leave = async (
  call: Visit,
  { handle }: ServerTarget,
  { settle }: ServerSettings,
  request: unknown,
  { outcome, status }: Ending
): Promise<void> => {
  try {
    const answer = status === undefined ? undefined : settle?.(status, request)
    const actual = isPromiseLike(answer) ? await answer : answer
    if (actual != null) call.settle(actual)
  } catch (error) {
    handle.host.logError("settle failed", error)
  }
  call.end(outcome)
}
