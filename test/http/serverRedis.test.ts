import { describe, expect, it, onTestFinished } from "vitest"
import { createKeyed, createLimiter } from "../../src/promise/index.js"
import { redisStore } from "../../src/redis/index.js"
import { connect, describeRedis, uniqueName, useRedis } from "../redis/support/server.js"
import { ask, eventually, frameworks, inTurn, pathOf, slowHandler } from "./frameworks.js"
import { times } from "./support.js"

describeRedis("two servers on one Redis", () => {
  const redis = useRedis()

  describe.each(["Express", "Hono", "Effect"] as const)("%s", (kind) => {
    const fleet = async (limits: object, options: object, handle?: Parameters<typeof frameworks.Hono>[2]) => {
      const name = uniqueName()
      const keyeds = times(2, () => {
        const client = connect(redis.server.port)
        onTestFinished(() => client.disconnect())
        return createKeyed({ ...limits, name, store: redisStore(client, { timeout: "10s", lease: "1m" }) })
      })
      const urls = await Promise.all(keyeds.map((keyed) => frameworks[kind](keyed, options, handle)))
      const shared = () => keyeds[1].get("127.0.0.1").stats({ fresh: true })
      return { urls, shared, remaining: async () => (await shared()).rates[0].remaining }
    }
    const settle = async (status: number) => status < 400 ? 0 : 1

    it("count only failures", async () => {
      const { remaining, urls: [a, b] } = await fleet({ rate: "2/hour" }, { settle })
      expect(await inTurn(a, [200, 200, 200, 401, 200, 200])).toEqual([200, 200, 200, 401, 200, 200])
      await eventually(remaining).toBe(1)
      expect(await inTurn(b, [401, 200])).toEqual([401, 429])
    })

    // A block may come before calls that Redis has granted, and then stops those too.
    it.each([[undefined, 5], ["1 day", 1]])(
      "let no more parallel guesses through than the limit, blockFor %s",
      async (blockFor, least) => {
        const { handle, letGo, running } = slowHandler(401)
        const { urls } = await fleet({ rate: "5/hour" }, { settle, blockFor }, handle)
        const statuses: Array<number> = []
        const guesses = times(30, async (index) => statuses.push((await ask(`${urls[index % 2]}/slow`)).status))
        await eventually(() => statuses.length + running()).toBe(30)
        letGo()
        await Promise.all(guesses)
        const through = Math.min(5, Math.max(least, statuses.filter((status) => status === 401).length))
        expect(statuses).toEqual([...times(30 - through, () => 429), ...times(through, () => 401)])
      }
    )

    it("share a block, which refusals do not renew", async () => {
      const { shared, urls: [a, b] } = await fleet({ rate: "1/minute" }, { blockFor: "900s" })
      await ask(a)
      expect(await ask(a)).toMatchObject({ status: 429, retryAfter: "900", state: expect.stringMatching(/r=0;t=900$/) })
      await eventually(async () => (await shared()).heldFor).toSatisfy((left: number) => left > 0 && left < 899_800)
      expect(await ask(b)).toMatchObject({ status: 429, state: expect.stringMatching(/r=0;t=(8\d\d|900)$/) })
      expect((await shared()).heldFor).toBeLessThan(899_800)
    })

    it.each([1, 4])("neither count nor block a client of %i calls whom only `within` refuses", async (limit) => {
      const store = redisStore(redis.client, { timeout: "5s" })
      const within = createLimiter({ name: uniqueName(), rate: "1/minute", store })
      await within.run(() => {})
      const keyed = createKeyed({ name: uniqueName(), rate: `${limit}/hour`, store })
      const url = await frameworks[kind](keyed, { within, blockFor: "1 day" })
      for (let request = 0; request < 2; request++) {
        const { retryAfter, state, status } = await ask(url)
        expect([status, Number(retryAfter) <= 61, state]).toEqual([
          429,
          true,
          expect.stringContaining(`r=${limit};t=0,`)
        ])
      }
    })

    it("block nobody while `within` is spent, since another server may be about to return the key's grant", async () => {
      const store = redisStore(redis.client, { timeout: "5s" })
      const within = createLimiter({ name: uniqueName(), rate: "1/minute", store })
      const keyed = createKeyed({ name: uniqueName(), rate: "1/minute", store })
      const [, permit] = [await within.run(() => {}), await keyed.get("127.0.0.1").acquire()]
      const { retryAfter, status } = await ask(await frameworks[kind](keyed, { within, blockFor: "1 day" }))
      permit.release()
      expect([status, Number(retryAfter) <= 61]).toEqual([429, true])
    })

    it("follow a plan, skip, and leave the headers off", async () => {
      const { urls: [a, b] } = await fleet(
        { rate: "1/hour", perKey: { "/paid": { rate: "3/hour" } } },
        {
          key: async (request: { url: string }) => pathOf(request),
          skip: (request: { url: string }) => pathOf(request) === "/health",
          headers: false
        }
      )
      expect(await inTurn(a, ["free", "paid", "paid", "health"])).toEqual([200, 200, 200, 200])
      expect(await inTurn(b, ["free", "paid", "paid", "health"])).toEqual([429, 200, 429, 200])
      expect((await ask(`${a}/free`)).state).toBeNull()
    })

    it("count and report in a dry run", async () => {
      const keys: Array<unknown> = []
      const dryRun = (...args: Array<unknown>) => keys.push(args[2])
      const { remaining, urls: [a, b] } = await fleet({ rate: "2/hour" }, { dryRun })
      expect(await inTurn(a, [200, 200])).toEqual([200, 200])
      await eventually(remaining).toBe(0)
      expect(await inTurn(b, [200])).toEqual([200])
      await eventually(() => keys).toEqual(["127.0.0.1"])
    })
  })
})
