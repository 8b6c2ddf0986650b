/** A limiter per key: per user, per host, per API token. */
import type * as Config from "effect/Config"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { awaiting, decoding } from "./internal/effect/catching.js"
import { streamOf } from "./internal/effect/events.js"
import { makeGate } from "./internal/effect/make.js"
import { awaitFlush, type Configurable, layerFromConfig } from "./internal/effect/scoped.js"
import { derive } from "./internal/effect/source.js"
import * as Internal from "./internal/keys/keyed.js"
import type { KeyActivity, KeyedEvent, KeyedStats } from "./internal/model/observation.js"
import type { CloseOptions, Key, KeyedOptions } from "./internal/model/options.js"
import type { Snapshot } from "./internal/model/snapshot.js"
import { currentHost } from "./internal/platform/effectHost.js"
import type * as Limiter from "./Limiter.js"
import type { InvalidOptions, LimiterError } from "./LimiterError.js"

export type { KeyActivity, KeyedEvent as Event, KeyedStats as Stats } from "./internal/model/observation.js"
export type { Key, KeyedOptions as Options } from "./internal/model/options.js"

/** A limiter per key, made on first use and forgotten once it equals a new one. */
export type Keyed<K extends Key = string> = Internal.Keyed<K>

/** A `Keyed`, or a service tag (or any other effect) that gives one and whose requirements `R` join the result's. */
export type Source<K extends Key = string, R = never> = Keyed<K> | Effect.Effect<Keyed<K>, never, R>

/** The service tag. For several in one program, give `layer` tags of your own. */
export const Keyed: Context.Service<Keyed, Keyed> = /* @__PURE__ */ Context.Service<Keyed>("effect-limits/Keyed")

/**
 * Limiters that share default options, or get theirs from a function of the key. Closing the scope closes them all, after
 * working off their queues for at most `drain`.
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
    (registry) =>
      Effect.callback<void>((resume) => registry.close(undefined, () => resume(awaitFlush(registry.stores))))
  )

/** The inside of the `Keyed` that a source stands for. */
const registryFrom = <K extends Key, R>(source: Source<K, R>): Effect.Effect<Internal.Registry, never, R> =>
  Effect.map(Effect.isEffect(source) ? source : Effect.succeed(source), Internal.registryOf)

/**
 * The limiter of a key. It may be kept: it stays valid after the key is evicted. Given a tag, it is an effect, which
 * goes wherever a limiter's tag does.
 *
 * @example
 * request.pipe(Limiter.limit(Keyed.get(perUser, userId)))
 * const { waiting } = yield* Limiter.stats(Keyed.get(PerUser, userId))
 */
export const get = (<K extends Key, R>(keyed: Source<K, R>, key: K): Limiter.Source<R> =>
  Effect.isEffect(keyed)
    ? derive(Effect.all([registryFrom(keyed)]), ([registry]) => registry.get(key))
    : Internal.registryOf(keyed).get(key)) as {
    <K extends Key>(keyed: Keyed<K>, key: NoInfer<K>): Limiter.Limiter
    <K extends Key, R>(
      keyed: Effect.Effect<Keyed<K>, never, R>,
      key: NoInfer<K>
    ): Effect.Effect<Limiter.Limiter, never, R>
    <K extends Key, R = never>(keyed: Source<K, R>, key: NoInfer<K>): Limiter.Source<R>
  }

/**
 * The keys that hold state, as text.
 *
 * @example
 * const activeUsers = yield* Keyed.keys(PerUser)
 */
export const keys = <K extends Key, R = never>(keyed: Source<K, R>): Effect.Effect<ReadonlyArray<string>, never, R> =>
  Effect.map(registryFrom(keyed), (registry) => registry.keys())

/**
 * How many keys hold state.
 *
 * @example
 * yield* Effect.log("users with state", yield* Keyed.size(PerUser))
 */
export const size = <K extends Key, R = never>(keyed: Source<K, R>): Effect.Effect<number, never, R> =>
  Effect.map(registryFrom(keyed), (registry) => registry.size)

/**
 * The keys, the running and waiting calls, and the totals of all keys, evicted ones too.
 *
 * @example
 * const { totals } = yield* Keyed.stats(PerUser)
 */
export const stats = <K extends Key, R = never>(keyed: Source<K, R>): Effect.Effect<KeyedStats, never, R> =>
  Effect.map(registryFrom(keyed), (registry) => registry.stats())

/**
 * The keys with the most calls in the last minute or two, busiest first. `count` defaults to 10.
 *
 * @example
 * const [busiest] = yield* Keyed.top(PerUser, 1)
 */
export const top = <K extends Key, R = never>(
  keyed: Source<K, R>,
  count?: number
): Effect.Effect<ReadonlyArray<KeyActivity>, InvalidOptions, R> =>
  Effect.flatMap(registryFrom(keyed), (registry) => decoding(() => registry.top(count)))

