import { Redis } from "ioredis"
import { setTimeout } from "node:timers/promises"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { startRedis } from "../../examples/support/redisServer.js"
import { createFetch, createMiddleware } from "../../src/http/index.js"
import { createKeyed, createLimiter } from "../../src/promise/index.js"
import { redisStore, type RedisStoreOptions } from "../../src/redis/index.js"
import { hasRedis } from "../support/programs.js"
import { limitedApp } from "./expressRateLimit.js"
import { servers } from "./servers.js"
import { serve, times } from "./support.js"

/** A Redis server for one test. Each store has a connection of its own, as another process would. */
const fleet = async () => {
  const redis = await startRedis()
  onTestFinished(() => redis.stop())
  const store = (options?: RedisStoreOptions) => {
    const client = new Redis(redis.port, "127.0.0.1").on("error", () => {})
    onTestFinished(() => client.disconnect())
    return redisStore(client, { timeout: 2000, ...options })
  }
  return { redis, store }
}

const get = async (url: string) => {
  const response = await fetch(url)
  await response.text()
  return [response.status, response.headers.get("ratelimit"), response.headers.get("retry-after")]
}

describe.skipIf(!hasRedis())("with a Redis store", () => {
  describe.each(servers)("%s", (_, makeServer) => {
    it("counts across servers, and answers 503 when Redis is gone", async () => {
      const { redis, store } = await fleet()
      const [a, b] = await Promise.all(
        times(2, () => makeServer(createKeyed({ name: "api", rate: "3/hour", store: store() })))
      )
      const anHour = expect.stringMatching(/^3(59\d|600)$/)
      const left = (count: number) => expect.stringMatching(new RegExp(`^"api";r=${count};t=3(59\\d|600)$`))
      expect([await get(a), await get(b), await get(a), await get(b)]).toEqual([
        [200, left(2), null],
        [200, left(1), null],
        [200, left(0), null],
        [429, left(0), anHour]
      ])
      const c = await makeServer(createLimiter({ name: "other", rate: "3/hour", store: store() }))
      await redis.stop()
      expect(await get(c)).toEqual([503, null, "1"])
    })

    it("states no counts for a limit whose store is down", async () => {
      const warn = vi.spyOn(console, "warn").mockImplementation(() => {})
      onTestFinished(() => warn.mockRestore())
      const { redis, store } = await fleet()
      const shared = store({ onOutage: { rate: "1/hour" }, timeout: 100 })
      const within = createLimiter({ name: "here", concurrency: 5 })
      const url = await makeServer(createKeyed({ name: "api", rate: "3/hour", store: shared }), { within })
      await redis.stop()
      expect([await get(url), await get(url)]).toEqual([
        [200, `"here-concurrency";r=4`, null],
        [429, `"here-concurrency";r=5`, expect.stringMatching(/^3(59\d|600)$/)]
      ])
    })

    it("sheds when another server has the slot", async () => {
      const { store } = await fleet()
      const [here, there] = times(2, () => createLimiter({ name: "api", concurrency: 1, store: store() }))
      const url = await makeServer(here)
      const permit = await there.acquire()
      expect(await get(url)).toEqual([503, `"api-concurrency";r=0`, "1"])
      permit.release()
      await vi.waitFor(async () => expect((await get(url))[0]).toBe(200))
    })
  })

  it("100 parallel requests of one key within a global limit all pass, with Redis 20 ms away", async () => {
    const { redis } = await fleet()
    const client = new Redis(redis.port, "127.0.0.1")
    onTestFinished(() => client.disconnect())
    const store = redisStore(
      {
        evaluate: (command, script, keys, args) =>
          setTimeout(20).then(() => client.call(command, script, keys.length, ...keys, ...args))
      },
      { timeout: 2000 }
    )
    const within = createLimiter({ name: "all", rate: "100000/minute", store })
    const limit = createMiddleware(createKeyed({ name: "api", rate: "10000/minute", store }), { within })
    const url = await serve((request, response) => limit(request, response, () => response.end()))
    const statuses = await Promise.all(times(100, async () => (await get(url))[0]))
    expect(statuses).toEqual(times(100, () => 200))
    await store.flush()
  })

  it("a refusal holds the whole fleet", async () => {
    const { store } = await fleet()
    const [here, there] = times(2, () => createLimiter({ name: "api", concurrency: 5, store: store() }))
    const url = await serve((_, response) => response.writeHead(429, { "Retry-After": "60" }).end())
    expect((await createFetch(here, { retry: 0 })(url)).status).toBe(429)
    await here.idle()
    const error = await there.acquire({ maxWait: 0 }).catch((refusal) => refusal)
    expect(error.retryAfter).toBeGreaterThan(50_000)
  })

  it("a client still learns the quota", async () => {
    const { store } = await fleet()
    const { app, count } = limitedApp("draft-8")
    const url = await serve(app)
    const fetch = createFetch(createLimiter({ name: "api", concurrency: 4, store: store() }))
    expect(await Promise.all(times(25, async () => (await fetch(url)).text()))).toEqual(times(25, () => "ok"))
    expect(count.refusals).toBe(0)
  })
})
