import { Redis } from "ioredis"
import { setTimeout } from "node:timers/promises"
import { freePort, type RedisServer, startRedis } from "../../../examples/support/redisServer.ts"

export interface Shard {
  readonly server: RedisServer
  readonly admin: Redis
  readonly id: string
}

/** Three primaries on loopback. The others go on when one fails. */
export const startCluster = async (): Promise<{ shards: Array<Shard>; stop(): Promise<void> }> => {
  const shards: Array<Shard> = []
  for (const [from, to] of [[0, 5460], [5461, 10922], [10923, 16383]]) {
    const bus = await freePort()
    const args = `--cluster-enabled yes --cluster-port ${bus} --cluster-announce-ip 127.0.0.1`
    const server = await startRedis({ args: `${args} --cluster-require-full-coverage no`.split(" ") })
    const admin = new Redis({ host: "127.0.0.1", port: server.port, retryStrategy: () => 20 }).on("error", () => {})
    await admin.call("CLUSTER", "ADDSLOTSRANGE", from, to)
    await admin.call("CLUSTER", "SET-CONFIG-EPOCH", shards.length + 1)
    for (const other of shards) await other.admin.call("CLUSTER", "MEET", "127.0.0.1", server.port, bus)
    shards.push({ server, admin, id: await admin.cluster("MYID") })
  }
  for (const { admin } of shards) {
    while (!/cluster_state:ok\s+cluster_slots_assigned:16384/.test(await admin.cluster("INFO"))) await setTimeout(50)
  }
  const stop = async () => {
    for (const { admin, server } of shards) {
      admin.disconnect()
      await server.stop()
    }
  }
  return { shards, stop }
}
