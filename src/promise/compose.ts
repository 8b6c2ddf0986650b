import type { Clock } from "effect/Clock"
import { flushStores } from "../internal/effect/flushing.js"
import { makeGate } from "../internal/effect/make.js"
import { combine } from "../internal/engine/combine.js"
import { handleOf } from "../internal/engine/handle.js"
import * as Internal from "../internal/keys/keyed.js"
import type { Limiter as EffectLimiter } from "../internal/model/limiter.js"
import type { KeyActivity, KeyedEvent, KeyedStats } from "../internal/model/observation.js"
import type {
  AnyOptions,
  CloseOptions,
  Key,
  KeyedOptions as EffectKeyedOptions,
  UpdateOptions
} from "../internal/model/options.js"
import type { Snapshot } from "../internal/model/snapshot.js"
import * as S from "../internal/options/fields.js"
import { type Picking, readPick } from "../internal/options/pick.js"
import { clockField, limiterHost } from "./clock.js"
import { faceOf, ownerOf, subscribeTo } from "./limiter.js"
import type { ClockOption, Limiter } from "./types.js"

const combined = (mode: "all" | "any", limiters: ReadonlyArray<Limiter>, pick?: Picking): Limiter =>
  faceOf(
    combine(
      mode,
      Array.isArray(limiters) ? limiters.map((each) => ownerOf(each, "limiters").effect) : limiters as never,
      pick
    )
  )

/**
 * A limiter that takes from every member at one instant, and from none while it waits. It is cheap enough to make per
 * call. Its controls act on the calls made through it, not on its members. Throws `InvalidOptions`.
 *
 * @example
 * await all([perUser.get(userId), global]).run(task)
 */
export const all = (limiters: ReadonlyArray<Limiter>): Limiter => combined("all", limiters)

/**
 * A limiter that takes from whichever member admits first; on a tie, the first listed, or with
 * `pick: "in-turn"` each in turn. Throws `InvalidOptions`.
 *
 * @example
 * await any([first, second]).run(({ limiter }) => send(apiKeys.get(limiter)))
 */
export const any: {
  (limiters: ReadonlyArray<Limiter>, options: AnyOptions | undefined): Limiter
  (limiters: ReadonlyArray<Limiter>): Limiter
} = (limiters: ReadonlyArray<Limiter>, options?: AnyOptions) => combined("any", limiters, readPick(options))

/** The options of `createKeyed`. Those of a limiter are the default for every key. */
export interface KeyedOptions<K extends Key = string> extends EffectKeyedOptions<K>, ClockOption {}

/** A limiter per key, made on first use and forgotten once it equals a new one. */
export interface Keyed<K extends Key = string> extends AsyncDisposable {
  /** The same limiters for the Effect API. */
  readonly effect: Internal.Keyed<K>
  /** How many keys hold state. */
  readonly size: number
  /** The limiter of a key. It may be kept: it stays valid after the key is evicted. */
  get(key: K): Limiter
  /** The keys that hold state, as text. */
  keys(): ReadonlyArray<string>
  /** What every key has spent, as JSON for the option `restore`. Throws `InvalidOptions` if the keys are in a store. */
  snapshot(): Snapshot
  /** Reports the events of every key, and keeps none from eviction. Gives the function that stops it. */
  subscribe(listener: (event: KeyedEvent) => void): () => void
  /** The keys, the running and waiting calls, and the totals of all keys, evicted ones too. */
  stats(): KeyedStats
  /** The keys with the most calls in the last minute or two, busiest first. `count` defaults to 10. */
  top(count?: number): ReadonlyArray<KeyActivity>
  /**
   * Makes a key like a new one, at once. Its calls go on. Resolves when the store has heard, and rejects with
   * `StoreUnavailable` if it may not have.
   */
  delete(key: K): Promise<void>
  /** Resolves when no key has a call that runs, waits or is about to be retried. */
  idle(): Promise<void>
  /** Rejects later calls with `Closed`, and waiting ones too once `drain` is over. Resolves when the running ones have finished. */
  close(options: CloseOptions | undefined): Promise<void>
  /** Closes every key's limiter, and resolves when the running calls have finished. */
  close(): Promise<void>
}

const keyedFace = <K extends Key>(registry: Internal.Registry): Keyed<K> => {
  const close = async (options?: CloseOptions): Promise<void> => {
    await new Promise<void>((resolve) => registry.close(options, () => registry.rest.whenIdle(resolve)))
    await new Promise<void>((resolve) => flushStores(registry.stores, resolve))
  }
  return {
    effect: registry,
    get size() {
      return registry.size
    },
    get: (key) => faceOf(registry.get(key)),
    keys: () => registry.keys(),
    snapshot: () => registry.snapshot(),
    subscribe: (listener) => subscribeTo(registry.host, listener, (hear) => registry.listen(hear, () => {})),
    stats: () => registry.stats(),
    top: (count) => registry.top(count),
    delete(key) {
      const heard = new Promise<void>((resolve, reject) =>
        registry.delete(key, (failure) => failure ? reject(failure) : resolve())
      )
      // An outage must not end the process of a caller who does not wait.
      heard.catch(() => {})
      return heard
    },
    idle: () => new Promise((resolve) => registry.rest.whenIdle(resolve)),
    close,
    [Symbol.asyncDispose]: () => close()
  }
}

let decode: S.Field<S.Decoded<typeof Internal.keyedFields & { clock: S.Field<Clock> }>> | undefined

/**
 * Limiters that share default options, or get theirs from a function of the key. Throws `InvalidOptions`.
 *
 * @example
 * const perHost = createKeyed({ concurrency: 2, rate: "1/s" })
 * await perHost.get(url.host).run(() => fetch(url))
 */
export const createKeyed = <K extends Key = string>(
  options: KeyedOptions<K> | ((key: K) => UpdateOptions)
): Keyed<K> => {
  decode ??= S.struct({ ...Internal.keyedFields, clock: clockField })
  const { clock, ...rest } = decode(Internal.expandKeyed(options), "")
  return keyedFace(new Internal.Registry(rest, limiterHost(clock), makeGate))
}

/**
 * The Promise face of a limiter or a `Keyed` made with the Effect API. Both spend one budget, on that one's clock.
 *
 * @example
 * const limiter = fromEffect(yield* Limiter.make({ rate: "5/s" }))
 */
export const fromEffect: {
  (limiter: EffectLimiter): Limiter
  <K extends Key>(keyed: Internal.Keyed<K>): Keyed<K>
} = (source: EffectLimiter | Internal.Keyed<never>) =>
  (Internal.isKeyed(source) ? keyedFace(Internal.registryOf(source)) : faceOf(handleOf(source))) as Limiter & Keyed<Key>
