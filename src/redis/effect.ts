/** The Redis store as a Layer over Effect's `Redis` service, which Effect marks unstable. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Layer from "effect/Layer"
import { Redis } from "effect/persistence/Redis"
import * as Queue from "effect/Queue"
import { decoding } from "../internal/effect/catching.js"
import type { Store } from "../internal/model/store.js"
import type { InvalidOptions } from "../LimiterError.js"
import type { RedisAdapter } from "./adapter.js"
import { Connection } from "./connection.js"
import { readStoreOptions, type RedisStoreOptions } from "./options.js"
import { makeStore } from "./store.js"

/**
 * The value for a limiter's `store` option.
 *
 * @example
 * const limiter = yield* Limiter.make({ name: "github", rate: "5000/hour", store: yield* RedisStore })
 */
export class RedisStore extends Context.Service<RedisStore, Store>()("effect-limits/RedisStore") {
  /** Provides the store. Its subscription ends with the layer. */
  static layer(options: RedisStoreOptions = {}): Layer.Layer<RedisStore, InvalidOptions, Redis> {
    return Layer.effect(
      RedisStore,
      Effect.gen(function*() {
        const settings = yield* decoding(() => readStoreOptions(options))
        const redis = yield* Redis
        const run = yield* FiberSet.makeRuntimePromise()
        const adapter: RedisAdapter = {
          evaluate: (command, script, keys, args) =>
            run(
              Effect.mapError(redis.send(command, script, `${keys.length}`, ...keys, ...args), (error) => error.cause)
            ),
          subscribe: (channel, onMessage, onLost) =>
            new Promise<() => void>((subscribed, failed) => {
              const stop = new AbortController()
              const listen = Effect.gen(function*() {
                const messages = yield* redis.subscribe(channel)
                subscribed(() => stop.abort())
                yield* Effect.addFinalizer(() => Effect.sync(onLost))
                return yield* Effect.forever(Effect.map(Queue.take(messages), ({ message }) => onMessage(message)))
              })
              run(Effect.scoped(listen), { signal: stop.signal }).catch(failed)
            })
        }
        return makeStore(new Connection(adapter, settings.prefix), settings)
      })
    )
  }
}
