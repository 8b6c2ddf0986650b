import type { Redis } from "ioredis"
import assert from "node:assert/strict"
import { setTimeout } from "node:timers/promises"
import { Occupancy } from "../harness/measure.ts"
import { callsPerSecond, connect, FLEXIBLE, loadOurs, prepare, type Run } from "../harness/redis.ts"
import { comparer } from "../harness/report.ts"
import type { Subject, Suite } from "../harness/suite.ts"

const CALLERS = 100
const HOUR = 3_600_000

/** Joins the limit called `name` through a client. A rate refuses what is over it; a cap makes it wait. */
type Join = (client: Redis, name: string, limit: number) => Promise<Run>

const subject =
  (join: Join, limit: number, check: (runs: ReadonlyArray<Run>) => Promise<void>, pipelining = false): Subject =>
  async ({ quick, shared }) => {
    const [client, other] = [await connect(shared!, pipelining), await connect(shared!, pipelining)]
    await client.flushall()
    const run = await join(client, "timed", limit)
    await callsPerSecond(run, CALLERS, quick ? 50 : 400)
    const perSecond = await callsPerSecond(run, CALLERS, quick ? 100 : 1000)
    await check([await join(client, "checked", SMALL), await join(other, "checked", SMALL)])
    return { perSecond }
  }

/** The limit that two clients must be seen to share. */
const SMALL = 3

const fromBoth = (runs: ReadonlyArray<Run>, task: () => Promise<void>) =>
  Promise.allSettled(Array.from({ length: 4 * SMALL }, (_, i) => runs[i % 2](task)))

const rate = (join: Join, pipelining = false) =>
  subject(join, 100_000_000, async (runs) => {
    let ran = 0
    await fromBoth(runs, async () => void ran++)
    assert.equal(ran, SMALL, "calls admitted over two clients")
  }, pipelining)

const cap = (join: Join, limit: number) =>
  subject(join, limit, async (runs) => {
    const occupancy = new Occupancy()
    await fromBoth(runs, occupancy.around(() => setTimeout(30)))
    assert.equal(occupancy.finished, 4 * SMALL)
    assert.ok(occupancy.peak <= SMALL, `${occupancy.peak} tasks ran at once over two clients`)
  })

const ours = (algorithm?: "fixed-window" | "sliding-window" | "token-bucket"): Join => async (client, name, limit) => {
  const { createLimiter, redisStore } = await loadOurs()
  const limits = algorithm
    // A minute is ample for Redis to answer, and far too short for a spent hourly rate, which is refused at once.
    ? { rate: { algorithm, limit, window: HOUR }, maxWait: "1 minute" }
    : { concurrency: limit }
  const limiter = createLimiter({ name, ...limits, store: redisStore(client) })
  return (task) => limiter.run(task)
}

const flexible: Join = async (storeClient, name, points) => {
  const { RateLimiterRedis } = await import("rate-limiter-flexible")
  const limiter = new RateLimiterRedis({ storeClient, points, duration: HOUR / 1000 })
  return (task) => limiter.consume(name).then(task)
}

const bottleneck: Join = async (client, id, maxConcurrent) => {
  const { default: Bottleneck } = await import("bottleneck")
  const limiter = new Bottleneck({ id, maxConcurrent, connection: new Bottleneck.IORedisConnection({ client }) })
  await limiter.ready()
  // An expiration is what frees a dead holder's slot, as a lease does.
  return (task) => limiter.schedule({ expiration: 30_000 }, task)
}

export const suite: Suite = {
  title: "Redis: 100 callers on one key",
  method: "Calls a second from one process, over one ioredis client to a server on loopback. rate-limiter-flexible "
    + "counts in a fixed window, and the ratio is to its faster set-up. Each subject must also hold a limit across two clients.",
  rounds: 5,
  prepare,
  subjects: {
    "effect-limits, fixed window": rate(ours("fixed-window")),
    "effect-limits, sliding window": rate(ours("sliding-window")),
    "effect-limits, token bucket": rate(ours("token-bucket")),
    [FLEXIBLE[0]]: rate(flexible),
    [FLEXIBLE[1]]: rate(flexible, true),
    "effect-limits, 100 leases": cap(ours(), 100),
    "Bottleneck, cap 100": cap(bottleneck, 100),
    "effect-limits, 10 leases": cap(ours(), 10),
    "Bottleneck, cap 10": cap(bottleneck, 10)
  },
  rows: (results) => {
    const row = comparer(results, { figure: "perSecond", unit: "a second", better: "higher" })
    return [
      ...["fixed window", "sliding window", "token bucket"].map((algorithm) =>
        row(`effect-limits, ${algorithm}`, { against: FLEXIBLE, target: 2 })
      ),
      ...FLEXIBLE.map((name) => row(name)),
      ...[100, 10].flatMap((size) => [
        row(`effect-limits, ${size} leases`, { against: [`Bottleneck, cap ${size}`], target: 10 }),
        row(`Bottleneck, cap ${size}`)
      ])
    ]
  }
}
