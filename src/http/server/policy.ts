/** What all servers decide and answer. They differ only in how they wait and write. */
import {
  type Allowance,
  allowanceOf,
  allowancesBeside,
  boundsWaiting,
  type Handle,
  holdFor,
  includes,
  isRegistry,
  memberAllowances,
  ratesByWay,
  type Registry,
  stats
} from "../../internal/gateway.js"
import type { Limiter } from "../../internal/model/limiter.js"
import type { Key } from "../../internal/model/options.js"
import { costFor, readCall } from "../../internal/options/call.js"
import { invalidCall } from "../../internal/options/errors.js"
import type { LimiterError } from "../../LimiterError.js"
import { type Published, toSeconds, underHold, writeRateLimit } from "../headers/write.js"
import { type Target, targetOf } from "../target.js"
import type { ServerSettings } from "./options.js"
import { warnOfOutage } from "./outageWarning.js"
import { addStamp, type Stamp } from "./stamp.js"

/** The status that servers log for a client that left before its answer. */
export const CLIENT_GONE = 499

/** The header of a refusal's line of text. */
export const PLAIN_TEXT = { "Content-Type": "text/plain; charset=utf-8" }

/** Reads what `skip` gave. Throws `InvalidCall`, since a mistake there must not lift the limit. */
export const isSkipped = (answer: unknown): boolean => {
  if (answer && answer !== true) throw invalidCall("skip()", answer, "true or false")
  return answer === true
}

/** Where a request goes, and under which key if that is a `Keyed`. */
export interface ServerTarget extends Target {
  readonly key: Key | undefined
  readonly stamp: Stamp
}

/** Where a request goes. Without a stated bound it does not wait: an endless queue would let clients fill the memory. */
export const serverTarget = (
  source: Handle | Registry,
  settings: ServerSettings,
  request: object,
  key: Key | undefined,
  outer: ReadonlyArray<Stamp>
): ServerTarget => {
  const { call, handle, own } = targetOf(source, settings, request, () => key!)
  const bounded = call.maxWait !== undefined || boundsWaiting(handle)
  const stamp = addStamp(request, outer, { settings, source, key, call })
  return { own, handle, key, stamp, call: bounded ? call : { ...call, maxWait: 0 } }
}

const isKnown = ({ shared }: Allowance): boolean => shared?.reachable !== false

const publishWhole = (shown: Handle, unnamed: string): Published => {
  const { name = unnamed, stats } = allowanceOf(shown)
  if (!shown.isCombined) return { name, stats, known: isKnown(stats) }
  const members = memberAllowances(shown)
  const rates = members.flatMap(({ heldFor, rates }) => rates.map((rate) => underHold(rate, heldFor)))
  return { name, stats: { ...stats, rates }, known: members.every(isKnown) }
}

/** Of an `any`, only the member that admitted the request has a say. */
const publish = (handle: Handle, unnamed: string, chosen: Handle | undefined): Array<Published> =>
  chosen === undefined || !includes(handle, chosen) ? [publishWhole(handle, unnamed)] : [
    publishWhole(chosen, unnamed),
    ...allowancesBeside(handle, chosen).map(({ name = unnamed, stats }) => ({ name, stats, known: isKnown(stats) }))
  ]

const published = ({ own }: Target, { within }: ServerSettings, chosen?: Handle): Array<Published> => [
  ...publish(own, "default", chosen),
  ...within ? publish(within, "shared", chosen) : []
]

/** Notes on the request what is left now, under `any` at the member `chosen`. */
export const noteAllowance = (target: ServerTarget, settings: ServerSettings, chosen: Limiter | undefined): void => {
  target.stamp.limiters = published(
    target,
    settings,
    chosen === target.handle ? undefined : chosen as Handle | undefined
  )
}

const headersOf = ({ limiters, names, settings }: Stamp): Record<string, string> =>
  // Clients that read the fields slow down, which a dry run must not make them do.
  settings.headers === false || settings.dryRun ? {} : writeRateLimit(limiters, names)

/** Lets in a request that has just been admitted, and gives its headers. The guard ends `stamp.inside`. */
export const letIn = (
  target: ServerTarget,
  settings: ServerSettings,
  chosen: Limiter | undefined
): Record<string, string> => {
  target.stamp.inside = true
  // A dry run's call takes its own course, and is noted there.
  if (!settings.dryRun) noteAllowance(target, settings, chosen)
  return headersOf(target.stamp)
}

/** The response to a refused request. */
export interface Rejection {
  readonly status: number
  readonly text: string
  readonly headers: Record<string, string>
}

/** Milliseconds until the rates and holds let a call through. */
const closedFor = (limiters: ReadonlyArray<Published>): number =>
  Math.max(...limiters.flatMap(({ stats }) => [stats.heldFor, ...stats.rates.map((rate) => rate.nextIn)]))

/** Whether a limiter's rate has no room for the request, as opposed to a cap or a hold. */
const isOverRate = ({ call }: Target, { heldFor, rates }: Allowance): boolean => {
  const spec = readCall(call)
  return heldFor === 0 && rates.some(({ nextIn, remaining, unit }) => {
    const cost = costFor(spec, unit)
    return remaining < cost || (cost >= 1 && nextIn > 0)
  })
}

/** Holds a key that has run over its rate. Gives the length of the new hold, or 0. Later refusals do not renew it. */
const block = (target: Target, { blockFor, within }: ServerSettings): number => {
  if (blockFor === undefined) return 0
  const own = stats(target.own)
  // In a store, the key's count may include a grant for another request that `within` is refusing too.
  const isSpent = (limiter: Handle): boolean =>
    ratesByWay(limiter).every((rates) => isOverRate(target, { ...stats(limiter), rates }))
  if (!isOverRate(target, own) || (own.shared && within && isSpent(within))) return 0
  holdFor(target.own, blockFor)
  return blockFor
}

/** Milliseconds until a `Keyed` that has refused a new key has room for one, or 0. */
const crowdedFor = ({ reason }: LimiterError, { source }: Stamp): number =>
  reason._tag === "QueueFull" && reason.option === "maxKeys" && isRegistry(source) ? source.roomIn() : 0

/** Acts on a refusal, and gives its response. Throws the error when the fault is the program's. */
export const reject = (error: LimiterError, target: ServerTarget, settings: ServerSettings): Rejection => {
  const { _tag } = error.reason
  if (_tag === "InvalidCall") throw error
  if (_tag === "StoreUnavailable") warnOfOutage(settings, target.own.host, error)
  const blocked = _tag === "QueueFull" || error.retryAfter !== undefined ? block(target, settings) : 0
  const limiters = published(target, settings)
  // Counts are unknown while the store is down, and untrue for a limiter that admits nobody.
  target.stamp.limiters = _tag === "StoreUnavailable" || _tag === "Closed" ? [] : limiters
  const headers = headersOf(target.stamp)
  if (_tag === "CostTooLarge") return { status: 413, text: "The request exceeds the whole quota", headers }
  const wait = Math.max(blocked, _tag === "QueueFull" ? closedFor(limiters) : error.retryAfter ?? 0)
  return {
    status: wait > 0 ? 429 : 503,
    text: wait > 0 ? "Too Many Requests" : "Service Unavailable",
    headers: {
      ...headers,
      "Retry-After": String(Math.max(1, toSeconds(wait), toSeconds(crowdedFor(error, target.stamp))))
    }
  }
}

/** The value of a header that earlier middleware may have set. The RateLimit fields are lists, and add up. */
export const mergeHeader = (name: string, earlier: unknown, value: string): string =>
  earlier && name.startsWith("RateLimit") ? `${earlier}, ${value}` : value
