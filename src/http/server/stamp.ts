/** What guards leave on a request, for the guards further in and for the handler. */
import type { Handle, Registry } from "../../internal/gateway.js"
import type { CallOptions, Key } from "../../internal/model/options.js"
import type { Published } from "../headers/write.js"
import type { ServerSettings } from "./options.js"

/** One guard's dealings with one request. */
export interface Stamp {
  /** They stand for the guard, which has its own. */
  readonly settings: ServerSettings
  readonly source: Handle | Registry
  readonly key: Key | undefined
  readonly call: CallOptions
  /** The names of the `RateLimit` items so far, those of the guards further out included. */
  readonly names: Array<string>
  /** As they were when the request was admitted or refused. */
  limiters: ReadonlyArray<Published>
  /** The guard has let the request in, and is not done with it. A Web `Request` may be sent again after that. */
  inside: boolean
}

/** A request of Node or of the Web, or what a framework puts around one. */
interface Wrapper {
  readonly rawHeaders?: unknown
  readonly headers?: { readonly get?: unknown }
  readonly raw?: unknown
  readonly req?: unknown
  readonly source?: unknown
}

/** Fastify and Hono keep the platform's request in `raw`, Koa in `req`, and Effect in `source`. */
const unwrap = (request: Wrapper): object => {
  // On the platform's own request, those names are the app's.
  if (request.rawHeaders !== undefined || typeof request.headers?.get === "function") return request
  const inner = request.req ?? request.raw ?? request.source
  return typeof inner === "object" && inner !== null && inner !== request ? unwrap(inner) : request
}

/** A property, since an entry in a WeakMap for each request would add half to the cost of a guard. */
const STAMPS = /* @__PURE__ */ Symbol("effect-limits/stamps")

interface Stamped {
  readonly [STAMPS]?: ReadonlyArray<Stamp>
}

/** A request's stamps, outermost first. */
export const stampsOn = (request: object): ReadonlyArray<Stamp> => (unwrap(request) as Stamped)[STAMPS] ?? []

/** The stamps of the guards that a request is inside now. */
export const stampsAround = (request: object): ReadonlyArray<Stamp> => stampsOn(request).filter(({ inside }) => inside)

/** Whether this very guard has counted the request under this key, and so is mounted twice. */
export const isCounted = (
  outer: ReadonlyArray<Stamp>,
  source: Handle | Registry,
  settings: ServerSettings,
  key: unknown
): boolean => outer.some((stamp) => stamp.settings === settings && stamp.source === source && stamp.key === key)

/** Adds a stamp to those around it. Any others are from an earlier use of the request, and go. */
export const addStamp = (
  request: object,
  outer: ReadonlyArray<Stamp>,
  { call, key, settings, source }: Pick<Stamp, "call" | "key" | "settings" | "source">
): Stamp => {
  const stamp: Stamp = {
    settings,
    source,
    key,
    call,
    names: outer.at(-1)?.names.slice() ?? [],
    limiters: [],
    inside: false
  }
  // Unlike an assignment, this stays out of logs and copies, and does not fail on a frozen request.
  Reflect.defineProperty(unwrap(request), STAMPS, { value: [...outer, stamp], configurable: true })
  return stamp
}
