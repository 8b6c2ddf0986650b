import type { Cluster, Redis } from "ioredis"
import assert from "node:assert/strict"
import { once } from "node:events"
import { connect, FLEXIBLE, loadOurs, usage } from "../harness/redis.ts"
import { comparer, MICROS, show } from "../harness/report.ts"
import type { Subject, Suite } from "../harness/suite.ts"
import { drawUsers, seededRandom } from "../harness/users.ts"

const [CALLERS, LIMIT] = [50, 100]

/** Gives a function that makes one call for a user, and tells whether it was admitted. */
type Join = (client: Redis | Cluster) => Promise<(user: string) => Promise<boolean>>

const yes = () => true

const ours: Join = async (client) => {
  const { createKeyed, redisStore } = await loadOurs()
  const store = redisStore(client, { timeout: "5s" })
  const keyed = createKeyed({ name: "users", rate: `${LIMIT}/minute`, maxWait: 0, store })
  const refused = (error: { retryAfter?: number }) => error.retryAfter ? false : Promise.reject(error)
  return (user) => keyed.get(user).run(yes).catch(refused)
}

const flexible: Join = async (storeClient) => {
  const { RateLimiterRedis } = await import("rate-limiter-flexible")
  const limiter = new RateLimiterRedis({ storeClient, points: LIMIT, duration: 60 })
  return (user) => limiter.consume(user).then(yes, (error) => error instanceof Error ? Promise.reject(error) : false)
}

/** Seeded requests, each a user and a server. */
const requests = (count: number, servers: number): Array<readonly [string, number]> => {
  const random = seededRandom(1)
  const nextUser = drawUsers(random)
  return Array.from({ length: count }, () => [nextUser(), Math.floor(random() * servers)])
}

const SHAPES = { "one server": 1, "eight servers": 8, "a cluster of three": 1 }
type Shape = keyof typeof SHAPES

/** `shared` has the port of the single server in its low 16 bits, and that of a shard above them. */
const open = async (shape: Shape, shared: number, pipelining: boolean) => {
  if (shape !== "a cluster of three") return connect(shared % 65536, pipelining)
  const { Cluster } = await import("ioredis")
  const client = new Cluster([{ host: "127.0.0.1", port: Math.floor(shared / 65536) }], {
    enableAutoPipelining: pipelining
  })
  await once(client, "ready")
  return client
}

const subject = (shape: Shape, join: Join, pipelining = false): Subject => async ({ quick, shared }) => {
  const count = quick ? 3000 : 30_000
  const clients = await Promise.all(Array.from({ length: SHAPES[shape] }, () => open(shape, shared!, pipelining)))
  const nodes = "nodes" in clients[0] ? clients[0].nodes("master") : [clients[0]]
  const redisCpu = async () => (await Promise.all(nodes.map(usage))).reduce((sum, { cpu }) => sum + cpu, 0)
  const servers = await Promise.all(clients.map(join))
  const list = requests(1.5 * count + 400, servers.length)
  let admitted = 0
  const play = (from: number, to: number, callers: number, times?: Array<number>) =>
    Promise.all(Array.from({ length: callers }, async () => {
      while (from < to) {
        const [[user, server], start] = [list[from++], times ? performance.now() : 0]
        if (await servers[server](user)) admitted++
        times?.push(performance.now() - start)
      }
    }))

  // One pass compiles the code. The next begins on an empty server, and is timed once users have come back.
  await play(0, list.length, CALLERS)
  await Promise.all(nodes.map((node) => node.flushall()))
  admitted = 0
  await play(0, count / 2, CALLERS)
  const [cpu, start] = [await redisCpu(), performance.now()]
  await play(count / 2, 1.5 * count, CALLERS)
  const [millis, cpuAfter] = [performance.now() - start, await redisCpu()]
  const times: Array<number> = []
  await play(1.5 * count, list.length, 1, times)

  const visits = Object.values(Object.groupBy(list, ([user]) => user))
  assert.equal(admitted, visits.reduce((sum, each) => sum + Math.min(LIMIT, each!.length), 0), "calls admitted")
  return {
    perSecond: count * 1000 / millis,
    cpu: (cpuAfter - cpu) / count,
    micros: times.sort((a, b) => a - b)[200] * 1000
  }
}

const shapes = Object.keys(SHAPES) as Array<Shape>
const OURS = "effect-limits"
const TARGETS: Record<Shape, number> = { "one server": 1.3, "eight servers": 1, "a cluster of three": 0.7 }

export const suite: Suite = {
  title: "Redis: a gateway whose users come back",
  method:
    "10,000 users with 100 calls a minute each, a few of them busy (Zipf 0.8), and 50 callers that never wait. The "
    + "servers are ioredis clients in one process, each with a store of its own; Redis is on loopback. Ours is the default "
    + "sliding window and the peer's a fixed one. The ratio is to the peer's faster set-up.",
  rounds: 5,
  async prepare() {
    const { startRedis } = await import("../../examples/support/redisServer.ts")
    const { startCluster } = await import("../../test/redis/support/cluster.ts")
    const [single, cluster] = [await startRedis(), await startCluster()]
    return {
      shared: single.port + 65536 * cluster.shards[0].server.port,
      stop: () => Promise.all([single.stop(), cluster.stop()])
    }
  },
  subjects: Object.fromEntries(shapes.flatMap((shape) => [
    [`${OURS}, ${shape}`, subject(shape, ours)],
    [`${FLEXIBLE[0]}, ${shape}`, subject(shape, flexible)],
    [`${FLEXIBLE[1]}, ${shape}`, subject(shape, flexible, true)]
  ])),
  rows: (results) => {
    const row = comparer(results, { figure: "perSecond", unit: "a second", better: "higher" })
    const peers = (shape: Shape) => FLEXIBLE.map((name) => `${name}, ${shape}`)
    const latency = comparer(results, MICROS)(`${OURS}, one server`, { against: peers("one server"), target: 1.5 })
    const cpu = (name: string) => ({
      subject: `${name}: Redis CPU`,
      result: show(results.median(name, "cpu"), "µs a call")
    })
    return [
      ...shapes.flatMap((shape) => [
        row(`${OURS}, ${shape}`, { against: peers(shape), target: TARGETS[shape] }),
        ...peers(shape).map((name) => row(name))
      ]),
      { ...latency, subject: `${OURS}: one caller's median latency` },
      ...shapes.flatMap((shape) => [cpu(`${OURS}, ${shape}`), cpu(peers(shape)[0])])
    ]
  }
}
