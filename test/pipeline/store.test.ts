import { Effect } from "effect"
import { setTimeout } from "node:timers/promises"
import { expect, it } from "vitest"
import * as Pipeline from "../../src/Pipeline.js"
import { createLimiter, createWorkQueue } from "../../src/promise/index.js"
import { redisStore } from "../../src/redis/index.js"
import { describeRedis, uniqueName, useRedis } from "../redis/support/server.js"
import { counted, range, rejection } from "./support.js"

describeRedis("under a limiter that answers late", () => {
  const redis = useRedis()
  const shared = (concurrency: number) =>
    createLimiter({ name: uniqueName(), concurrency, store: redisStore(redis.client) })

  it("a pipeline fills the cap, one item ahead, in either API", async () => {
    const limiter = shared(3)
    const runs = [
      (items: Iterable<number>, work: (n: number) => Promise<number>) => limiter.map(items, work),
      (items: Iterable<number>, work: (n: number) => Promise<number>) =>
        Effect.runPromise(Pipeline.forEach(items, (n) => Effect.promise(() => work(n)), { limiter: limiter.effect }))
    ]
    for (const run of runs) {
      const source = counted(12)
      let open!: () => void
      const opened = new Promise<void>((resolve) => open = resolve)
      const results = run(source, (n) => opened.then(() => n))
      await expect.poll(() => limiter.stats()).toMatchObject({ running: 3, waiting: 1 })
      expect(source.pulled).toBe(4)
      open()
      expect(await results).toEqual(range(12))
    }
  })

  it("nothing starts after a failure, and every slot comes back", async () => {
    const limiter = shared(1)
    const started: Array<number> = []
    const work = (n: number) => setTimeout(5, started.push(n)).then(() => Promise.reject("first"))
    expect(await rejection(limiter.map(range(10), work, { lookAhead: 5 }))).toBe("first")
    expect([await limiter.run(() => "free"), started]).toEqual(["free", [0]])
  })

  it("a work queue flushes, holds and takes from producers", async () => {
    const done: Array<number> = []
    const queue = createWorkQueue((n: number) => done.push(n), {
      limiter: shared(2),
      paused: true,
      queue: { capacity: 2 }
    })
    const producers = Promise.all(range(6).map((n) => queue.put(n)))
    await queue.flush()
    expect([done, queue.getState().pending]).toEqual([[0, 1], [2, 3]])
    queue.resume()
    await Promise.all([producers, queue.drain()])
    expect(done).toEqual(range(6))
  })
})
