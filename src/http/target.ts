/** Which limiter a request goes through, and with what call options. Clients and servers share it. */
import * as Predicate from "effect/Predicate"
import { both, type Handle, isHandle, isRegistry, type Keyed, type Registry } from "../internal/gateway.js"
import type { Limiter } from "../internal/model/limiter.js"
import type { CallOptions, Key } from "../internal/model/options.js"
import { callKeys, readCall } from "../internal/options/call.js"
import { invalidCall, invalidOptions } from "../internal/options/errors.js"
import * as S from "../internal/options/fields.js"
import { LimiterError } from "../LimiterError.js"

/** A limiter of either API. */
export type AnyLimiter = Limiter | { readonly effect: Limiter }

/** A limiter or a `Keyed`, of either API. */
export type Limits = AnyLimiter | Keyed<never> | { readonly effect: Keyed<never> }

/** Call options, each a value or a function of the request. */
export type PerRequest<Request> = {
  readonly [K in Exclude<keyof CallOptions, "meta">]?: CallOptions[K] | ((request: Request) => CallOptions[K])
}

/** The options that clients and servers have in common. */
export interface TargetOptions<Request> extends PerRequest<Request> {
  /** A second limiter that every request needs too, such as a global cap. A server's replies never change it. */
  readonly within?: AnyLimiter | undefined
}

const inside = (value: unknown): unknown => Predicate.hasProperty(value, "effect") ? value.effect : value

/** A limiter of either API. */
export const limiterField: S.Field<Handle> = (input, path) => {
  const handle = inside(input)
  if (isHandle(handle)) return handle
  throw invalidOptions(path, input, "a limiter")
}

const callOption = (name: keyof CallOptions): S.Field<unknown> => (input, path) => {
  try {
    if (typeof input !== "function") readCall({ [name]: input })
    return input
  } catch (error) {
    if (!(error instanceof LimiterError)) throw error
    throw invalidOptions(path, input, `${error.message.split(", expected ").pop()}, or a function that gives one`)
  }
}

/** The fields of `TargetOptions`, and `key`. */
export const targetFields = {
  key: S.callback<(...args: Array<unknown>) => Key>(),
  within: limiterField,
  cost: callOption("cost"),
  permits: callOption("permits"),
  priority: callOption("priority"),
  maxWait: callOption("maxWait"),
  tenant: callOption("tenant")
}

/** Checked `TargetOptions`. */
export type TargetSettings = S.Decoded<typeof targetFields>

/** The inside of `Limits`, which must suit the options. Throws `InvalidOptions`. */
export const sourceOf = (limits: Limits, { key, within }: TargetSettings): Handle | Registry => {
  const source = inside(limits)
  if (!(isHandle(source) || isRegistry(source))) {
    throw invalidOptions("limiter", limits, "a limiter or a Keyed")
  }
  if (key !== undefined && isHandle(source)) throw invalidOptions("key", key, "no key, unless given a Keyed")
  if (within !== undefined && within.host.clock !== source.host.clock) {
    throw invalidOptions("within", within, "a limiter made on the same Clock")
  }
  return source
}

/** Where one request goes. */
export interface Target {
  /** The limiter given, or that of the request's key. */
  readonly own: Handle
  /** What the request is submitted to: `own`, together with `within`. */
  readonly handle: Handle
  readonly call: CallOptions
}

/** Runs the user's functions, once per request. Throws `InvalidCall`, or what they throw. */
export const targetOf = (
  source: Handle | Registry,
  settings: TargetSettings,
  request: unknown,
  keyOf: () => Key
): Target => {
  const own = isHandle(source) ? source : source.get(checkedKey(keyOf()))
  const call: Record<string, unknown> = {}
  for (const name of callKeys) {
    const option: unknown = settings[name as keyof TargetSettings]
    if (option !== undefined) call[name] = typeof option === "function" ? option(request) : option
  }
  return { own, handle: settings.within ? both(own, settings.within) : own, call }
}

const checkedKey = (key: Key): Key => {
  if (typeof key === "string" || Number.isFinite(key)) return key
  throw invalidCall("key", key, "text or a number")
}
