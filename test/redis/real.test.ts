import { NodeRedis } from "@effect/platform-node"
import { Effect, Layer } from "effect"
import { readFileSync } from "node:fs"
import { setTimeout } from "node:timers/promises"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { startRedis } from "../../examples/support/redisServer.js"
import { Limiter } from "../../src/index.js"
import { createKeyed, createLimiter } from "../../src/promise/index.js"
import { RedisStore } from "../../src/redis/effect.js"
import { redisStore } from "../../src/redis/index.js"
import { expectCleanExit, expectNotices, open, openAdmin, warnings, worker } from "./support/real.js"
import { describeRedis, uniqueName, useRedis } from "./support/server.js"

describeRedis("real clients and processes", () => {
  const redis = useRedis()

  it("a live holder keeps its slot past the lease, and a killed one's returns within a lease", async () => {
    const name = uniqueName()
    const { child, said } = worker(redis.server.port, "ioredis", "hold", name, 1500)
    await said
    let started = false
    const waiter = createLimiter({ name, concurrency: 1, store: redisStore(redis.client, { lease: "1 min" }) })
    const done = waiter.run(() => started = true)
    await setTimeout(2500)
    expect(started).toBe(false)
    child.kill("SIGKILL")
    await setTimeout(1500)
    // Timers fire in order and Redis answers in order, so this needs no allowance for a slow machine.
    await waiter.stats({ fresh: true })
    expect(started).toBe(true)
    await done
  })

  const kinds = [
    "ioredis",
    "ioredis 5",
    "node-redis",
    "node-redis 5",
    "node-redis 4",
    "node-redis pool",
    "node-redis 5 pool"
  ] as const

  it.each(kinds)("%s wakes a waiter by a notice", (kind) => expectNotices(kind, redis.server.port))

  it.each(["ioredis", "node-redis", "node-redis pool", "node-redis, unref"] as const)(
    "%s lets the process end once the client is closed, or no longer holds it",
    (kind) => expectCleanExit(kind, redis.server.port)
  )

  describe.each(["ioredis", "node-redis"] as const)("%s", (kind) => {
    it("gets by without notices when an ACL forbids pub/sub", async () => {
      const server = await startRedis({ args: ["--user", "default", "on", "nopass", "~*", "+@all", "resetchannels"] })
      onTestFinished(() => server.stop())
      const store = redisStore(await open(kind, server.port), { lease: "1h", timeout: "10s" })
      const warn = warnings()
      const pair = [0, 1].map(() => createLimiter({ name: "no notices", concurrency: 1, store }))
      expect(await Promise.all(pair.map((limiter, i) => limiter.run(() => setTimeout(300, i))))).toEqual([0, 1])
      await Promise.all(pair.map((limiter) => limiter.close()))
      await vi.waitFor(() => expect(warn.mock.calls).toEqual([[expect.stringMatching(/cannot subscribe.*NOPERM/)]]))
    })

    it("goes on after a script flush, lost connections and a restart", async () => {
      let server = await startRedis()
      onTestFinished(() => server.stop())
      const admin = await openAdmin(server.port)
      const store = redisStore(await open(kind, server.port), { onOutage: "wait", lease: "1h" })
      const pair = [0, 1].map(() => createLimiter({ name: "recovers", concurrency: 1, rate: "100/s", store }))
      const fiveCalls = async () => {
        const calls = [0, 1, 2, 3, 4].map((i) => pair[i % 2].run(() => setTimeout(10, i)))
        expect(await Promise.all(calls)).toEqual([0, 1, 2, 3, 4])
        await Promise.all(pair.map((limiter) => limiter.idle()))
      }
      await fiveCalls()
      await admin.script("FLUSH")
      await fiveCalls()
      await admin.client("KILL", "TYPE", "pubsub")
      await admin.client("KILL", "TYPE", "normal")
      await fiveCalls()
      await server.stop()
      const acrossRestart = fiveCalls()
      server = await startRedis({ port: server.port })
      await acrossRestart
    })

    it("applies the outage policy when Redis stops answering, and uses it again once it is back", async () => {
      const server = await startRedis()
      onTestFinished(() => server.stop())
      const store = redisStore(await open(kind, server.port), { timeout: 100 })
      const limiter = createLimiter({ name: "stops", concurrency: 1, store })
      server.signal("SIGSTOP")
      await expect(limiter.run(() => "ran")).rejects.toMatchObject({
        reason: { _tag: "StoreUnavailable", message: expect.stringContaining("within 100 ms") }
      })
      server.signal("SIGCONT")
      await vi.waitFor(async () => expect(await limiter.run(() => "ran", { maxWait: 0 })).toBe("ran"), 10_000)
      await limiter.close()
      const admin = await openAdmin(server.port)
      await vi.waitFor(async () => expect(await admin.keys("*")).toEqual([]), 5000)
    })
  })

  it("flush: the release has reached Redis, so the client may be closed", async () => {
    const name = uniqueName()
    const client = await openAdmin(redis.server.port)
    const store = redisStore(client, { timeout: "5s" })
    await createLimiter({ name, concurrency: 1, store }).run(() => {})
    await store.flush()
    client.disconnect()
    expect(await redis.client.keys(`*${name}`)).toEqual([])
  })

  it("needs no more than the ACL in the manual, and names the cause when the keys are forbidden", async () => {
    const warn = warnings()
    for (const [, rules] of readFileSync("docs/redis.md", "utf8").matchAll(/^ACL SETUSER (.*)$/gm)) {
      await redis.client.call("ACL", "SETUSER", ...rules.split(" "))
    }
    const client = redis.client.duplicate({ username: "limits", password: "secret", enableReadyCheck: false })
    onTestFinished(() => client.disconnect())
    const name = uniqueName()
    const store = redisStore(client, { lease: "1h", timeout: "10s" })
    const many = Array.from({ length: 8 }, () => createLimiter({ name, concurrency: 1, rate: "1000/min", store }))
    await Promise.all(many.map(async (limiter) => {
      for (let i = 0; i < 10; i++) await limiter.run(({ settle }) => setTimeout(2).then(() => settle(2)))
    }))
    many[0].reset()
    await store.flush()
    expect(warn).not.toHaveBeenCalled()
    expect(await redis.client.call("ACL", "LOG").then(JSON.stringify)).not.toContain("lua")

    const forbidden = redisStore(client, { prefix: "other", timeout: "5s", onOutage: { rate: "100/s" } })
    const keyed = createKeyed({ name, rate: "1/s", store: forbidden })
    for (const key of "abc") await keyed.get(key).run(() => setTimeout(60))
    expect(warn.mock.calls).toEqual([[expect.stringMatching(/local limit: NOPERM/)]])
  })

  it("works as a Layer over Effect's Redis service, and has told Redis everything when its scope closes", async () => {
    const name = uniqueName()
    const order: Array<string> = []
    const StoreLive = RedisStore.layer({ lease: "1h", timeout: "10s" }).pipe(
      Layer.provide(NodeRedis.layer({ socket: { host: "127.0.0.1", port: redis.server.port } }))
    )
    const task = Effect.gen(function*() {
      order.push("start")
      yield* Effect.sleep(100)
      order.push("end")
    })
    const process = Effect.gen(function*() {
      const limiter = yield* Limiter.make({ name, concurrency: 1, store: yield* RedisStore })
      yield* Limiter.limit(limiter)(task)
    }).pipe(Effect.scoped, Effect.provide(StoreLive))
    await redis.client.script("FLUSH")
    await Promise.all([Effect.runPromise(process), Effect.runPromise(process)])
    expect(order).toEqual(["start", "end", "start", "end"])
    expect(await redis.client.keys(`*${name}`)).toEqual([])
  })
})
