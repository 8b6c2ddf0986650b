import express from "express"
import { DatabaseSync } from "node:sqlite"
import { describe, expect, it, onTestFinished } from "vitest"
import { createGuard, createMiddleware, quotaOf } from "../../src/http/index.js"
import { any, createKeyed, createLimiter, type KeyedOptions } from "../../src/promise/index.js"
import { redisStore } from "../../src/redis/index.js"
import { postgresStore, sqliteStore } from "../../src/store/index.js"
import { connect, describeRedis, uniqueName, useRedis } from "../redis/support/server.js"
import { describePostgres, poolAt, usePostgres } from "../store/support/places.js"
import { ask, eventually, frameworks, hush } from "./frameworks.js"
import { quotaAt, stacks } from "./stacks.js"
import { serve, times, virtualTime } from "./support.js"

const key = "127.0.0.1"

describe.each(Object.entries(stacks))("quotaOf under %s", (_, stack) => {
  it.each([{}, { headers: false }])("counts down, with %j", async (options) => {
    const { advanceTo, clock } = await virtualTime(20_000)
    const url = await stack([[createKeyed({ rate: "2/minute", clock }), options]])
    expect(await quotaAt(url)).toEqual({ key, limit: 2, remaining: 1, resetIn: 60_000 })
    await advanceTo(20_000)
    expect([await quotaAt(url), await quotaAt(url)]).toEqual([{ key, limit: 2, remaining: 0, resetIn: 60_000 }, 429])
  })

  it("is as of the request's admission", async () => {
    const limiter = createLimiter({ rate: "5/minute" })
    expect(await quotaAt(await stack([[limiter]], () => limiter.run(() => {})))).toMatchObject({ remaining: 4 })
  })

  it("is nothing for a skipped request, or a cap alone", async () => {
    const url = await stack([[createLimiter({ rate: "5/s" }), { skip: () => true }], [createKeyed({ concurrency: 1 })]])
    expect(await quotaAt(url)).toBe(null)
  })

  it("takes the rate with room for the fewest such requests, and of equals the one that lasts", async () => {
    const { clock } = await virtualTime()
    const rate = ["5/s", "5/minute", { limit: 1000, window: "1h", unit: "tokens" }] as const
    const at = async (tokens: number) => quotaAt(await stack([[createLimiter({ rate, clock }), { cost: { tokens } }]]))
    expect(await at(10)).toEqual({ limit: 5, remaining: 4, resetIn: 60_000 })
    expect(await at(400)).toEqual({ limit: 1000, remaining: 600, resetIn: 3_600_000 })
  })

  it("looks at within, and keeps the request's key", async () => {
    const { clock } = await virtualTime()
    const within = createLimiter({ rate: "3/hour", clock })
    const url = await stack([[createKeyed({ rate: "9/minute", clock }), { within }]])
    expect(await quotaAt(url)).toEqual({ key, limit: 3, remaining: 2, resetIn: 3_600_000 })
  })

  it.each([["3/h", "9/h", "outer"], ["9/h", "3/h", "inner"]])("of %s around %s is the %s", async (a, b, tightest) => {
    const url = await stack([
      [createKeyed({ rate: a }), { key: () => "outer" }],
      [createKeyed({ rate: b }), { key: () => "inner" }]
    ])
    expect(await quotaAt(url)).toMatchObject({ key: tightest, limit: 3, remaining: 2 })
  })

  it.each([false, true])("is that of the member of an any that admitted it, dryRun %s", async (dryRun) => {
    const url = await stack([[any([createLimiter({ rate: "1/h" }), createLimiter({ rate: "7/h" })]), { dryRun }]])
    expect([await quotaAt(url), await quotaAt(url)]).toMatchObject([{ limit: 1 }, { limit: 7, remaining: 6 }])
  })

  it("shows a dry run's count and block, unless a rate is in force", async () => {
    const { clock } = await virtualTime()
    const trial = [createKeyed({ rate: "1/minute", clock }), { dryRun: true, blockFor: "1h" }] as const
    const url = await stack([trial], () => new Promise(setImmediate))
    expect([await quotaAt(url), await quotaAt(url)])
      .toEqual([60_000, 3_600_000].map((resetIn) => ({ key, limit: 1, remaining: 0, resetIn })))
    expect(await quotaAt(await stack([[createLimiter({ rate: "9/h" })], trial]))).toMatchObject({ limit: 9 })
  })
})

