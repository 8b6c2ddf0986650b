/** One limit across many processes. For Effect's own Redis service, see `effect-limits/redis/effect`. */
import type { Store } from "../internal/model/store.js"
import { type RedisClient, transportOf } from "./clients.js"
import { Connection } from "./connection.js"
import { readStoreOptions, type RedisStoreOptions } from "./options.js"
import { makeStore } from "./store.js"

export type { RedisClient } from "./clients.js"
export type { LocalLimit, RedisStoreOptions } from "./options.js"

/** By client and prefix, so that stores which differ in other options share one subscription. */
const connections = new WeakMap<RedisClient, Map<string, Connection>>()

/**
 * A store on your ioredis or node-redis client, which stays yours to connect and close. Throws `InvalidOptions`.
 *
 * @example
 * const limiter = createLimiter({ name: "github", rate: "5000/hour", store: redisStore(client) })
 */
export const redisStore = (client: RedisClient, options: RedisStoreOptions = {}): Store => {
  const transport = transportOf(client)
  const settings = readStoreOptions(options)
  const byPrefix = connections.get(client) ?? new Map<string, Connection>()
  const connection = byPrefix.get(settings.prefix) ?? new Connection(transport, settings.prefix)
  connections.set(client, byPrefix.set(settings.prefix, connection))
  return makeStore(connection, settings)
}
