import type { RequestHandler } from "express"
import type { Redis } from "ioredis"
import assert from "node:assert/strict"
import { once } from "node:events"
import type { AddressInfo } from "node:net"
import { callsPerSecond, connect, farAway, loadOurs, prepare, type Run } from "../harness/redis.ts"
import { comparer } from "../harness/report.ts"
import type { Subject, Suite } from "../harness/suite.ts"

const CALLERS = 50
const AMPLE = 100_000_000

const ourLimits = async (client: Redis, perKey: number) => {
  const { createKeyed, createLimiter, redisStore } = await loadOurs()
  const store = redisStore(client)
  return {
    keyed: createKeyed({ name: `users-${perKey}`, rate: `${perKey}/hour`, maxWait: 0, store }),
    global: createLimiter({ name: "global", rate: `${AMPLE}/hour`, maxWait: 0, store })
  }
}

const peerLimits = async (storeClient: Redis, perKey: number) => {
  const { RateLimiterRedis } = await import("rate-limiter-flexible")
  const make = (keyPrefix: string, points: number) =>
    new RateLimiterRedis({ storeClient, keyPrefix, points, duration: 3600 })
  return { keyed: make(`users-${perKey}`, perKey), global: make("global", AMPLE) }
}

type Join = (client: Redis, perKey: number) => Promise<Run>

const ourAll: Join = async (client, perKey) => {
  const [{ all }, { global, keyed }] = [await loadOurs(), await ourLimits(client, perKey)]
  return (task) => all([keyed.get("one"), global]).run(task)
}

const peerInTurn: Join = async (client, perKey) => {
  const { global, keyed } = await peerLimits(client, perKey)
  return (task) => keyed.consume("one").then(() => global.consume("all")).then(task)
}

/** Quicker, but a call that its key refuses has spent of the global limit. */
const peerAtOnce: Join = async (client, perKey) => {
  const { global, keyed } = await peerLimits(client, perKey)
  return (task) => Promise.all([keyed.consume("one"), global.consume("all")]).then(task)
}

/** Requests through Express, each with the next of `keys` keys in a header. */
const served =
  (keys: number, middleware: (client: Redis, perKey: number) => Promise<RequestHandler>): Join =>
  async (client, perKey) => {
    const [{ default: express }, { Pool }] = [await import("express"), await import("undici")]
    const app = express().use(await middleware(client, perKey)).use((_, response) => response.end())
    const server = app.listen(0, "127.0.0.1")
    await once(server, "listening")
    const pool = new Pool(`http://127.0.0.1:${(server.address() as AddressInfo).port}`, { connections: CALLERS })
    let sent = 0
    return async (task) => {
      const headers = { "x-user": `${perKey === AMPLE ? sent++ % keys : 0}` }
      const { body, statusCode } = await pool.request({ method: "GET", path: "/", headers })
      await body.dump()
      assert.equal(statusCode, 200)
      return task()
    }
  }

const ourMiddleware = async (client: Redis, perKey: number): Promise<RequestHandler> => {
  const { createMiddleware } = await import("../../dist/http/index.js")
  return createMiddleware((await ourLimits(client, perKey)).keyed, { key: (request) => `${request.headers["x-user"]}` })
}

const peerMiddleware = async (client: Redis, perKey: number): Promise<RequestHandler> => {
  const { keyed } = await peerLimits(client, perKey)
  return (request, response, next) =>
    keyed.consume(`${request.headers["x-user"]}`).then(({ msBeforeNext, remainingPoints }) => {
      response.setHeader("RateLimit-Policy", `"users";q=${perKey};w=3600`)
      response.setHeader("RateLimit", `"users";r=${remainingPoints};t=${Math.ceil(msBeforeNext / 1000)}`)
      next()
    }, () => response.status(429).end())
}

const subject = (join: Join, roundTrip: number): Subject => async ({ quick, shared }) => {
  const client = await connect(roundTrip > 0 ? await farAway(shared!, roundTrip) : shared!)
  await client.flushall()
  const run = await join(client, AMPLE)
  await callsPerSecond(run, CALLERS, quick ? 100 : 1200)
  const perSecond = await callsPerSecond(run, CALLERS, quick ? 200 : 2000)
  const small = await join(client, 3)
  const tries = await Promise.allSettled(Array.from({ length: 10 }, () => small(async () => {})))
  assert.equal(tries.filter(({ status }) => status === "fulfilled").length, 3, "calls admitted of one key")
  return { perSecond }
}

const ALL = "effect-limits, all, 20 ms away"
const IN_TURN = "rate-limiter-flexible, one after the other, 20 ms away"
const AT_ONCE = "rate-limiter-flexible, both at once, 20 ms away"
const [OURS, PEER] = ["createMiddleware", "rate-limiter-flexible"].map((name) =>
  `Express with ${name}, 10,000 keys in turn`
)

export const suite: Suite = {
  title: "Redis: in a server",
  method:
    "50 callers. First, each call needs one key's limit and a global one, through a relay that delays the link to "
    + "Redis; asking for both at once makes the peer charge the global limit for refused calls. Then requests go through "
    + "Express, with Redis on loopback and the HTTP client in the same process; both middlewares write RateLimit headers.",
  rounds: 3,
  prepare,
  subjects: {
    [ALL]: subject(ourAll, 20),
    [IN_TURN]: subject(peerInTurn, 20),
    [AT_ONCE]: subject(peerAtOnce, 20),
    [OURS]: subject(served(10_000, ourMiddleware), 0),
    [PEER]: subject(served(10_000, peerMiddleware), 0)
  },
  rows: (results) => {
    const row = comparer(results, { figure: "perSecond", unit: "a second", better: "higher" })
    return [
      row(ALL, { against: [IN_TURN], target: 1 }),
      row(IN_TURN),
      row(AT_ONCE),
      row(OURS, { against: [PEER], target: 0.95 }),
      row(PEER)
    ]
  }
}
