/** One limit across many processes. For Effect's own Redis service, see `effect-limits/redis/effect`. */
import type { SharedStore } from "../internal/sharing/index.js"
import type { RedisAdapter } from "./adapter.js"
import { adapterOf, type BunRedis, isCluster, type RedisClient, type RedisPool } from "./clients.js"
import { Connection } from "./connection.js"
import { readStoreOptions, type RedisStoreOptions } from "./options.js"
import { makeStore } from "./store.js"

export type { LocalLimit, SharedStore, StoreStatus } from "../internal/sharing/index.js"
export type { RedisAdapter } from "./adapter.js"
export type { RedisClient, RedisPool } from "./clients.js"
export type { RedisStoreOptions } from "./options.js"

/** By client and prefix, so that stores which differ in other options share one subscription. */
const connections = new WeakMap<object, Map<string, Connection>>()

/**
 * A store on your client of ioredis, node-redis or Bun, or on an adapter for any other. The client stays yours to connect and
 * close. Throws `InvalidOptions`.
 *
 * @example
 * const limiter = createLimiter({ name: "github", rate: "5000/hour", store: redisStore(client) })
 */
export const redisStore = (
  client: RedisClient | RedisPool | BunRedis | RedisAdapter,
  options: RedisStoreOptions = {}
): SharedStore => {
  const adapter = adapterOf(client)
  const settings = readStoreOptions(options)
  const byPrefix = connections.get(client) ?? new Map<string, Connection>()
  const connection = byPrefix.get(settings.prefix)
    ?? new Connection(adapter, settings.prefix, isCluster(client) ? "cluster" : "single")
  connections.set(client, byPrefix.set(settings.prefix, connection))
  return makeStore(connection, settings)
}