type Store = KeyedOptions<string>["store"]
const patient = { timeout: "10s", lease: "1m" }

const onEveryGuard = (open: () => Store) =>
  it.each(Object.entries(stacks))("%s sees the fleet's count, also in a dry run", async (_, stack) => {
    const name = uniqueName()
    const [a, b, c] = times(3, () => createKeyed({ name, rate: "5/hour", store: open() }))
    onTestFinished(() => Promise.all([a, b, c].map((keyed) => keyed.close())).then(() => {}))
    const answered = () => eventually(() => c.get(key).stats().running).toBe(1)
    const urls = [await stack([[a]]), await stack([[b]]), await stack([[c, { dryRun: true }]], answered)]
    for (const [i, url] of urls.entries()) expect(await quotaAt(url)).toMatchObject({ key, limit: 5, remaining: 4 - i })
  })

describeRedis("quotaOf on Redis", () => {
  const redis = useRedis()
  onEveryGuard(() => {
    const client = connect(redis.server.port)
    onTestFinished(() => client.disconnect())
    return redisStore(client, patient)
  })
})

describePostgres("quotaOf on Postgres", () => {
  const postgres = usePostgres()
  onEveryGuard(() => {
    const pool = poolAt(postgres.port)
    onTestFinished(() => pool.end())
    return postgresStore(pool, patient)
  })
})

describe("quotaOf on SQLite", () => {
  const database = new DatabaseSync(":memory:")
  onEveryGuard(() => sqliteStore(database, patient))

  it("is nothing while the store is down", async () => {
    hush("log")
    hush("warn")
    const closed = new DatabaseSync(":memory:")
    const limiter = createLimiter({ name: "a", rate: "5/h", store: sqliteStore(closed, { onOutage: { rate: "2/h" } }) })
    closed.close()
    expect(await quotaAt(await stacks.Express([[limiter]]))).toBe(null)
  })
})

it.each(["Express", "Hono", "Effect"] as const)("%s gives onRefused the quota of a blocked key", async (name) => {
  const { clock } = await virtualTime()
  const seen: Array<unknown> = []
  const onRefused = (request: object, response: { end?(): void }) =>
    void (seen.push(quotaOf(request)), response.end?.())
  const url = await frameworks[name](createKeyed({ rate: "1/minute", clock }), { blockFor: "1h", onRefused })
  await ask(url)
  await ask(url)
  expect(seen).toEqual([{ key, limit: 1, remaining: 0, resetIn: 3_600_000 }])
})

it.each(["Express", "Effect"])("%s: noting the quota fails no dry run whose key has bad options", async (name) => {
  hush("log")
  const url = await stacks[name]([[createKeyed(() => ({ rate: "often" })), { dryRun: true, maxWait: 0 }]])
  expect(await quotaAt(url)).toBe(null)
})

it("is not misled by an app's own raw or source on the request", async () => {
  const app = express().use(createMiddleware(createLimiter({ rate: "5/h" })))
    .use((request, response) => void response.json(quotaOf(Object.assign(request, { raw: {}, source: {} }))))
  expect(await quotaAt(await serve(app))).toMatchObject({ remaining: 4 })
})

it("outlasts the response, until the Request is sent again", async () => {
  const request = new Request("https://a.test/")
  expect(quotaOf(request)).toBeUndefined()
  for (const limit of [2, 9]) {
    await createGuard(createLimiter({ rate: `${limit}/h` }))(request, () => new Response())
    expect(quotaOf(request)).toMatchObject({ limit })
  }
})

it.each([[undefined, "undefined"], ["/a", `"/a"`], [Promise.resolve(), "a promise"]])("refuses %s", (value, shown) => {
  expect(() => quotaOf(value as object)).toThrow(`Invalid request: got ${shown}, expected the request`)
})
