import { Context, Effect } from "effect"
import { HttpServerResponse } from "effect/http"
import express from "express"
import Fastify from "fastify"
import { describe, expect, it, vi } from "vitest"
import { limitServer } from "../../src/http/effect.js"
import { createCheck, createMiddleware } from "../../src/http/index.js"
import type { LimiterError } from "../../src/LimiterError.js"
import { all, createKeyed, createLimiter } from "../../src/promise/index.js"
import { ask, dial, eventually, frameworks, hush, inTurn, pathOf, slowHandler } from "./frameworks.js"
import { serveApp } from "./servers.js"
import { serve, times, virtualTime } from "./support.js"

const onlyFailures = (status: number) => status < 400 ? 0 : undefined

describe.each(Object.entries(frameworks))("%s", (name, makeServer) => {
  it("skips without counting, looking up or stating anything", async () => {
    const key = vi.fn(() => "a")
    const skip = async (request: { url: string }) => pathOf(request) === "/health"
    const url = await makeServer(createKeyed({ rate: "1/hour" }), { key, skip })
    expect(await inTurn(url, ["health", "a", "a", "health"])).toEqual([200, 200, 429, 200])
    expect([(await ask(`${url}/health`)).state, key.mock.calls.length]).toEqual([null, 2])
  })

  it.each<[string, object]>([
    ["a look-up that fails", { key: () => Promise.reject(new Error("down")) }],
    ["a look-up that fails without a reason", { key: () => Promise.reject(undefined) }],
    ["a look-up that finds nothing", { key: async () => undefined }],
    ["a skip that fails", { skip: () => Promise.reject(new Error("down")) }],
    ["a skip that gives an object", { skip: () => ({}) }],
    ["an async cost", { cost: async () => 1 }]
  ])("admits nobody after %s", async (_, options) => {
    const [keyed, handle] = [createKeyed({ rate: "1/hour" }), vi.fn(() => 200)]
    expect((await ask(await makeServer(keyed, options, handle))).status).toBe(500)
    expect([handle.mock.calls, keyed.keys()]).toEqual([[], []])
  })

  it("charges nothing when the client leaves during the look-up", async () => {
    const [keyed, lookUp] = [createKeyed({ rate: "1/hour" }), slowHandler()]
    const url = await makeServer(keyed, { key: (request: { url: string }) => lookUp.handle(pathOf(request)) })
    const hangUp = dial(`${url}/slow`)
    await eventually(lookUp.running).toBe(1)
    hangUp()
    await inTurn(url, [201, 201])
    lookUp.letGo()
    expect(await inTurn(url, [200, 200])).toEqual([200, 429])
  })

  it.each([["at once", onlyFailures], ["later", async (status: number) => onlyFailures(status)]])(
    "counts only failures, with a settle that answers %s",
    async (_, settle) => {
      const url = await makeServer(createKeyed({ rate: "2/hour" }), { settle })
      const statuses = [200, 200, 200, 401, 200, 401]
      expect(await inTurn(url, [...statuses, 200])).toEqual([...statuses, 429])
    }
  )

  it("settles by the 500 of a handler that throws, and charges an overrun", async () => {
    const limiter = createLimiter({ rate: "10/hour" })
    const settle = (status: number, request: { url: string }) => status === 500 && pathOf(request) === "/a" ? 7 : 0
    await ask(`${await makeServer(limiter, { settle }, () => Promise.reject(new Error("broken")))}/a`)
    await eventually(() => limiter.stats().rates[0].remaining).toBe(3)
  })

  it("lets no more parallel guesses through than the limit", async () => {
    const { handle, letGo, running } = slowHandler(401)
    const keyed = createKeyed({ rate: "3/hour" })
    const url = await makeServer(keyed, { settle: onlyFailures }, handle)
    const guesses = times(12, () => ask(`${url}/slow`))
    await eventually(() => keyed.get("127.0.0.1").stats().totals.refused).toBe(9)
    expect(running()).toBe(3)
    letGo()
    expect((await Promise.all(guesses)).filter(({ status }) => status === 401)).toHaveLength(3)
  })

  it("keeps the charge of a guess whose client hangs up", async () => {
    const { handle, letGo, running } = slowHandler(401)
    const limiter = createLimiter({ rate: "1/hour" })
    const url = await makeServer(limiter, { settle: onlyFailures }, handle)
    const hangUp = dial(`${url}/slow`)
    await eventually(running).toBe(1)
    hangUp()
    expect(await inTurn(url, [200, 200])).toEqual([429, 429])
    letGo()
    await limiter.idle()
    expect(await inTurn(url, [200])).toEqual([429])
  })

  it.each([() => Promise.reject(new Error("broken")), () => -1])(
    "logs a bad settle, and keeps the charge",
    async (settle) => {
      const log = hush("log")
      const limiter = createLimiter({ rate: "1/hour", concurrency: 1 })
      expect(await inTurn(await makeServer(limiter, { settle }), [200, 200])).toEqual([200, 429])
      expect([limiter.stats().running, String(log.mock.calls)]).toEqual([0, expect.stringContaining("settle failed")])
    }
  )

  it("blocks from the first refusal, says so, and does not renew the block", async () => {
    const time = await virtualTime(300_000)
    const url = await makeServer(createKeyed({ rate: "1/minute", clock: time.clock }), { blockFor: "15 minutes" })
    await ask(url)
    expect(await ask(url)).toMatchObject({ status: 429, retryAfter: "900", state: `"default";r=0;t=900` })
    await time.advanceTo(899_000)
    expect(await ask(url)).toMatchObject({ status: 429, retryAfter: "1", state: `"default";r=0;t=1` })
    await time.advanceTo(900_000)
    expect((await ask(url)).status).toBe(200)
  })

  it("names the longer of the block and the rate's own wait", async () => {
    const { clock } = await virtualTime()
    const url = await makeServer(createKeyed({ rate: "3/hour", clock }), { blockFor: "1m", cost: 2 })
    await ask(url)
    expect((await ask(url)).retryAfter).toBe("3600")
  })

  it("blocks nobody for a limit that is not their own rate", async () => {
    const keyed = createKeyed({ rate: "10/hour" })
    const url = await makeServer(keyed, { blockFor: "1 day", within: createLimiter({ rate: "1/hour" }) })
    expect(await inTurn(url, [200, 200])).toEqual([200, 429])
    expect(keyed.get("127.0.0.1").stats().heldFor).toBe(0)
  })

  it("states a held key as spent", async () => {
    const { clock } = await virtualTime()
    const keyed = createKeyed({ rate: "100/minute", concurrency: 5, clock })
    keyed.get("127.0.0.1").holdFor("900s")
    expect(await ask(await makeServer(keyed))).toMatchObject({
      status: 429,
      retryAfter: "900",
      state: `"default";r=0;t=900, "default-concurrency";r=0;t=900`
    })
  })

  it("leaves the headers off, but not Retry-After", async () => {
    const { clock } = await virtualTime()
    const url = await makeServer(createLimiter({ rate: "1/minute", clock }), { headers: false })
    const [first, second] = [await ask(url), await ask(url)]
    expect([...first.headers.keys(), ...second.headers.keys()].filter((each) => /limit/.test(each))).toEqual([])
    expect(second).toMatchObject({ status: 429, retryAfter: "60" })
  })

  it("in a dry run counts, settles, blocks and reports, and shows clients nothing", async () => {
    const { clock } = await virtualTime()
    const keyed = createKeyed({ rate: "1/minute", clock })
    const reports: Array<unknown> = []
    const dryRun = (request: { url: string }, error: LimiterError, key: string) =>
      reports.push([pathOf(request), error.retryAfter, key])
    const url = await makeServer(keyed, { dryRun, settle: onlyFailures, blockFor: "1 hour" })
    expect(await inTurn(url, [200, 401, 201])).toEqual([200, 401, 201])
    expect(await ask(`${url}/202`)).toMatchObject({ status: 202, state: null, retryAfter: null })
    expect(reports).toEqual([["/201", 60_000, "127.0.0.1"], ["/202", 3_600_000, "127.0.0.1"]])
  })

  it("in a dry run makes nobody wait, while the queue takes its course", async () => {
    const time = await virtualTime(60_000)
    const limiter = createLimiter({ rate: "1/minute", maxWait: "90s", clock: time.clock })
    expect(await inTurn(await makeServer(limiter, { dryRun: true }), [200, 200, 200])).toEqual([200, 200, 200])
    expect(limiter.stats()).toMatchObject({ waiting: 1, totals: { started: 1, refused: 1 } })
    await time.advanceTo(60_000)
    expect(limiter.stats()).toMatchObject({ waiting: 0, running: 0, totals: { started: 2 } })
  })

  it("holds the cap against clients that time out while their handlers go on", async () => {
    const { handle, letGo, running } = slowHandler()
    const limiter = createLimiter({ concurrency: 2 })
    const url = await makeServer(limiter, /Express|Fastify/.test(name) ? { linger: "1 hour" } : {}, handle)
    for (let sent = 1; sent <= 12; sent++) {
      const hangUp = dial(`${url}/slow`)
      await eventually(() => running() + limiter.stats().totals.refused).toBe(sent)
      hangUp()
    }
    expect([running(), limiter.stats().running]).toEqual([2, 2])
    letGo()
    await eventually(() => limiter.stats().running).toBe(0)
  })

  it("frees the place of a waiting client that leaves", async () => {
    const limiter = createLimiter({ paused: true, maxWait: "1 hour" })
    const hangUp = dial(await makeServer(limiter))
    await eventually(() => limiter.stats().waiting).toBe(1)
    hangUp()
    await eventually(() => limiter.stats().totals).toMatchObject({ cancelled: 1, started: 0 })
  })

  it.each(["skip", "settle", "blockFor", "dryRun", "headers"])("names a bad %s", async (option) => {
    await expect(makeServer(createKeyed({}), { [option]: -1 })).rejects.toThrow(`Invalid ${option}: got -1`)
  })
})

