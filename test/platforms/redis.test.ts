import { build } from "esbuild"
import { Redis } from "ioredis"
import { convertV4MiniflareOptions, Miniflare, Response } from "miniflare"
import { setTimeout as sleep } from "node:timers/promises"
import { afterAll, beforeAll, describe, expect, inject, it, onTestFinished } from "vitest"
import { type RedisServer, startRedis } from "../../examples/support/redisServer.ts"
import { hasRedis } from "../support/programs.ts"
import { run, tool } from "./tools.ts"

describe.skipIf(!hasRedis())("the Redis store", () => {
  let server: RedisServer
  let client: Redis

  beforeAll(async () => {
    server = await startRedis()
    client = new Redis({ host: "127.0.0.1", port: server.port })
  })
  afterAll(async () => {
    client.disconnect()
    await server.stop()
  })

  it("takes Bun's own client, hears notices on it, and lets the process end", async () => {
    const output = await run(inject("project"), tool(".bin/bun"), "--no-install", "bunRedis.js", `${server.port}`)
    expect(JSON.parse(output)).toEqual({ admitted: 15, handedOver: ["started", "started"] })
  })

  describe.each(["2024-10-14", "2026-12-01"])("on workerd with compatibility date %s", (compatibilityDate) => {
    const start = async () => {
      await client.flushall()
      const upstream = { open: 0, peak: 0 }
      const { outputFiles: [{ text: script }] } = await build({
        absWorkingDir: inject("project"),
        entryPoints: ["workerd/redis.js"],
        bundle: true,
        format: "esm",
        conditions: ["workerd", "worker", "browser"],
        write: false
      })
      /** Every `fetch` of the worker ends here, so nothing leaves the machine. */
      const outboundService = async (request: { url: string; json(): Promise<unknown> }): Promise<Response> => {
        if (request.url === "http://redis/") {
          const [command, ...args] = await request.json() as Array<string>
          const answer = await client.call(command, ...args).then(
            (result) => ({ result }),
            ({ message: error }) => ({ error })
          )
          return sleep(10, Response.json(answer))
        }
        upstream.peak = Math.max(upstream.peak, ++upstream.open)
        await sleep(30)
        upstream.open--
        return new Response("ok")
      }
      const worker = new Miniflare(
        convertV4MiniflareOptions({ cf: false, modules: true, script, compatibilityDate, outboundService })
      )
      onTestFinished(() => worker.dispose())
      const ask = async (path: string) => {
        const response = await worker.dispatchFetch(`http://localhost/${path}`)
        return { status: response.status, text: await response.text() }
      }
      /** How many of some overlapping requests got each status. */
      const overlap = async (count: number, path: (index: number) => string) => {
        const counts: Record<number, number> = {}
        await Promise.all(Array.from({ length: count }, async (_, index) => {
          const { status } = await sleep(2 * index).then(() => ask(path(index)))
          counts[status] = (counts[status] ?? 0) + 1
        }))
        return counts
      }
      return { ask, overlap, upstream }
    }

    describe.each(["", "?flush"])("requests that end with %j", (ending) => {
      it.each(["plain", "within"])("are all answered, and keep to the limit: %s", async (route) => {
        const { ask, overlap } = await start()
        expect(await overlap(30, (index) => `${route}/${index % 5}${ending}`)).toEqual({ 200: 20, 429: 10 })
        expect((await ask("left/0")).text).toBe("0")
      })

      it("share a cap", async () => {
        const { overlap, upstream } = await start()
        expect(await overlap(12, () => `cap${ending}`)).toEqual({ 200: 12 })
        expect(upstream.peak).toBeLessThanOrEqual(2)
      })
    })

    it("has told Redis of each settlement once flush is done", async () => {
      const { overlap } = await start()
      const { createKeyed } = await import("../../src/promise/index.ts")
      const { redisStore } = await import("../../src/redis/index.ts")
      const elsewhere = createKeyed({ name: "users", rate: "4/hour", store: redisStore(client) })
      expect(await overlap(12, (index) => `free/${index % 3}?flush`)).toEqual({ 200: 12 })
      const left = (key: string) => elsewhere.get(key).stats({ fresh: true }).then(({ rates }) => rates[0].remaining)
      await expect.poll(() => Promise.all([..."012"].map(left)), { timeout: 5000 }).toEqual([4, 4, 4])
    })
  })
})
