import { Effect, Logger } from "effect"
import { describe, expect, it } from "vitest"
import * as Limiter from "../../src/Limiter.js"
import { all, any, createKeyed, createLimiter, fromEffect, InvalidOptions } from "../../src/promise/index.js"
import { times } from "../support/probes.js"
import { failed, gave, later, onBench } from "../support/promises.js"
import { onTestClock } from "../support/seeded.js"

describe("controls", () => {
  it(
    "reach waiting calls",
    onBench(async ({ advance, limiter: make, now, outcomes }) => {
      const limiter = make({ rate: "1/min", paused: true })
      const starts: Record<string, number> = {}
      const results = ["a", "b", "c", "d"].map((meta) => later(limiter.run(() => starts[meta] = now(), { meta })))
      expect(limiter.setPriority(({ meta }) => meta === "c", 1)).toBe(1)
      expect(limiter.waiting().map(({ meta }) => meta)).toEqual(["c", "a", "b", "d"])
      expect(limiter.clear(limiter.waiting()[2].id)).toBe(1)
      limiter.holdFor("1s")
      limiter.resume()
      await advance(2000)
      limiter.update({ rate: "2/min" })
      await advance(1000)
      limiter.pause()
      limiter.reset()
      await advance(1000)
      limiter.resume()
      expect((await outcomes(...results))[1]).toMatchObject({ error: "Cleared" })
      expect(starts).toEqual({ c: 1000, a: 2000, d: 4000 })
    })
  )

  it("throw InvalidOptions for bad input", () => {
    const limiter = createLimiter()
    expect(() => limiter.update({ concurrency: 0 })).toThrow(InvalidOptions)
    expect(() => limiter.holdFor(-1)).toThrow(InvalidOptions)
    expect(() => limiter.clear("all" as never)).toThrow(InvalidOptions)
    expect(() => limiter.setPriority(undefined as never, 1)).toThrow(InvalidOptions)
    expect(() => limiter.setPriority(1, NaN)).toThrow(InvalidOptions)
    expect(() => limiter.subscribe(undefined as never)).toThrow(InvalidOptions)
  })

  it(
    "may be used by a task as it starts",
    onBench(async ({ limiter: make, now, outcomes }) => {
      const limiter = make({ paused: true })
      const results = [
        limiter.run(() => limiter.holdFor(500) ?? now()),
        limiter.run(() => limiter.clear()),
        limiter.run(now)
      ]
      limiter.resume()
      expect(await outcomes(...results)).toEqual([gave(0), gave(500, 1), failed(500, "Cleared")])
    })
  )

  it(
    "close refuses waiting and later calls, and resolves when the running have finished",
    onBench(async (bench) => {
      const limiter = bench.limiter({ concurrency: 1 })
      const task = () => bench.sleep(100).then(bench.now)
      const closed = () => limiter.close().then(bench.now)
      expect(await bench.outcomes(limiter.run(task), limiter.run(task), closed(), closed(), limiter.run(task)))
        .toEqual([gave(100), failed(0, "Closed"), gave(100), gave(100), failed(0, "Closed")])
    })
  )

  it(
    "await using closes",
    onBench(async (bench) => {
      const block = async () => {
        await using limiter = bench.limiter()
        void limiter.run(() => bench.sleep(100))
        return limiter
      }
      expect(await bench.outcomes(block().then((limiter) => limiter.stats().closed))).toEqual([gave(100, true)])
    })
  )
})