/**
 * Makes a key like a new one, in the store too. Its calls go on. Fails with `StoreUnavailable` if the store may not have heard.
 *
 * @example
 * yield* Keyed.delete(Logins, "ada")
 */
const delete_ = <K extends Key, R = never>(
  keyed: Source<K, R>,
  key: NoInfer<K>
): Effect.Effect<void, InvalidOptions | LimiterError, R> =>
  Effect.flatMap(
    registryFrom(keyed),
    (registry) =>
      awaiting<void, LimiterError>((resume) =>
        registry.delete(key, (failure) => resume(failure ? Effect.fail(failure) : Effect.void))
      )
  )

export { delete_ as delete }

/**
 * Waits until no key has a call that runs, waits or is about to be retried.
 *
 * @example
 * yield* Keyed.awaitIdle(PerHost)
 */
export const awaitIdle = <K extends Key, R = never>(keyed: Source<K, R>): Effect.Effect<void, never, R> =>
  Effect.flatMap(
    registryFrom(keyed),
    ({ rest }) => Effect.callback<void>((resume) => Effect.sync(rest.whenIdle(() => resume(Effect.void))))
  )

/**
 * Refuses later calls with `Closed`, and waiting ones too once `drain` is over. Then waits until the running ones have finished.
 *
 * @example
 * yield* Keyed.close(PerUser, { drain: "10 seconds" })
 */
export const close = <K extends Key, R = never>(
  keyed: Source<K, R>,
  options?: CloseOptions
): Effect.Effect<void, InvalidOptions, R> =>
  Effect.flatMap(
    registryFrom(keyed),
    (registry) =>
      Effect.andThen(
        awaiting<void>((resume) => registry.close(options, () => resume(Effect.void))),
        Effect.andThen(awaitIdle(registry), awaitFlush(registry.stores))
      )
  )

/**
 * What every key has spent, as JSON for the option `restore`. It fails if the keys are in a store.
 *
 * @example
 * const text = JSON.stringify(yield* Keyed.snapshot(PerUser))
 */
export const snapshot = <K extends Key, R = never>(keyed: Source<K, R>): Effect.Effect<Snapshot, InvalidOptions, R> =>
  Effect.flatMap(registryFrom(keyed), (registry) => decoding(() => registry.snapshot()))

/**
 * The events of every key, each with its `key`, until the `Keyed` closes. It keeps no key from eviction.
 *
 * @example
 * Keyed.events(PerUser).pipe(Stream.filter(({ _tag }) => _tag === "Refused"), Stream.runForEach(Effect.log))
 */
export const events = <K extends Key, R = never>(keyed: Source<K, R>): Stream.Stream<KeyedEvent, never, R> =>
  Stream.unwrap(Effect.map(registryFrom(keyed), (registry) =>
    streamOf<KeyedEvent>((hear, end) => {
      if (registry.closed) end()
      return registry.listen(hear, end)
    })))

/** The tag and the options, where the tag may be left out. A tag is a function, as options may be. */
const tagged = (first: unknown, second: unknown): [Context.Key<unknown, Keyed>, never] =>
  (Context.isKey(first) ? [first, second] : [Keyed, first]) as never

/**
 * Provides a tag of your own, or without one the `Keyed` tag.
 *
 * @example
 * class PerUser extends Context.Service<PerUser, Keyed.Keyed>()("PerUser") {}
 * const PerUserLive = Keyed.layer(PerUser, { rate: "10/s" })
 */
export const layer: {
  <I, K extends Key = string>(
    tag: Context.Key<I, Keyed<K>>,
    options: KeyedOptions<NoInfer<K>> | ((key: NoInfer<K>) => Limiter.UpdateOptions)
  ): Layer.Layer<I, InvalidOptions>
  (options: KeyedOptions | ((key: string) => Limiter.UpdateOptions)): Layer.Layer<Keyed, InvalidOptions>
} = (first: unknown, second?: unknown) => {
  const [tag, options] = tagged(first, second)
  return Layer.effect(tag, make<string>(options))
}

/**
 * Like `layer`, with a `Config` in place of any option.
 *
 * @example
 * Keyed.layerConfig(PerUser, { rate: Config.String("USER_RATE") })
 */
export const layerConfig: {
  <I, K extends Key = string>(
    tag: Context.Key<I, Keyed<K>>,
    options: Configurable<KeyedOptions<NoInfer<K>>>
  ): Layer.Layer<I, InvalidOptions | Config.ConfigError>
  (options: Configurable<KeyedOptions>): Layer.Layer<Keyed, InvalidOptions | Config.ConfigError>
} = (first: unknown, second?: unknown) => {
  const [tag, options] = tagged(first, second)
  return layerFromConfig(tag, (resolved: KeyedOptions) => make(resolved), options)
}
