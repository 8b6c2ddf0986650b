import { describe, expect, it } from "vitest"
import { ResponseError } from "../../src/http/index.js"
import { createKeyed, createLimiter } from "../../src/promise/index.js"
import { clients, scripted, setUpWith, times, virtualTime } from "./support.js"

const quota = (remaining: number, seconds: number) => ({ RateLimit: `"default";r=${remaining};t=${seconds}` })
const refusal = (seconds: number | string) => ({ status: 429, headers: { "Retry-After": String(seconds) } })

describe.each(clients)("%s", (_, makeClient) => {
  const setUp = setUpWith(makeClient)

  describe("before a refusal", () => {
    it("spends the remainder, then probes at the reset", async () => {
      const { burst } = await setUp([{ headers: quota(2, 3) }, {}, {}, { headers: quota(9, 3), after: 100 }])
      await burst(1, 0)
      expect(await burst(5, 4000)).toEqual([0, 0, 0, 3000, 3100, 3100])
    })

    it("counts the requests that were in flight before it learnt anything", async () => {
      const { burst } = await setUp(
        [{ headers: quota(3, 2), after: 100 }, ...[2, 1, 0].map((left) => ({ headers: quota(left, 2), after: 500 }))],
        { concurrency: 4 }
      )
      expect(await burst(5, 3000)).toEqual([0, 0, 0, 0, 2500])
    })

    it("believes the lowest count when replies overtake each other", async () => {
      const script = [2, 1, 0].map((left) => ({ headers: quota(left, 2), after: 100 + 100 * left }))
      const { burst } = await setUp(script, { concurrency: 3 })
      expect(await burst(4, 3000)).toEqual([0, 0, 0, 2100])
    })

    it("believes a higher count from a later request", async () => {
      const { burst } = await setUp([{ headers: quota(1, 60) }, { headers: quota(3, 60), after: 100 }])
      await burst(1, 0)
      expect(await burst(5, 1000)).toEqual([0, 0, 100, 100, 100])
    })

    it("obeys the tightest of several policies", async () => {
      const { burst } = await setUp([{ headers: { RateLimit: `"second";r=0;t=1, "minute";r=1;t=5` } }])
      await burst(1, 0)
      expect(await burst(2, 5000)).toEqual([0, 1000, 5000])
    })

    it("waits only for the tokens that a request needs", async () => {
      const headers = {
        "x-ratelimit-remaining-requests": "99",
        "x-ratelimit-reset-requests": "600ms",
        "x-ratelimit-limit-tokens": "360000",
        "x-ratelimit-remaining-tokens": "0",
        "x-ratelimit-reset-tokens": "6m0s"
      }
      const { burst } = await setUp([{ headers }], {}, { cost: { tokens: 500 } })
      await burst(1, 0)
      expect(await burst(3, 2000)).toEqual([0, 500, 1000, 1500])
    })

    it("takes a bucket whose refill time has passed as full", async () => {
      const headers = {
        "date": "Thu, 21 Aug 2025 12:41:00 GMT",
        "anthropic-ratelimit-requests-limit": "50",
        "anthropic-ratelimit-requests-remaining": "0",
        "anthropic-ratelimit-requests-reset": "2025-08-21T12:40:59Z"
      }
      const { burst } = await setUp((index) => index === 0 ? { headers } : { after: 500 })
      await burst(1, 0)
      expect(await burst(3, 100)).toEqual([0, 0, 0, 0])
    })

    it("follows the leak of Shopify's bucket", async () => {
      const { burst } = await setUp(() => ({ headers: { "X-Shopify-Shop-Api-Call-Limit": "40/40" } }))
      await burst(1, 0)
      expect(await burst(3, 2000)).toEqual([0, 500, 1000, 1500])
    })

    it("keeps to a stated cap on requests at once", async () => {
      const headers = { "RateLimit": `"c";r=0`, "RateLimit-Policy": `"c";q=2;qu="concurrent-requests"` }
      const { burst } = await setUp((index) => index === 0 ? { headers } : { after: 1500 })
      await burst(1, 0)
      expect(await burst(5, 3000)).toEqual([0, 0, 0, 1500, 1500, 3000])
    })

    it("is not blocked by probes that never answer", async () => {
      const { burst } = await setUp((index) => index === 0 ? { headers: quota(0, 1) } : { after: Infinity })
      await burst(1, 0)
      expect(await burst(5, 5000)).toEqual([0, 1000, 2000, 3000, 3000, 4000])
    })

    it("speeds up when probes bring no headers", async () => {
      const { burst } = await setUp((index) => index === 0 ? { headers: quota(0, 1) } : { after: 100 })
      await burst(1, 0)
      expect(await burst(7, 2000)).toEqual([0, 1000, 1100, 1100, 1200, 1200, 1200, 1200])
    })

    it("does not sleep for a reset beyond maxHold", async () => {
      const { burst } = await setUp(() => ({ headers: quota(0, 3600), after: 100 }))
      await burst(1, 100)
      expect(await burst(3, 1000)).toEqual([0, 100, 200, 300])
    })

    it("refuses a waiter at once when the reset is past its maxWait", async () => {
      const { send, time } = await setUp([{ headers: quota(0, 30), after: 100 }], { concurrency: 1, maxWait: 5000 })
      const [, second] = [send(), send().catch((error) => [time.now(), error.retryAfter])]
      await time.advanceTo(100)
      expect(await second).toEqual([100, 30_000])
    })

    it("forgets on reset, and learns again", async () => {
      const { burst, limiter } = await setUp([{ headers: quota(0, 60) }, { headers: quota(0, 1) }])
      await burst(1, 0)
      await burst(1, 500)
      limiter.reset()
      await burst(0, 500)
      expect(await burst(1, 2000)).toEqual([0, 500, 1500])
    })
  })

  describe("on a refusal", () => {
    it("holds every request, then resumes with 1, 2, 4", async () => {
      const { burst, limiter } = await setUp((index) => index === 0 ? refusal(2) : { after: 100 })
      await burst(1, 0)
      expect(limiter.stats()).toMatchObject({ heldFor: 2000, running: 0 })
      expect(await burst(6, 3000)).toEqual([0, 2000, 2100, 2100, 2200, 2200, 2200, 2200])
    })

    it("holds before the freed slot is taken", async () => {
      const { burst } = await setUp([{ ...refusal(1), after: 100 }], { concurrency: 1 })
      expect(await burst(2, 2000)).toEqual([0, 1100, 1100])
    })

    it.each<[string, number, Record<string, string>, number]>([
      ["Retry-After over the quota", 429, { "Retry-After": "2", ...quota(0, 30) }, 2000],
      ["the reset of a spent quota", 429, quota(0, 3), 3000],
      ["a reset without a count", 429, { "X-RateLimit-Reset-After": "1.5" }, 1500],
      ["GitHub's 403", 403, { "x-ratelimit-remaining": "0", "x-ratelimit-reset": "2" }, 2000],
      ["a 503", 503, { "retry-after-ms": "1500" }, 1500],
      ["a second, when no time is named", 429, {}, 1000],
      ["a second, for a negative time", 429, { "Retry-After": "-5" }, 1000],
      ["the back-off alone, for a time of 0", 429, { "Retry-After": "0" }, 100]
    ])("waits for %s", async (_, status, headers, at) => {
      const { burst } = await setUp([{ status, headers }])
      expect(await burst(1, 3500)).toEqual([0, at])
    })

    it.each([[403, quota(10, 5)], [200, { "Retry-After": "5" }], [404, {}]])(
      "takes %d with %j as an ordinary reply",
      async (status, headers) => {
        const { limiter, send } = await setUp([{ status, headers }])
        expect(await send()).toEqual({ status, text: "reply 0" })
        expect(limiter.stats().heldFor).toBe(0)
      }
    )

    it.each([[{}, 121], [{ maxHold: "5s" }, 6], [{}, "9999999999999999"]])(
      "with %j, hands over a wait of %s seconds and holds nobody",
      async (options, seconds) => {
        const { send } = await setUp([refusal(seconds)], {}, options)
        expect([await send(), await send()]).toEqual([
          { status: 429, text: "reply 0" },
          { status: 200, text: "reply 1" }
        ])
      }
    )

    it("still holds when it does not retry", async () => {
      const { limiter, send } = await setUp([refusal(2)], {}, { retry: 0 })
      expect((await send()).status).toBe(429)
      expect(limiter.stats().heldFor).toBe(2000)
    })

    it("holds one host, leaves the shared limiter alone, and lets the key go afterwards", async () => {
      const time = await virtualTime()
      const server = scripted(time, (index) => index === 0 ? { status: 429, headers: quota(0, 2) } : { after: 100 })
      const perHost = createKeyed({ clock: time.clock })
      const within = createLimiter({ concurrency: 1, clock: time.clock })
      const send = makeClient(perHost, { within }, server.fetch, time)
      for (const url of ["a.test/a1", "a.test/a2", "b.test/b1", "a.test:8443/c1"]) void send(`https://${url}`)
      await time.advanceTo(0)
      expect([perHost.get("a.test").stats().heldFor, within.stats().heldFor]).toEqual([2000, 0])
      await time.advanceTo(3000)
      expect(server.times).toEqual([0, 0, 100, 2000, 2100])
      expect(server.paths.slice(1, 3)).toEqual(["/b1", "/c1"])
      expect(perHost.keys()).toEqual(["a.test"])
      await time.advanceTo(12_000)
      expect(perHost.keys()).toEqual([])
    })
  })

  describe("retries", () => {
    it("backs off without a slot, and hands over the last response", async () => {
      const { limiter, send, server, time } = await setUp(() => ({ status: 502 }))
      const result = send()
      await time.advanceTo(50)
      expect(limiter.stats().running).toBe(0)
      await time.advanceTo(2000)
      expect(server.times).toEqual([0, 100, 300, 700])
      expect(await result).toEqual({ status: 502, text: "reply 3" })
    })

    it("spreads back-offs by default", async () => {
      const { burst } = await setUp((index) => ({ status: index < 20 ? 502 : 200 }), {}, { retry: { delay: 1000 } })
      const retries = (await burst(20, 1500)).slice(20)
      expect(retries.filter((at) => at >= 800 && at <= 1200)).toHaveLength(20)
      expect(new Set(retries).size).toBeGreaterThan(1)
    })

    const broken = { error: new TypeError("fetch failed") }
    const post = { method: "POST", body: "x" }

    it.each<[string, object, () => RequestInit, number]>([
      ["POST after 429", refusal(1), () => post, 2],
      ["POST after 503 with Retry-After", { ...refusal(1), status: 503 }, () => post, 2],
      ["POST after 503 with a spent quota", { status: 503, headers: quota(0, 1) }, () => post, 1],
      ["POST after a bare 503", { status: 503 }, () => post, 1],
      ["PATCH after 500", { status: 500 }, () => ({ ...post, method: "PATCH" }), 1],
      ["POST after a broken connection", broken, () => post, 1],
      ["POST with an Idempotency-Key", broken, () => ({ ...post, headers: { "Idempotency-Key": "k" } }), 2],
      ["PUT after 504", { status: 504 }, () => ({ ...post, method: "PUT" }), 2],
      ["GET after a broken connection", broken, () => ({}), 2],
      ["GET after 501", { status: 501 }, () => ({}), 1],
      ["a stream after 429", refusal(1), () => ({ method: "PUT", body: new Blob(["x"]).stream() }), 1]
    ])("%s", async (_, step, init, attempts) => {
      const { send, server, time } = await setUp([step])
      const result = send(undefined, init()).then(({ status }) => status, () => "failed")
      await time.advanceTo(1500)
      expect([server.times.length, await result === 200]).toEqual([attempts, attempts === 2])
    })

    it("asks retry.while once per failure", async () => {
      const asked: Array<unknown> = []
      const wanted = (error: unknown, attempt: number) =>
        asked.push([error instanceof ResponseError && error.status, attempt]) < 2
      const { send, time } = await setUp(() => ({ status: 500 }), {}, { retry: { while: wanted } })
      const result = send()
      await time.advanceTo(1000)
      expect([await result, asked]).toEqual([{ status: 500, text: "reply 1" }, [[500, 1], [500, 2]]])
    })

    it("does not retry the limiter's own refusal", async () => {
      const { limiter, send } = await setUp([], { paused: true }, { maxWait: 0 })
      await expect(send()).rejects.toMatchObject({ reason: { _tag: "WaitExceeded" } })
      expect(limiter.stats().totals.refused).toBe(1)
    })

    it("hands over a readable response when the limiter closed meanwhile", async () => {
      const { limiter, send, time } = await setUp([{ ...refusal(1), after: 100 }])
      const result = send()
      await time.advanceTo(50)
      void limiter.close()
      await time.advanceTo(100)
      expect(await result).toEqual({ status: 429, text: "reply 0" })
    })
  })

  it("stops waiting and backing off when the signal fires", async () => {
    const { limiter, send, server, time } = await setUp([refusal(1)], { concurrency: 1 })
    const controller = new AbortController()
    const results = Promise.allSettled(times(2, () => send(undefined, { signal: controller.signal })))
    await time.advanceTo(500)
    controller.abort()
    expect((await results).map(({ status }) => status)).toEqual(["rejected", "rejected"])
    await limiter.idle()
    await time.advanceTo(2000)
    expect(server.times).toEqual([0])
  })

  it("takes the priority and the cost from the request", async () => {
    const digit = ({ url }: { url: URL | string }) => Number(String(url).at(-1))
    const { limiter, send, server, time } = await setUp(
      [],
      { rate: "5/s", paused: true },
      { priority: digit, cost: digit }
    )
    for (const path of [1, 3, 2]) void send(`https://a.test/${path}`)
    await time.advanceTo(0)
    limiter.resume()
    await time.advanceTo(1000)
    expect([server.paths, server.times]).toEqual([["/3", "/2", "/1"], [0, 0, 1000]])
  })

  it("names a bad option, and a bad result of a function", async () => {
    const limiter = createLimiter()
    const { fetch } = scripted(await virtualTime(), [])
    expect(() => makeClient({} as never, {})).toThrow("Invalid limiter")
    expect(() => makeClient(limiter, { retries: 1 })).toThrow("Invalid retries: got 1")
    expect(() => makeClient(limiter, { maxHold: -1 })).toThrow("Invalid maxHold: got -1")
    expect(() => makeClient(limiter, { priority: "high" })).toThrow(
      `Invalid priority: got "high", expected a number, or`
    )
    expect(() => makeClient(limiter, { key: () => "a" })).toThrow("Invalid key")
    expect(() => makeClient(limiter, { within: createKeyed({}) })).toThrow("Invalid within")
    await expect(makeClient(limiter, { cost: () => -1 }, fetch)()).rejects.toThrow("Invalid cost: got -1")
    await expect(makeClient(createKeyed({}), { key: () => null }, fetch)()).rejects.toThrow("Invalid key: got null")
  })

  it("keeps to maxKeys", async () => {
    const time = await virtualTime()
    const perHost = createKeyed({ rate: "1/s", maxKeys: 1, clock: time.clock })
    const send = makeClient(perHost, {}, scripted(time, []).fetch, time)
    await send("https://a.test/")
    await expect(send("https://b.test/")).rejects.toMatchObject({ reason: { _tag: "QueueFull" } })
  })
})