it.each(["Express", "Hono", "Effect"] as const)("%s gives onRefused the key", async (name) => {
  const onRefused = vi.fn((...[, response]: [unknown, { end?(): void }, LimiterError, string]) => void response.end?.())
  const url = await frameworks[name](createKeyed({ rate: "1/hour" }), { onRefused })
  expect(await inTurn(url, [200, 200])).toEqual([200, 429])
  expect(onRefused.mock.calls.map((args) => args[3])).toEqual(["127.0.0.1"])
})

it("states a held member of an all as spent", async () => {
  const { clock } = await virtualTime()
  const [held, free] = times(2, () => createLimiter({ rate: "100/minute", clock }))
  held.holdFor("900s")
  expect((await ask(await frameworks.Express(all([held, free])))).state)
    .toBe(`"default";r=0;t=900, "default-2";r=100;t=0`)
})

it("frees a lingering slot when its time is up, and only once", async () => {
  const time = await virtualTime(1000)
  const { handle, letGo, running } = slowHandler()
  const limiter = createLimiter({ concurrency: 1, clock: time.clock })
  const url = await frameworks.Express(limiter, { linger: "2s" }, handle)
  const hangUp = dial(`${url}/slow`)
  await eventually(running).toBe(1)
  hangUp()
  expect(await inTurn(url, [200, 200])).toEqual([503, 503])
  await time.advanceTo(1999)
  expect(limiter.stats().running).toBe(1)
  await time.advanceTo(2000)
  expect(limiter.stats().running).toBe(0)
  letGo()
  expect(await inTurn(url, [200])).toEqual([200])
})

