/** What a handler can learn of its request's limits. */
import type { Key } from "../../internal/model/options.js"
import { costFor, readCall } from "../../internal/options/call.js"
import { invalidCall, isPending } from "../../internal/options/errors.js"
import { underHold } from "../headers/write.js"
import { type Stamp, stampsOn } from "./stamp.js"

/** One rate, as it was when a request was admitted or refused. */
export interface RequestQuota {
  /** The request's key at the guard of this rate. Undefined unless that guard has a `Keyed`. */
  readonly key: Key | undefined
  readonly limit: number
  /** What is left, in whole units and before any `settle`. It is 0 while the key is held. */
  readonly remaining: number
  /** Milliseconds until the whole allowance is back. */
  readonly resetIn: number
}

/** `requests` is how many more like this one would fit, by which rates of different units can be compared. */
interface Candidate {
  readonly quota: RequestQuota
  readonly requests: number
}

const candidatesOf = ({ call, key, limiters }: Stamp): Array<Candidate> =>
  limiters.filter(({ known }) => known).flatMap(({ stats: { heldFor, rates } }) =>
    rates.map((rate) => {
      const { limit, nextIn, remaining, resetIn, unit } = underHold(rate, heldFor)
      return {
        quota: { key, limit, remaining: Math.floor(remaining), resetIn: Math.max(resetIn, nextIn) },
        requests: Math.floor(remaining / (costFor(readCall(call), unit) || 1))
      }
    })
  )

const tightest = (stamps: ReadonlyArray<Stamp>): RequestQuota | undefined =>
  stamps.flatMap(candidatesOf).sort((a, b) => a.requests - b.requests || b.quota.resetIn - a.quota.resetIn)[0]?.quota

/**
 * The tightest rate of the guards that a request has met: the one with room for the fewest such requests. Undefined if
 * no rate has counted it. `request` is the framework's own, or Koa's or Hono's context. Throws `InvalidCall`.
 *
 * @example
 * app.get("/usage", (request, response) => response.json({ left: quotaOf(request)?.remaining }))
 */
export const quotaOf = (request: object): RequestQuota | undefined => {
  if (typeof request !== "object" || request === null || isPending(request)) {
    throw invalidCall("request", request, "the request that a guard was given")
  }
  const stamps = stampsOn(request)
  // A limit on trial must not change what clients are told of those in force.
  return tightest(stamps.filter(({ settings }) => !settings.dryRun)) ?? tightest(stamps)
}
