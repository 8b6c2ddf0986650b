/** A limiter per key: per user, per host, per API token. */
import type * as Config from "effect/Config"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { decoding } from "./internal/effect/catching.js"
import { makeGate } from "./internal/effect/metrics.js"
import { awaitFarewell, type Configurable, layerFromConfig } from "./internal/effect/scoped.js"
import * as Internal from "./internal/engine/keyed.js"
import type { Key, KeyedOptions } from "./internal/model/options.js"
import { currentHost } from "./internal/time/effectHost.js"
import type * as Limiter from "./Limiter.js"
import type { InvalidOptions } from "./LimiterError.js"

export type { Key, KeyedOptions as Options } from "./internal/model/options.js"

/** A limiter per key, made on first use and forgotten once it equals a new one. */
export type Keyed<K extends Key = string> = Internal.Keyed<K>

/** The service tag. For several in one program, declare tags of your own and provide them with `make`. */
export const Keyed: Context.Service<Keyed, Keyed> = /* @__PURE__ */ Context.Service<Keyed>("effect-limits/Keyed")

/**
 * Limiters that share default options, or get theirs from a function of the key. Closing the scope closes them all.
 *
 * @example
 * const perUser = yield* Keyed.make({ rate: "10/s", perKey: { admin: { rate: "100/s" } }, maxKeys: 100_000 })
 */
export const make = <K extends Key = string>(
  options: KeyedOptions<K> | ((key: K) => Limiter.UpdateOptions)
): Effect.Effect<Keyed<K>, InvalidOptions, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.flatMap(
      currentHost,
      (host) =>
        decoding(() => new Internal.Registry(Internal.decodeKeyed(Internal.expandKeyed(options), ""), host, makeGate))
    ),
    (registry) => Effect.suspend(() => awaitFarewell(registry.close()))
  )

/**
 * The limiter of a key. It may be kept: it stays valid after the key is evicted.
 *
 * @example
 * request.pipe(Limiter.limit(Keyed.get(perUser, userId)))
 */
export const get = <K extends Key>(keyed: Keyed<K>, key: NoInfer<K>): Limiter.Limiter =>
  Internal.registryOf(keyed).get(key)

/** The keys that hold state, as text. */
export const keys = <K extends Key>(keyed: Keyed<K>): Effect.Effect<ReadonlyArray<string>> =>
  Effect.sync(() => Internal.registryOf(keyed).keys())

/** How many keys hold state. */
export const size = <K extends Key>(keyed: Keyed<K>): Effect.Effect<number> =>
  Effect.sync(() => Internal.registryOf(keyed).size)

/** Provides the `Keyed` tag. */
export const layer = (
  options: KeyedOptions | ((key: string) => Limiter.UpdateOptions)
): Layer.Layer<Keyed, InvalidOptions> => Layer.effect(Keyed, make(options))

/**
 * Like `layer`, with a `Config` in place of any option.
 *
 * @example
 * Keyed.layerConfig({ rate: Config.String("USER_RATE") })
 */
export const layerConfig = (
  options: Configurable<KeyedOptions>
): Layer.Layer<Keyed, InvalidOptions | Config.ConfigError> =>
  layerFromConfig(Keyed, (resolved: KeyedOptions) => make(resolved), options)