describe("a next that fails under node:http", () => {
  const broken = () => {
    throw new Error("broken")
  }

  it.each<[string, object, () => unknown]>([
    ["throws", {}, broken],
    ["rejects", {}, async () => broken()],
    ["throws the error it was given", { cost: broken }, broken]
  ])("is logged and answered 500 when it %s", async (_, options, next) => {
    const [log, limiter] = [hush("log"), createLimiter({ concurrency: 1 })]
    const middleware = createMiddleware(limiter, options)
    expect(await inTurn(await serve((...args) => middleware(...args, next)), [1, 2])).toEqual([500, 500])
    expect(log.mock.calls.map(([, error]) => error.message)).toEqual(["broken", "broken"])
  })

  it("cuts off the body that it had begun", async () => {
    hush("log")
    const middleware = createMiddleware(createLimiter())
    const url = await serve((request, response) => middleware(request, response, () => response.write("a") && broken()))
    await expect(ask(url)).rejects.toThrow()
  })
})

describe("behind a trusted proxy", () => {
  const forwarded = { headers: { "X-Forwarded-For": "192.0.2.1" } }

  it.each<[string, boolean, object, RequestInit, number]>([
    ["the default key", true, {}, forwarded, 1],
    ["a key made from the address", true, { key: (_: unknown, address: string) => `a ${address}` }, forwarded, 1],
    ["no forwarded request", true, {}, {}, 0],
    ["trust proxy off", false, {}, forwarded, 0],
    ["trustProxies set", true, { trustProxies: 1 }, forwarded, 0],
    ["trustProxies: 0", true, { trustProxies: 0 }, forwarded, 0],
    ["the key request.ip", true, { key: (request: express.Request) => request.ip }, forwarded, 0]
  ])("Express with %s", async (_, trust, options, init, warnings) => {
    const [warn, keyed] = [hush("warn"), createKeyed({ rate: "100/hour" })]
    const url = await serve(
      express().set("trust proxy", trust).use(createMiddleware(keyed, options), createMiddleware(keyed, options))
    )
    await ask(url, init)
    await ask(url, init)
    expect(warn.mock.calls).toEqual(times(warnings, () => [expect.stringContaining("Set trustProxies")]))
  })

  it("Fastify warns too, and inject frees its slot", async () => {
    const [warn, keyed] = [hush("warn"), createKeyed({ concurrency: 1 })]
    const check = createCheck(keyed)
    const app = Fastify({ trustProxy: true })
      .get("/", async (request, reply) => (await check(request, reply.raw))?.text ?? "ok")
    const bodies = [(await app.inject({ url: "/", ...forwarded })).body, (await app.inject("/")).body]
    expect([bodies, warn.mock.calls.length]).toEqual([["ok", "ok"], 1])
  })
})

