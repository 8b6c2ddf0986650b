import type * as Config from "effect/Config"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { InvalidOptions } from "../../LimiterError.js"
import { close } from "../engine/closing.js"
import type { Gate } from "../engine/state.js"
import { syncStores } from "../inspect/observe.js"
import type { Limiter } from "../model/limiter.js"
import type { Store } from "../model/store.js"
import { invalidOptions } from "../options/errors.js"
import type { Changes } from "../options/settings.js"
import { currentHost } from "../platform/effectHost.js"
import { decoding } from "./catching.js"
import { flushStores, storesBehind } from "./flushing.js"
import { makeLimiter } from "./make.js"
import { nextTurn } from "./waking.js"

/** Waits until the stores of these gates are up to date, or have failed to answer. */
export const awaitStores = (gates: ReadonlyArray<Gate>): Effect.Effect<void> =>
  Effect.callback((resume) => syncStores(gates, () => resume(Effect.void)))

/** Waits until these stores have heard of all that has happened, or have failed to answer. */
export const awaitFlush = (stores: ReadonlyArray<Store>): Effect.Effect<void> =>
  stores.length > 0
    ? Effect.andThen(nextTurn, Effect.callback((resume) => flushStores(stores, () => resume(Effect.void))))
    : Effect.void

/** A limiter that closes with its scope. `decode` may throw `InvalidOptions`. */
export const makeScoped = (decode: () => Changes): Effect.Effect<Limiter, InvalidOptions, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.flatMap(currentHost, (host) => decoding(() => makeLimiter(decode(), host))),
    (handle) =>
      Effect.andThen(
        Effect.callback<void>((resume) => close(handle, undefined, () => resume(Effect.void))),
        Effect.suspend(() => awaitFlush(storesBehind(handle)))
      )
  )

/** Options in which any value, at any depth, may be a `Config`; or one `Config` for them all. */
export type Configurable<A> =
  | Config.Config<A>
  | (A extends (...args: never) => unknown ? A : A extends object ? { readonly [K in keyof A]: Configurable<A[K]> } : A)

/** `Config.isConfig` would load Schema, which takes long, into programs that use neither. */
const isConfig = (value: unknown): value is Config.Config<unknown> => Effect.isEffect(value) && "parse" in value

const resolve = (value: unknown): Effect.Effect<unknown, Config.ConfigError> => {
  if (isConfig(value)) return value
  if (Array.isArray(value)) return Effect.forEach(value, resolve)
  if (typeof value !== "object" || value === null || Object.getPrototypeOf(value) !== Object.prototype) {
    return Effect.succeed(value)
  }
  return Effect.all(Object.fromEntries(Object.entries(value).map(([key, part]) => [key, resolve(part)])))
}

/** A layer for a tag that the user gave, and may have forgotten. */
export const layerFor = <I, S, E>(
  tag: Context.Key<I, S>,
  make: Effect.Effect<S, E, Scope.Scope>
): Layer.Layer<I, E | InvalidOptions> =>
  Context.isKey(tag)
    ? Layer.effect(tag, make)
    : Layer.effectContext<I, InvalidOptions, never>(
      Effect.fail(invalidOptions("tag", tag, "a service tag, before the options"))
    )

/** A layer whose options are read from the `ConfigProvider`. */
export const layerFromConfig = <I, S, O>(
  tag: Context.Key<I, S>,
  make: (options: O) => Effect.Effect<S, InvalidOptions, Scope.Scope>,
  options: unknown
): Layer.Layer<I, InvalidOptions | Config.ConfigError> =>
  layerFor(tag, Effect.flatMap(resolve(options), (resolved) => make(resolved as O)))
