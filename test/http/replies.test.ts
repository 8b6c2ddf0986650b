import { describe, expect, it, vi } from "vitest"
import * as Adaptive from "../../src/Adaptive.js"
import { handleOf } from "../../src/internal/engine/handle.js"
import { createKeyed, createLimiter } from "../../src/promise/index.js"
import { clients, scripted, serve, setUpWith, times, virtualTime } from "./support.js"

const post = { method: "POST", body: "x" }

describe.each(clients)("%s", (_, makeClient) => {
  const setUp = setUpWith(makeClient)

  describe("retries", () => {
    it.each<[number, Record<string, string>, object, number]>([
      [429, { "x-should-retry": "false" }, {}, 1],
      [429, { "Stripe-Should-Retry": "false" }, {}, 1],
      [409, { "Stripe-Should-Retry": "true" }, {}, 2],
      [500, { "x-should-retry": "true" }, {}, 2],
      [200, { "x-should-retry": "true" }, {}, 1],
      [529, {}, {}, 1],
      [529, { "retry-after": "1" }, {}, 2],
      [500, {}, { idempotent: true }, 2],
      [500, {}, { idempotent: ({ method }: { method: string }) => method === "POST" }, 2],
      [500, { "x-should-retry": "false" }, { idempotent: true }, 1]
    ])("a POST after %d with %j and %j is sent %d times", async (status, headers, options, attempts) => {
      const { send, server, time } = await setUp([{ status, headers }], {}, options)
      void send(undefined, post)
      await time.advanceTo(2000)
      expect(server.times).toHaveLength(attempts)
    })

    it("awaits retry.while, without a slot", async () => {
      const wanted = async (_: unknown, attempt: number) => (await time.sleep(500), attempt < 2)
      const retry = { jitter: false, while: wanted }
      const { limiter, send, server, time } = await setUp(() => ({ status: 500 }), {}, { retry })
      const result = send()
      await time.advanceTo(250)
      expect(limiter.stats().running).toBe(0)
      await time.advanceTo(2000)
      expect([await result, server.times]).toEqual([{ status: 500, text: "reply 1" }, [0, 600]])
    })

    it("lowers an adaptive cap on 529", async () => {
      const concurrency = Adaptive.aimd({ initial: 8 })
      const options = { retry: 0, learn: false }
      const { burst, limiter } = await setUp(() => ({ status: 529, after: 50 }), { concurrency }, options)
      await burst(150, 2000)
      expect(limiter.stats().concurrency).toBe(1)
    })

    it("charges a GET with a body once", async () => {
      const limiter = createLimiter()
      const url = await serve((_, response) => response.end())
      const error = await makeClient(limiter, {})(url, { body: "x" }).catch((error) => error.reason?.cause ?? error)
      expect([error instanceof TypeError, limiter.stats().totals.started]).toEqual([true, 1])
    })
  })

  describe("after a redirect", () => {
    it.each(["/done", "/orders"])("places an order once when the GET of %s is refused", async (location) => {
      let orders = 0
      const url = await serve(({ method }, response) => {
        if (method === "POST") orders++
        response.writeHead(method === "POST" ? 303 : 429, { location, "retry-after-ms": "1" }).end()
      })
      const { status } = await makeClient(createLimiter(), { retry: { delay: 1 } })(`${url}/orders`, post)
      expect([status, orders]).toEqual([429, 1])
    })

    it("holds the host that refused", async () => {
      const b = await serve((_, response) => response.writeHead(429, { "retry-after": "60" }).end())
      const a = await serve((_, response) => response.writeHead(302, { location: b }).end())
      const perHost = createKeyed({})
      await makeClient(perHost, { retry: 0 })(a)
      expect([a, b].map((url) => perHost.get(new URL(url).host).stats().heldFor > 0)).toEqual([false, true])
    })
  })

  describe("classify", () => {
    const classify = async (response: Response) => JSON.parse(await response.text()).verdict
    const saying = (verdict: unknown, status = 200) => ({ status, body: JSON.stringify({ verdict }) })

    it.each<[object | undefined, number, Array<number>, number]>([
      [{ retryAfter: "2s" }, 200, [0, 2000], 2000],
      [{ refused: true }, 400, [0, 1000], 1000],
      [{ refused: true, retry: false }, 200, [0], 1000],
      [{ retry: true }, 404, [0, 100], 0],
      [{ refused: false, retry: true, retryAfter: 700 }, 202, [0, 700], 0],
      [{ refused: false }, 429, [0], 0],
      [undefined, 429, [0, 1000], 1000]
    ])("takes %j for a %d to a POST", async (verdict, status, instants, heldFor) => {
      const script = [saying(verdict, status), saying(undefined)]
      const { limiter, send, server, time } = await setUp(script, {}, { classify })
      const result = send(undefined, post)
      await time.advanceTo(0)
      expect(limiter.stats().heldFor).toBe(heldFor)
      await time.advanceTo(3000)
      expect([server.times, (await result).text]).toEqual([instants, script[instants.length - 1].body])
    })

    it("holds every key, also one that is new, and leaves `within` alone", async () => {
      const time = await virtualTime()
      const server = scripted(time, (index) => saying(index === 0 ? { holdAll: true, retryAfter: 2000 } : undefined))
      const within = createLimiter({ clock: time.clock })
      const send = makeClient(createKeyed({ clock: time.clock }), { classify, within }, server.fetch, time)
      void send("https://a.test/")
      await time.advanceTo(500)
      void send("https://b.test/")
      expect(within.stats().heldFor).toBe(0)
      await time.advanceTo(2500)
      expect(server.times).toEqual([0, 2000, 2000])
    })

    it("fails the request when it throws or answers nonsense, and frees the slot", async () => {
      const { limiter, send, server } = await setUp([saying({ retryAfter: -1 }), saying(true), {}], {}, { classify })
      await expect(send()).rejects.toThrow("Invalid classify().retryAfter: got -1")
      await expect(send()).rejects.toThrow("Invalid classify(): got true")
      await expect(send()).rejects.toThrow("not valid JSON")
      expect([limiter.stats().running, server.times.length]).toEqual([0, 3])
    })
  })

  describe("settle", () => {
    const limits = { rate: { limit: 1000, window: 60_000, unit: "tokens" } }
    const options = { cost: { tokens: 600 }, settle: (response: Response) => response.json() }

    it("replaces the estimate, and charges a refused attempt no tokens", async () => {
      const script = [{ status: 429, headers: { "retry-after": "1" } }, { body: `{"tokens":50}` }]
      const { limiter, send, time } = await setUp(script, limits, options)
      const result = send()
      await time.advanceTo(1000)
      expect([(await result).text, limiter.stats().rates[0].remaining]).toEqual([`{"tokens":50}`, 950])
    })

    it("keeps the estimate and the response when it fails", async () => {
      const { limiter, send, time } = await setUp([], limits, options)
      const logged = vi.spyOn(handleOf(limiter.effect).host, "logError").mockReturnValue(undefined)
      expect(await send()).toEqual({ status: 200, text: "reply 0" })
      await time.advanceTo(0)
      expect([limiter.stats().rates[0].remaining, logged.mock.calls.length]).toEqual([400, 1])
      logged.mockRestore()
    })
  })

  describe("timeout", () => {
    it("bounds each attempt, and not the wait for a slot", async () => {
      const script = [{ after: Infinity }, { after: 900 }, { after: 900 }]
      const { send, server, time } = await setUp(script, { concurrency: 1 }, { timeout: "1s" })
      const results = Promise.all(times(2, () => send()))
      await time.advanceTo(3000)
      expect([server.times, (await results).map(({ status }) => status)]).toEqual([[0, 1000, 1900], [200, 200]])
    })

    it("does not repeat a POST, and fails with a TimeoutError", async () => {
      const { limiter, send, server, time } = await setUp([{ after: Infinity }], {}, { timeout: 500 })
      const result = send(undefined, post).catch((error) => (error.reason?.cause ?? error).name)
      await time.advanceTo(2000)
      expect([await result, server.times, limiter.stats().running]).toEqual(["TimeoutError", [0], 0])
    })
  })

  it("awaits the key", async () => {
    const perUser = createKeyed({ rate: "1/hour" })
    await makeClient(perUser, { key: async () => "ann" }, async () => new Response())()
    expect(perUser.keys()).toEqual(["ann"])
  })

  it.each<[object, string]>([
    [{ holdUntil: "end" }, `Invalid holdUntil: got "end"`],
    [{ timeout: 0 }, "Invalid timeout: got 0"],
    [{ learn: 2 }, "Invalid learn: got 2"],
    [{ classify: {} }, "Invalid classify"],
    [{ idempotent: "POST" }, "Invalid idempotent"]
  ])("refuses %j", (options, message) => expect(() => makeClient(createLimiter(), options)).toThrow(message))
})
