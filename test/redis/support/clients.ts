import { Cluster, Redis } from "ioredis"
import { createClient, createCluster } from "redis"

const host = "127.0.0.1"
const ignore = () => {}

export const clients = {
  async "ioredis"(port: number) {
    const client = new Redis({ host, port, retryStrategy: () => 20, maxRetriesPerRequest: null }).on("error", ignore)
    await client.ping()
    return { client, close: async () => client.disconnect() }
  },
  async "node-redis"(port: number) {
    const client = await createClient({ socket: { host, port, reconnectStrategy: 20 } }).on("error", ignore).connect()
    return { client, close: async () => client.destroy() }
  },
  async "ioredis cluster"(port: number) {
    const client = new Cluster([{ host, port }]).on("error", ignore)
    await client.ping()
    return { client, close: async () => client.disconnect() }
  },
  async "node-redis cluster"(port: number) {
    const client = createCluster({ rootNodes: [{ socket: { host, port } }] }).on("error", ignore)
    await client.connect()
    return { client, close: () => client.close() }
  }
}
