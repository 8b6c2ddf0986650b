import { describe, expect, it } from "vitest"
import { applyFeedback } from "../../src/http/index.js"
import { createKeyed, createLimiter } from "../../src/promise/index.js"
import { fixedWindow, leakyBucket } from "./simulation.js"
import { clients, scripted, setUpWith, times, virtualTime } from "./support.js"

const gapsOf = (instants: ReadonlyArray<number>) => instants.slice(1).map((at, index) => at - instants[index])

describe.each(clients)("%s", (_, makeClient) => {
  const setUp = setUpWith(makeClient)

  /** A server that allows 10 a second, and says so in no header. */
  const hidden = async (status: number, limits: object = {}, options: object = {}) => {
    const accepts = leakyBucket(10)
    const scene = await setUp(
      (): object => accepts(scene.time.now()) ? {} : { status },
      { concurrency: 8, ...limits },
      options,
      100
    )
    return scene
  }

  it.each([429, 503, 529])("learns from %d, shows the rate, and forgets it", async (status) => {
    const { limiter, send, server, time } = await hidden(status)
    const results = Promise.all(times(60, () => send()))
    await time.advanceTo(5000)
    expect(limiter.stats().learntRate).toBeGreaterThan(8)
    expect(limiter.stats().learntRate).toBeLessThan(11)
    expect(limiter.stats().rates).toEqual([])
    await time.advanceTo(8000)
    expect((await results).map((result) => result.status)).toEqual(times(60, () => 200))
    expect(server.times.length).toBeLessThan(76)
    expect(Math.min(...gapsOf(server.times.filter((at) => at > 1000)))).toBeGreaterThanOrEqual(80)
    await time.advanceTo(40_000)
    expect(limiter.stats()).not.toHaveProperty("learntRate")
  })

  it("does not pace under learn: false", async () => {
    const { limiter, send, time } = await hidden(503, {}, { learn: false })
    const results = Promise.all(times(20, () => send()))
    await time.advanceTo(1000)
    expect((await results).filter(({ status }) => status === 200)).toHaveLength(4)
    expect(limiter.stats()).not.toHaveProperty("learntRate")
  })

  it("stays under a configured rate", async () => {
    const rate = { limit: 2, window: 1000, algorithm: "spaced" } as const
    const { burst, limiter } = await setUp([{ status: 429 }], { rate })
    expect(gapsOf(await burst(5, 3000))).toEqual(times(5, () => 500))
    expect(limiter.stats().learntRate).toBe(2)
  })

  it("is not slowed by a stray 503", async () => {
    const script = (index: number) => ({ status: index % 30 === 20 ? 503 : 200, after: 50 })
    const [learning, plain] = [
      await setUp(script, { concurrency: 4 }),
      await setUp(script, { concurrency: 4 }, { learn: false })
    ]
    expect(await learning.burst(100, 2000)).toEqual(await plain.burst(100, 2000))
  })

  it("is not slowed by one URL that always answers 503", async () => {
    const crawl = async (learn: boolean) => {
      const script = (_: number, url: URL) => ({ status: url.pathname === "/broken" ? 503 : 200 })
      const { send, server, time } = await setUp(script, {}, { learn }, 100)
      void (async () => {
        for (let i = 1; i <= 60; i++) await send(`https://a.test/${i > 10 && i % 5 === 0 ? "broken" : i}`)
      })()
      await time.advanceTo(8000)
      return server.times
    }
    expect(await crawl(true)).toEqual(await crawl(false))
  })

  it.each([[1, 8], [3, 2], [10, 4], [10, 1], [25, 64]])(
    "completes a backlog against a silent window of %d a second, under a cap of %d",
    async (limit, concurrency) => {
      const accepts = fixedWindow(limit, 1000)
      const script = (): object => ({ status: accepts(scene.time.now()) ? 200 : 429, after: 20 })
      const scene = await setUp(script, { concurrency }, {}, 20)
      const statuses: Array<number> = []
      times(6 * limit, () => scene.send().then(({ status }) => statuses.push(status)))
      while (statuses.length < 6 * limit && scene.time.now() < 15_000) {
        await scene.time.advanceTo(scene.time.now() + 500)
      }
      expect(statuses).toEqual(times(6 * limit, () => 200))
    }
  )

  it("holds longer and longer under bare 429s, and briefly again after a success", async () => {
    const { burst, limiter, server } = await setUp(
      (index) => ({ status: index === 6 ? 200 : 429 }),
      {},
      { retry: { times: 6, delay: 0 } },
      500
    )
    expect(await burst(1, 32_000)).toEqual([0, 1000, 3000, 7000, 15_000, 23_000, 31_000])
    await burst(1, 34_000)
    expect(gapsOf(server.times.slice(7, 10)).map((gap) => gap <= 1000)).toEqual([true, true])
    limiter.reset()
    expect(limiter.stats()).not.toHaveProperty("learntRate")
  })

  it("lets callers have their 503 once the server has been down for maxHold", async () => {
    const { send, time } = await setUp(() => ({ status: 503 }), { concurrency: 4 }, { maxHold: "5s" })
    let answered = 0
    times(50, () => send().then(() => answered++))
    await time.advanceTo(4000)
    expect(answered).toBe(0)
    await time.advanceTo(8000)
    expect(answered).toBe(50)
  })

  it("gives way to a stated quota", async () => {
    const { burst, limiter } = await setUp((index) =>
      index === 0 ? { status: 429 } : { headers: { RateLimit: `"a";r=100;t=60` } }
    )
    await burst(1, 1000)
    expect(limiter.stats()).not.toHaveProperty("learntRate")
    expect(await burst(3, 1000)).toEqual([0, 1000, 1000, 1000, 1000])
  })

  it("learns per key", async () => {
    const time = await virtualTime()
    const server = scripted(time, (_, url) => ({ status: url.host === "slow.test" ? 429 : 200 }))
    const perHost = createKeyed({ clock: time.clock })
    const send = makeClient(perHost, { retry: 0 }, server.fetch, time)
    await send("https://slow.test/")
    await Promise.all(times(5, () => send("https://fast.test/")))
    expect(["slow.test", "fast.test"].map((key) => perHost.get(key).stats().learntRate)).toEqual([10, undefined])
    await time.advanceTo(30_000)
    expect(perHost.keys()).toEqual([])
  })

  it("waits for a useful refill when the tokens are spent and the cost is unknown", async () => {
    const headers = {
      "x-ratelimit-limit-tokens": "90000",
      "x-ratelimit-remaining-tokens": "0",
      "x-ratelimit-reset-tokens": "1m"
    }
    const { burst } = await setUp([{ status: 429, headers }])
    expect(await burst(1, 7000)).toEqual([0, 6000])
  })

  describe("with a quota that is spent for longer than maxHold", () => {
    const spent = { status: 429, headers: { "x-ratelimit-remaining": "0", "x-ratelimit-reset": "1800" }, body: "spent" }

    it("answers 300 callers at once, and sends next to nothing", async () => {
      const { send, server, time } = await setUp(() => spent, { concurrency: 4 })
      const results = await Promise.all(times(300, (index) => send(`https://a.test/${index}`)))
      expect(results).toEqual(times(300, () => ({ status: 429, text: "spent" })))
      const sent = server.times.length
      expect(sent).toBeLessThan(10)
      await time.advanceTo(10_000)
      await send()
      expect(server.times).toHaveLength(sent + 1)
    })

    it("still sends for another route or other credentials", async () => {
      const { send, server } = await setUp((index) => index < 2 || index === 3 ? spent : {})
      for (let i = 0; i < 3; i++) await send("https://a.test/repos/x")
      expect(server.times).toHaveLength(2)
      expect((await send("https://a.test/repos/x", { headers: { authorization: "other" } })).status).toBe(200)
      await send("https://a.test/search/x")
      expect(server.times).toHaveLength(4)
    })
  })
})

it("teaches a rate through applyFeedback", async () => {
  const time = await virtualTime(10)
  const limiter = createLimiter({ concurrency: 8, clock: time.clock })
  const accepts = leakyBucket(10, 3)
  let refusals = 0
  const task = async () => {
    const status = accepts(time.now()) ? 200 : 503
    await time.sleep(20)
    applyFeedback(limiter, { status, headers: {} })
    if (status !== 200) throw new Error(`Refusal ${++refusals}`)
  }
  const done = Promise.all(times(100, () => limiter.run(task, { retry: 3 })))
  await time.advanceTo(11_000)
  await done
  expect(refusals).toBeLessThan(20)
})
