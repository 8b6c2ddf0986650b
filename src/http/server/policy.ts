/** What all servers decide and answer. They differ only in how they wait and write. */
import {
  type Allowance,
  allowanceOf,
  boundsWaiting,
  type Handle,
  holdFor,
  includes,
  memberAllowances,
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
}

/** Where a request goes. Without a stated bound it does not wait: an endless queue would let clients fill the memory. */
export const serverTarget = (
  source: Handle | Registry,
  settings: ServerSettings,
  request: unknown,
  key: Key | undefined
): ServerTarget => {
  const { call, handle, own } = targetOf(source, settings, request, () => key!)
  const bounded = call.maxWait !== undefined || boundsWaiting(handle)
  return { own, handle, key, call: bounded ? call : { ...call, maxWait: 0 } }
}

const isKnown = ({ shared }: Allowance): boolean => shared?.reachable !== false

const publish = (handle: Handle, unnamed: string, chosen: Handle | undefined): Published => {
  // Of an `any`, only the member that admitted the request has a say.
  const shown = chosen !== undefined && includes(handle, chosen) ? chosen : handle
  const { name = unnamed, stats } = allowanceOf(shown)
  if (!shown.isCombined) return { name, stats, known: isKnown(stats) }
  const members = memberAllowances(shown)
  const rates = members.flatMap(({ heldFor, rates }) => rates.map((rate) => underHold(rate, heldFor)))
  return { name, stats: { ...stats, rates }, known: members.every(isKnown) }
}

const published = ({ own }: Target, { within }: ServerSettings, chosen?: Handle): Array<Published> =>
  within ? [publish(own, "default", chosen), publish(within, "shared", chosen)] : [publish(own, "default", chosen)]

/** The headers for a request that has just been admitted, under `any` by the member `chosen`. */
export const admissionHeaders = (
  target: Target,
  settings: ServerSettings,
  chosen: Limiter | undefined
): Record<string, string> =>
  // Clients that read the fields slow down, which a dry run must not make them do.
  settings.headers === false || settings.dryRun
    ? {}
    : writeRateLimit(published(target, settings, chosen === target.handle ? undefined : chosen as Handle | undefined))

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
  if (!isOverRate(target, own) || (own.shared && within && isOverRate(target, stats(within)))) return 0
  holdFor(target.own, blockFor)
  return blockFor
}

/** Acts on a refusal, and gives its response. Throws the error when the fault is the program's. */
export const reject = (error: LimiterError, target: Target, settings: ServerSettings): Rejection => {
  const { _tag } = error.reason
  if (_tag === "InvalidCall") throw error
  const blocked = _tag === "QueueFull" || error.retryAfter !== undefined ? block(target, settings) : 0
  const limiters = published(target, settings)
  // Counts are unknown while the store is down, and untrue for a limiter that admits nobody.
  const stated = settings.headers !== false && _tag !== "StoreUnavailable" && _tag !== "Closed"
  const headers = stated ? writeRateLimit(limiters) : {}
  if (_tag === "CostTooLarge") return { status: 413, text: "The request exceeds the whole quota", headers }
  const wait = Math.max(blocked, _tag === "QueueFull" ? closedFor(limiters) : error.retryAfter ?? 0)
  return {
    status: wait > 0 ? 429 : 503,
    text: wait > 0 ? "Too Many Requests" : "Service Unavailable",
    headers: { ...headers, "Retry-After": String(Math.max(1, toSeconds(wait))) }
  }
}

/** The value of a header that earlier middleware may have set. The RateLimit fields are lists, and add up. */
export const mergeHeader = (name: string, earlier: unknown, value: string): string =>
  earlier && name.startsWith("RateLimit") ? `${earlier}, ${value}` : value