describe("limitServer", () => {
  class Plans extends Context.Service<Plans, Record<string, string>>()("Plans") {}

  it("runs effects with the app's services, and fails as they do", async () => {
    const keyed = createKeyed({ rate: "1/hour" })
    const reported: Array<unknown> = []
    const url = await serveApp(
      Effect.succeed(HttpServerResponse.empty()).pipe(
        limitServer(keyed, {
          skip: ({ url }) => Effect.succeed(url === "/health"),
          key: ({ url }) => Plans.use((plans) => plans[url] ? Effect.succeed(plans[url]) : Effect.fail("unknown")),
          settle: (_, { url }) => Plans.useSync((plans) => plans[url] === "paid" ? 0 : 1),
          onRefused: (_, __, ___, key) =>
            Effect.succeed(HttpServerResponse.empty({ status: key === "free" ? 402 : 429 }))
        }),
        Effect.catch(() => Effect.succeed(HttpServerResponse.empty({ status: 401 }))),
        limitServer(createLimiter({ rate: "5/hour" }), {
          dryRun: ({ url }) => Effect.sync(() => reported.push(url))
        }),
        Effect.provideService(Plans, { "/a": "free", "/b": "paid" })
      )
    )
    expect(await inTurn(url, ["a", "a", "b", "b", "c", "health"])).toEqual([204, 402, 204, 204, 401, 204])
    expect(reported).toEqual(["/health"])
  })

  it("keeps the charge of a handler that is interrupted", async () => {
    const limiter = createLimiter({ rate: "1/hour" })
    const hangUp = dial(
      await serveApp(Effect.interruptible(Effect.never).pipe(limitServer(limiter, { settle: () => 0 })))
    )
    await eventually(() => limiter.stats().running).toBe(1)
    hangUp()
    await limiter.idle()
    expect(limiter.stats().rates[0].remaining).toBe(0)
  })
})
