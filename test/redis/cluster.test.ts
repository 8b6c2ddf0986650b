import type { Redis } from "ioredis"
import { afterAll, beforeAll, describe, expect, it, vi } from "vitest"
import { freePort, type RedisServer, startRedis } from "../../examples/support/redisServer.js"
import { all, createKeyed, createLimiter } from "../../src/promise/index.js"
import { redisStore } from "../../src/redis/index.js"
import { keysOf } from "../../src/redis/keys.js"
import { expectCleanExit, expectNotices, open } from "./support/real.js"
import { connect, describeRedis, uniqueName } from "./support/server.js"

describeRedis("a cluster of three nodes", () => {
  const nodes: Array<{ server: RedisServer; admin: Redis; bus: number }> = []

  beforeAll(async () => {
    for (const [from, to] of [[0, 5460], [5461, 10922], [10923, 16383]]) {
      const bus = await freePort()
      const args = ["--cluster-enabled", "yes", "--cluster-port", `${bus}`, "--cluster-announce-ip", "127.0.0.1"]
      const server = await startRedis({ args })
      const admin = connect(server.port)
      nodes.push({ server, admin, bus })
      await admin.call("CLUSTER", "ADDSLOTSRANGE", from, to)
      await admin.call("CLUSTER", "SET-CONFIG-EPOCH", nodes.length)
      for (const other of nodes.slice(0, -1)) {
        await admin.call("CLUSTER", "MEET", "127.0.0.1", other.server.port, other.bus)
      }
    }
    await vi.waitFor(async () => {
      for (const { admin } of nodes) expect(await admin.cluster("INFO")).toContain("cluster_state:ok")
    }, { timeout: 25_000, interval: 100 })
  })

  afterAll(async () => {
    for (const { admin, server } of nodes) {
      admin.disconnect()
      await server.stop()
    }
  })

  const kinds = [
    "ioredis cluster",
    "ioredis 5 cluster, key prefix",
    "node-redis cluster",
    "node-redis 5 cluster",
    "node-redis 4 cluster",
    "adapter on a cluster"
  ] as const

  it.each(["ioredis cluster", "node-redis cluster", "node-redis 4 cluster"] as const)(
    "%s lets the process end once the client is closed",
    (kind) => expectCleanExit(kind, nodes[0].server.port)
  )

  it("has all the keys of a limit in one slot, that of its key in format 1", async () => {
    for (const [prefix, address] of [["effect-limits", "github"], ["app:other", "users/1"], ["x", "a".repeat(300)]]) {
      const slots = await Promise.all(keysOf(prefix, address).map((key) => nodes[0].admin.cluster("KEYSLOT", key)))
      expect(new Set(slots).size).toBe(1)
    }
  })

  describe.each(kinds)("%s", (kind) => {
    it("wakes waiters whichever node has their key", async () => {
      await Promise.all([..."abcdef"].map((name) => expectNotices(kind, nodes[0].server.port, `${kind} ${name}`)))
    })

    it("spreads keys over the nodes, and combines limiters that live on different ones", async () => {
      const name = uniqueName()
      const store = redisStore(await open(kind, nodes[0].server.port), { timeout: "5s" })
      const perUser = createKeyed({ name, rate: "1/min", store })
      const global = createLimiter({ name, rate: "40/min", store })
      const tryAll = () =>
        Promise.allSettled(
          Array.from({ length: 30 }, (_, i) => all([perUser.get(`{tag}${i}`), global]).run(() => i, { maxWait: 0 }))
        )
      expect((await tryAll()).filter(({ status }) => status === "fulfilled")).toHaveLength(30)
      expect((await tryAll()).filter(({ status }) => status === "fulfilled")).toHaveLength(0)
      expect((await global.stats({ fresh: true })).rates[0].remaining).toBe(10)
      for (const { admin } of nodes) expect(await admin.keys(`*${name}/*`)).not.toHaveLength(0)
      await Promise.all([perUser.close(), global.close()])
    })
  })
})
