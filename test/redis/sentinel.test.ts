import { setTimeout } from "node:timers/promises"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { type RedisOptions, startRedis } from "../../examples/support/redisServer.js"
import { createLimiter } from "../../src/promise/index.js"
import { redisStore } from "../../src/redis/index.js"
import { findProgram } from "../support/programs.js"
import { expectNotices, open, openAdmin, warnings } from "./support/real.js"

const kinds = ["ioredis under Sentinel", "node-redis under Sentinel", "node-redis 5 under Sentinel"] as const
const patiently = { timeout: 40_000, interval: 50 }

const start = async (options: RedisOptions) => {
  const server = await startRedis(options)
  onTestFinished(() => server.stop())
  return { ...server, admin: await openAdmin(server.port) }
}

describe.skipIf(!findProgram("redis-sentinel"))("a primary and a replica under Sentinel", () => {
  it("keeps counts, leases and waiters through a failover", async () => {
    warnings()
    const primary = await start({ args: ["--repl-diskless-sync-delay", "0"] })
    const replica = await start({ args: ["--replicaof", "127.0.0.1", `${primary.port}`] })
    await vi.waitFor(async () => expect(await primary.admin.info("replication")).toContain("state=online"), patiently)
    const sentinel = await start({
      sentinel: `sentinel monitor primary 127.0.0.1 ${primary.port} 1\nsentinel down-after-milliseconds primary 1500\n`
        + "sentinel failover-timeout primary 3000\n"
    })
    await vi.waitFor(async () => {
      expect(await sentinel.admin.call("SENTINEL", "REPLICAS", "primary").then(JSON.stringify)).toContain("\"ok\"")
    }, patiently)
    await Promise.all(kinds.map((kind) => expectNotices(kind, sentinel.port)))

    const limiters = await Promise.all(kinds.map(async (kind) => {
      const store = redisStore(await open(kind, sentinel.port), { onOutage: "wait", lease: "2 min" })
      return createLimiter({ name: "failover", concurrency: 1, rate: "100/hour", store })
    }))
    const permit = await limiters[0].acquire({ cost: 10 })
    let [running, peak] = [1, 1]
    const waiters = limiters.map((limiter) =>
      limiter.run(async () => {
        peak = Math.max(peak, ++running)
        await setTimeout(20)
        running--
      })
    )
    await limiters[0].stats({ fresh: true })
    await primary.admin.set("replicated up to here", 1)
    await primary.admin.wait(1, 0)
    await primary.stop()

    await vi.waitFor(async () => {
      expect(await replica.admin.info("replication")).toContain("role:master")
      for (const limiter of limiters) {
        expect(await limiter.stats({ fresh: true })).toMatchObject({
          shared: { reachable: true, inUse: 1 },
          rates: [{ remaining: 90 }]
        })
      }
    }, patiently)
    running--
    permit.release()
    await Promise.all(waiters)
    await Promise.all(limiters.map((limiter) => limiter.close()))
    expect([peak, (await limiters[0].stats({ fresh: true })).rates[0].remaining]).toEqual([1, 87])
  }, 90_000)
})
