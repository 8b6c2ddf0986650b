/** What both kinds of middleware decide and answer. They differ only in how they wait and write. */
import { boundsWaiting, type Handle, includes, type Registry, stats, view } from "../../internal/gateway.js"
import type { Limiter } from "../../internal/model/limiter.js"
import type { Key } from "../../internal/model/options.js"
import * as S from "../../internal/options/fields.js"
import type { LimiterError } from "../../LimiterError.js"
import { type Published, toSeconds, writeRateLimit } from "../headers/write.js"
import { type Target, targetFields, targetOf, type TargetOptions } from "../target.js"
import { clientAddress, type Origin } from "./address.js"

/** The options of middleware whose requests have the type `Request`. */
export interface ServerOptions<Request> extends TargetOptions<Request> {
  /** With a `Keyed`: the key of a request. Default `address`: the client's IPv4 address or IPv6 network. */
  readonly key?: ((request: Request, address: string) => Key) | undefined
  /** How many proxies of yours append to `X-Forwarded-For`. Default 0: the header is not read. */
  readonly trustProxies?: number | string | undefined
  /** The leading bits of an IPv6 address that make one client. Default 56. */
  readonly ipv6Prefix?: number | string | undefined
}

/** The fields of `ServerOptions`. */
export const serverFields = {
  ...targetFields,
  trustProxies: S.number("the number of proxies in front of the server", (n) => Number.isInteger(n) && n >= 0),
  ipv6Prefix: S.number("a whole number from 1 to 128", (n) => Number.isInteger(n) && n >= 1 && n <= 128)
}

/** Checked `ServerOptions`. */
export type ServerSettings = S.Decoded<typeof serverFields>

/** Where a request goes. Without a stated bound it does not wait: an endless queue would let clients fill the memory. */
export const serverTarget = (
  source: Handle | Registry,
  settings: ServerSettings,
  request: unknown,
  origin: Origin
): Target => {
  const { ipv6Prefix = 56, key, trustProxies = 0 } = settings
  const target = targetOf(source, settings, request, () => {
    const address = clientAddress(origin, trustProxies, ipv6Prefix)
    return key ? key(request, address) : address
  })
  if (target.call.maxWait !== undefined || boundsWaiting(target.handle)) return target
  return { ...target, call: { ...target.call, maxWait: 0 } }
}

const publish = (handle: Handle, unnamed: string, chosen: Handle | undefined): Published => {
  // Of an `any`, only the member that admitted the request has a say.
  const shown = chosen !== undefined && includes(handle, chosen) ? chosen : handle
  return { name: view(shown).settings.name ?? unnamed, stats: stats(shown) }
}

const published = ({ own }: Target, { within }: ServerSettings, chosen?: Handle): Array<Published> =>
  within ? [publish(own, "default", chosen), publish(within, "shared", chosen)] : [publish(own, "default", chosen)]

/** The headers for a request that has just been admitted, under `any` by the member `chosen`. */
export const admissionHeaders = (
  target: Target,
  settings: ServerSettings,
  chosen: Limiter | undefined
): Record<string, string> =>
  writeRateLimit(published(target, settings, chosen === target.handle ? undefined : chosen as Handle | undefined))

/** The response to a refused request. */
export interface Refusal {
  readonly status: number
  readonly text: string
  readonly headers: Record<string, string>
}

/** Milliseconds until the rates and holds let a call through. */
const closedFor = (limiters: ReadonlyArray<Published>): number =>
  Math.max(...limiters.flatMap(({ stats }) => [stats.heldFor, ...stats.rates.map((rate) => rate.nextIn)]))

/** Undefined when the fault is the program's, not the client's or the load's. */
export const refusalFor = (error: LimiterError, target: Target, settings: ServerSettings): Refusal | undefined => {
  const { reason } = error
  if (reason._tag === "InvalidCall") return undefined
  const limiters = published(target, settings)
  // Counts are unknown while the store is down, and untrue for a limiter that admits nobody.
  const counted = reason._tag !== "StoreUnavailable" && reason._tag !== "Closed"
  const headers = counted ? writeRateLimit(limiters) : {}
  if (reason._tag === "CostTooLarge") return { status: 413, text: "The request exceeds the whole quota", headers }
  const wait = reason._tag === "QueueFull" ? closedFor(limiters) : error.retryAfter ?? 0
  return {
    status: wait > 0 ? 429 : 503,
    text: wait > 0 ? "Too Many Requests" : "Service Unavailable",
    headers: { ...headers, "Retry-After": String(Math.max(1, toSeconds(wait))) }
  }
}

/** The value of a header that earlier middleware may have set. The RateLimit fields are lists, and add up. */
export const mergeHeader = (name: string, earlier: unknown, value: string): string =>
  earlier && name.startsWith("RateLimit") ? `${earlier}, ${value}` : value
