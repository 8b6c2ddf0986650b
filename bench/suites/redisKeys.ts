import type { Redis } from "ioredis"
import assert from "node:assert/strict"
import { setTimeout } from "node:timers/promises"
import { liveBytes } from "../harness/measure.ts"
import { connect, FLEXIBLE, loadOurs, prepare, usage } from "../harness/redis.ts"
import { comparer, show } from "../harness/report.ts"
import type { Row, Subject, Suite } from "../harness/suite.ts"

const CALLERS = 50
const LIMIT = 100

/** Gives a function that makes one call for a key, and rejects if that is over the limit. */
type Join = (client: Redis, name: string) => Promise<(key: string) => Promise<unknown>>

const ours = (batch: boolean): Join => async (client, name) => {
  const { createKeyed, redisStore } = await loadOurs()
  const keyed = createKeyed({ name, rate: `${LIMIT}/hour`, maxWait: 0, store: redisStore(client, { batch }) })
  const task = () => {}
  return (key) => keyed.get(key).run(task)
}

const flexible: Join = async (storeClient, keyPrefix) => {
  const { RateLimiterRedis } = await import("rate-limiter-flexible")
  const limiter = new RateLimiterRedis({ storeClient, keyPrefix, points: LIMIT, duration: 3600 })
  return (key) => limiter.consume(key)
}

const oncePerKey = (call: (key: string) => Promise<unknown>, from: number, to: number) => {
  let next = from
  return Promise.all(Array.from({ length: CALLERS }, async () => {
    while (next < to) await call(`user-${next++}`)
  }))
}

const subject = (join: Join, pipelining = false): Subject => async ({ quick, shared }) => {
  const keys = quick ? 2000 : 50_000
  const client = await connect(shared!, pipelining)
  await client.flushall()
  const call = await join(client, "users")
  const timed = async (from: number, to: number) => {
    const [before, start] = [await usage(client), performance.now()]
    await oncePerKey(call, from, to)
    const [millis, after, calls] = [performance.now() - start, await usage(client), to - from]
    return {
      perSecond: calls * 1000 / millis,
      scripts: (after.scripts - before.scripts) / calls,
      cpu: (after.cpu - before.cpu) / calls
    }
  }
  const cold = await timed(keys, keys * 1.4)
  await client.flushall()
  const [first, second] = [await timed(0, keys), await timed(0, keys)]

  // Memory has a pass of its own, since a forced collection also discards the code that the warm-up had compiled.
  await client.flushall()
  const [heapBefore, before] = [await liveBytes(), await usage(client)]
  await oncePerKey(call, keys, 2 * keys)
  await setTimeout(100)
  const heap = await liveBytes() - heapBefore
  const bytes = (await usage(client)).bytes - before.bytes

  const other = await join(await connect(shared!), "users")
  const tries = await Promise.allSettled(
    Array.from({ length: LIMIT + 5 }, (_, i) => (i % 2 ? call : other)(`user-${keys}`))
  )
  assert.equal(tries.filter(({ status }) => status === "fulfilled").length, LIMIT - 1, "calls left to a used key")
  return {
    ...first,
    cold: cold.perSecond,
    again: second.perSecond,
    cpuAgain: second.cpu,
    bytes: bytes / keys,
    heap: Math.max(0, heap / keys)
  }
}

const OURS = "effect-limits"
const UNBATCHED = "effect-limits, a script per key as on a cluster"

export const suite: Suite = {
  title: "Redis: one call for each of 50,000 keys",
  method: "50 callers in one process, over one ioredis client to a server on loopback, with `maxWait: 0`. Ours is the "
    + "default sliding window and the peer's a fixed one; the ratio is to its faster set-up. Memory is read 100 ms later.",
  rounds: 5,
  prepare,
  subjects: {
    [OURS]: subject(ours(true)),
    [UNBATCHED]: subject(ours(false)),
    [FLEXIBLE[0]]: subject(flexible),
    [FLEXIBLE[1]]: subject(flexible, true)
  },
  rows: (results) => {
    const row = comparer(results, { figure: "perSecond", unit: "a second", better: "higher" })
    const again = comparer(results, { figure: "again", unit: "a second", better: "higher" })
    const cold = comparer(results, { figure: "cold", unit: "a second", better: "higher" })
    const cost = (subject: string, what: string, figure: string, unit: string, most?: number): Row => {
      const value = results.median(subject, figure)
      const line = { subject: `${subject}: ${what}`, result: show(value, unit) }
      return most === undefined ? line : { ...line, target: { text: `at most ${most} ${unit}`, met: value <= most } }
    }
    return [
      row(OURS, { against: FLEXIBLE, target: 1 }),
      row(UNBATCHED, { against: FLEXIBLE }),
      ...FLEXIBLE.map((name) => row(name)),
      { ...cold(OURS, { against: FLEXIBLE }), subject: `${OURS}: the warm-up, a new process's first 20,000 keys` },
      { ...again(OURS, { against: FLEXIBLE }), subject: `${OURS}: a second call for each key` },
      cost(OURS, "scripts", "scripts", "a call", 1),
      ...[OURS, UNBATCHED, FLEXIBLE[0]].map((name) => cost(name, "Redis CPU", "cpu", "µs a call")),
      ...[OURS, UNBATCHED].map((name) => cost(name, "Redis CPU for a key with state", "cpuAgain", "µs a call")),
      cost(OURS, "an idle key in Redis", "bytes", "B", 250),
      cost(FLEXIBLE[0], "an idle key in Redis", "bytes", "B"),
      // No heap, within what the 128 latest keys and the collector's noise come to.
      cost(OURS, "an idle key on the heap", "heap", "B", 25)
    ]
  }
}
