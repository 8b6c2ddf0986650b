import type { RedisAdapter } from "../../../src/redis/index.js"

// Each is loaded when it is used, since a worker process needs only one.
const ioredis6 = () => import("ioredis")
const ioredis5 = () => import("ioredis-v5")
const redis6 = () => import("redis")
const redis5 = () => import("redis-v5")
const redis4 = () => import("redis-v4")

const host = "127.0.0.1"
const ignore = () => {}
const patient = { retryStrategy: () => 20, maxRetriesPerRequest: null }
const socket = (port: number) => ({ socket: { host, port, reconnectStrategy: 20 } })
const sentinels = (port: number) => ({ name: "primary", sentinelRootNodes: [{ host, port }] })

const io = async <Client extends { ping(): Promise<unknown>; disconnect(): void }>(client: Client) => {
  await client.ping()
  return { client, close: async () => client.disconnect() }
}

const node = async <Client extends { connect(): Promise<unknown> }>(
  client: Client,
  close: (client: Client) => unknown
) => {
  await client.connect()
  return { client, close: async () => void await close(client) }
}

export const clients = {
  "ioredis": async (port: number) => io(new (await ioredis6()).Redis({ host, port, ...patient }).on("error", ignore)),
  "ioredis 5": async (port: number) => io(new (await ioredis5()).Redis({ host, port, ...patient }).on("error", ignore)),
  "node-redis": async (port: number) =>
    node((await redis6()).createClient(socket(port)).on("error", ignore), (client) => client.destroy()),
  "node-redis 5": async (port: number) =>
    node((await redis5()).createClient(socket(port)).on("error", ignore), (client) => client.destroy()),
  "node-redis 4": async (port: number) =>
    node((await redis4()).createClient(socket(port)).on("error", ignore), (client) => client.disconnect()),
  "node-redis pool": async (port: number) =>
    node((await redis6()).createClientPool(socket(port)).on("error", ignore), (pool) => pool.destroy()),
  "node-redis 5 pool": async (port: number) =>
    node((await redis5()).createClientPool(socket(port)).on("error", ignore), (pool) => pool.destroy()),
  "node-redis, unref": async (port: number) =>
    node((await redis6()).createClient(socket(port)).on("error", ignore), (client) => client.unref()),

  "ioredis cluster": async (port: number) => io(new (await ioredis6()).Cluster([{ host, port }]).on("error", ignore)),
  "ioredis 5 cluster, key prefix": async (port: number) =>
    io(new (await ioredis5()).Cluster([{ host, port }], { keyPrefix: "app:" }).on("error", ignore)),
  "node-redis cluster": async (port: number) =>
    node(
      (await redis6()).createCluster({ rootNodes: [{ socket: { host, port } }] }).on("error", ignore),
      // `close` would wait for a shard that has died.
      (client) => client.destroy()
    ),
  "node-redis 5 cluster": async (port: number) =>
    node(
      (await redis5()).createCluster({ rootNodes: [{ socket: { host, port } }] }).on("error", ignore),
      (client) => client.close()
    ),
  "node-redis 4 cluster": async (port: number) =>
    node(
      (await redis4()).createCluster({ rootNodes: [{ socket: { host, port } }] }).on("error", ignore),
      (client) => client.quit()
    ),
  /** It does not say that it is a cluster's, and has no pub/sub. */
  async "adapter on a cluster"(port: number) {
    const { client, close } = await io(new (await ioredis6()).Cluster([{ host, port }]).on("error", ignore))
    const evaluate: RedisAdapter["evaluate"] = (command, script, keys, args) =>
      client.call(command, script, keys.length, ...keys, ...args)
    return { client: { evaluate }, close }
  },

  "ioredis under Sentinel": async (port: number) =>
    io(new (await ioredis6()).Redis({ name: "primary", sentinels: [{ host, port }], ...patient }).on("error", ignore)),
  "node-redis under Sentinel": async (port: number) =>
    node((await redis6()).createSentinel(sentinels(port)).on("error", ignore), (client) => client.destroy()),
  "node-redis 5 under Sentinel": async (port: number) =>
    node((await redis5()).createSentinel(sentinels(port)).on("error", ignore), (client) => client.destroy())
}