describe("subscribe", () => {
  it("reports events in order until it is stopped", async () => {
    const limiter = createLimiter({ concurrency: 1 })
    const tags: Array<string> = []
    const stop = limiter.subscribe((event) => tags.push(event._tag))
    await Promise.all([limiter.run(Date.now), limiter.run(Date.now), limiter.idle()])
    limiter.pause()
    stop()
    await limiter.close()
    expect(tags).toEqual(["Started", "Queued", "Finished", "Started", "Finished", "Idle"])
  })

  it("logs a listener that throws or rejects, which harms no call and no other listener", () => {
    const logged: Array<unknown> = []
    return onTestClock(
      Effect.flatMap(Limiter.make({ concurrency: 1 }), (made) =>
        Effect.promise(async () => {
          const limiter = fromEffect(made)
          let heard = 0
          limiter.subscribe(() => JSON.parse("{"))
          limiter.subscribe(() => Promise.reject("broken"))
          limiter.subscribe(() => new Promise(() => {}))
          const stop = limiter.subscribe(() => heard++)
          expect(await Promise.all([1, 2].map((value) => limiter.run(() => value)))).toEqual([1, 2])
          await new Promise(setImmediate)
          stop()
          expect([heard, logged.length]).toEqual([6, 12])
        })).pipe(Effect.provide(Logger.layer([Logger.make(({ message }) => void logged.push(message))])))
    )
  })
})

describe("all and any", () => {
  it(
    "all waits for every member and blocks none meanwhile",
    onBench(async ({ limiter, now, outcomes }) => {
      const [a, b] = [limiter({ rate: "1/s" }), limiter({ rate: "1/300ms" })]
      expect(await outcomes(a.run(now), all([a, b]).run(now), b.run(now))).toEqual([gave(0), gave(1000), gave(0)])
    })
  )

  it(
    "any tells the task which member it got",
    onBench(async ({ limiter, outcomes }) => {
      const members = [limiter({ rate: "1/s" }), limiter({ rate: "1/300ms" })]
      const results = times(3, any(members)).map((pool) => pool.run(({ limiter }) => members.indexOf(limiter)))
      expect(await outcomes(...results)).toEqual([gave(0, 0), gave(0, 1), gave(300, 1)])
    })
  )

  it(
    "closing one leaves its members open",
    onBench(async ({ limiter, now, outcomes }) => {
      const member = limiter({ rate: "1/s" })
      const combined = all([member])
      const results = [member.run(now), combined.run(now), member.run(now)]
      void combined.close()
      expect(await outcomes(...results, combined.run(now)))
        .toEqual([gave(0), failed(0, "Closed"), gave(1000), failed(0, "Closed")])
    })
  )

  it.each([all, any])("take only limiters of this API", (combine) => {
    for (const members of [[], [createLimiter().effect], createLimiter(), undefined]) {
      expect(() => combine(members as never)).toThrow(InvalidOptions)
    }
  })
})

describe("createKeyed", () => {
  it(
    "limits each key, and forgets it afterwards",
    onBench(async ({ clock, now, outcomes }) => {
      const keyed = createKeyed({ rate: "1/s", perKey: { vip: { rate: "2/s" } }, clock })
      const results = ["a", "a", "vip", "vip"].map((key) => keyed.get(key).run(now))
      expect(keyed.keys()).toEqual(["a", "vip"])
      expect(await outcomes(...results)).toEqual([gave(0), gave(1000), gave(0), gave(0)])
      expect(keyed.size).toBe(0)
    })
  )

  it.each([{}, { retry: { while: () => false } }])(
    "keeps to maxKeys, and fails a bad key alone: %j",
    onBench(async ({ clock, now, outcomes }, options) => {
      const keyed = createKeyed({ rate: "1/s", maxKeys: 1, clock })
      const results = ["a", "b", undefined].map((key) => keyed.get(key!).run(now, options))
      expect(keyed.size).toBe(1)
      expect(await outcomes(...results)).toEqual([gave(0), failed(0, "QueueFull"), failed(0, "InvalidCall")])
    })
  )

  it(
    "close answers every key's calls, and waits for the running",
    onBench(async ({ clock, now, outcomes, sleep }) => {
      const keyed = createKeyed({ concurrency: 1, clock })
      const run = (key: string, millis: number) => keyed.get(key).run(() => sleep(millis).then(now))
      const results = [run("a", 100), run("a", 1), run("b", 200)]
      const closed = () => keyed.close().then(now)
      expect(await outcomes(...results, closed(), closed(), keyed.get("a").idle().then(now), run("c", 1)))
        .toEqual([gave(100), failed(0, "Closed"), gave(200), gave(200), gave(200), gave(100), failed(0, "Closed")])
    })
  )
})
