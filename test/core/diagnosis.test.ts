import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Logger } from "effect"
import { TestClock } from "effect/testing"
import { spawnSync } from "node:child_process"
import { setTimeout } from "node:timers/promises"
import { afterEach, vi } from "vitest"
import { Adaptive, Keyed, Limiter, type LimiterError, Pipeline } from "../../src/index.js"
import * as P from "../../src/promise/index.js"
import { call } from "../support/probes.js"
import { onBench } from "../support/promises.js"

afterEach(() => void vi.restoreAllMocks())

const debug = { concurrency: 1, debug: true }
const failure = (promise: Promise<unknown>) => promise.then(() => undefined as never, (error: Error) => error)
const canNeverStart = { reason: { _tag: "InvalidCall" }, message: expect.stringContaining("a limiter of its own") }

describe("at exit", () => {
  const run = (program: string) =>
    spawnSync(process.execPath, ["--input-type=module"], {
      input: `import { createKeyed, createLimiter } from "effect-limits/promise"\n${program}`,
      encoding: "utf8"
    })

  it("calls that still wait for a slot give one warning", () => {
    const { status, stderr } = run(`const db = createLimiter({ name: "db", concurrency: 1 })
      db.run(() => Promise.all([db.run(() => 1), db.run(() => 2)]))`)
    expect([status, stderr.trim().split("\n")]).toEqual([0, [
      expect.stringContaining(`2 waiting, 1 running [limiter "db"]`)
    ]])
  })

  it("an idle or paused limiter is silent, and keeps no listener", () => {
    const { stderr, stdout } = run(`const limiter = createLimiter({ concurrency: 1 })
      const calls = [1, 2].map((n) => limiter.run(() => n))
      const during = process.listenerCount("beforeExit")
      await Promise.all(calls)
      createLimiter({ paused: true }).run(() => {})
      console.log(during, process.listenerCount("beforeExit"))`)
    expect([stdout, stderr]).toEqual(["1 0\n", ""])
  })
})

describe("under debug, a nested call that can never start fails", () => {
  it.each<[string, (limiter: P.Limiter) => unknown]>([
    ["returned", (limiter) => limiter.run(() => 1)],
    ["returned from an async function", async (limiter) => limiter.run(() => 1)],
    [
      "awaited later, in a helper",
      async (limiter) => void await setTimeout(1).then(async () => await limiter.wrap(() => 1)())
    ],
    ["among others", (limiter) => Promise.all([limiter.run(() => 1, { retry: 2 }), limiter.run(() => 2)])],
    ["in a race that it cannot win", (limiter) => Promise.race([limiter.run(() => 1), setTimeout(5)])],
    ["a permit", async (limiter) => void await limiter.acquire()],
    ["a map", (limiter) => limiter.map([1, 2], (n) => n)],
    ["a map of an async source", (limiter) =>
      limiter.map(
        async function*() {
          yield await setTimeout(1)
        }(),
        () => {}
      )],
    ["each item of a map", async (limiter) => {
      const [, second] = await limiter.map([1, 2], (n) => n, { errors: "settled" })
      if (second._tag === "Failed") throw second.error
    }],
    ["through all", (limiter) => P.all([P.createLimiter(), limiter]).run(() => 1)]
  ])("%s", async (_, task) => {
    const limiter = P.createLimiter(debug)
    expect(await failure(limiter.run(() => task(limiter)))).toMatchObject(canNeverStart)
    await limiter.idle()
  })

  it("under an adaptive cap that stands at 1, and when an update lowers the cap", async () => {
    const adaptive = P.createLimiter({ debug: true, concurrency: Adaptive.aimd({ initial: 1, min: 1, max: 10 }) })
    expect(await failure(adaptive.run(() => adaptive.run(() => 1)))).toMatchObject(canNeverStart)
    const limiter = P.createLimiter({ ...debug, concurrency: 2 })
    await limiter.acquire()
    const nested = failure(limiter.run(() => limiter.run(() => 1)))
    await setTimeout(1)
    expect(limiter.stats().waiting).toBe(1)
    limiter.update({ concurrency: 1 })
    expect(await nested).toMatchObject(canNeverStart)
  })

  it("only one of those that block each other, also across limiters", async () => {
    const [pool, a, b] = [P.createLimiter({ ...debug, concurrency: 3 }), P.createLimiter(debug), P.createLimiter(debug)]
    const nest = (outer: P.Limiter, inner: P.Limiter) =>
      outer.run(async () => (await setTimeout(1), await inner.run(() => 1)))
    const results = await Promise.allSettled([
      nest(pool, pool),
      nest(pool, pool),
      nest(pool, pool),
      nest(a, b),
      nest(b, a)
    ])
    expect(results.map(({ status }) => status[0]).join("")).toBe("ffrfr")
  })

  it.each<[string, (limiter: P.Limiter) => unknown]>([
    ["not awaited", (limiter) => void limiter.run(() => 1).catch(() => {})],
    ["awaited by a function that is not", (limiter) => void (async () => await limiter.run(() => 1))()]
  ])("but not one that is %s", async (_, spawn) => {
    const limiter = P.createLimiter(debug)
    await limiter.run(async () => void await Promise.all([spawn(limiter), setTimeout(10)]))
    await limiter.idle()
    expect(limiter.stats().totals).toMatchObject({ finished: 2, refused: 0 })
  })

  it.effect("in a fiber, but not when it is forked", () =>
    Effect.gen(function*() {
      const limited = Limiter.limit(Keyed.get(yield* Keyed.make(debug), "a"))
      expect(yield* Effect.flip(limited(limited(Effect.void)))).toMatchObject(canNeverStart)
      yield* Fiber.join(yield* limited(Effect.forkChild(limited(Effect.void), { startImmediately: true })))
    }))
})

describe("under debug", () => {
  it("a call that waited for any, and ran on a member without debug, is not kept", () => {
    const { stdout } = spawnSync(process.execPath, ["--input-type=module", "--expose-gc"], {
      encoding: "utf8",
      input: `import { any, createLimiter } from "effect-limits/promise"
        const pool = any([createLimiter({ debug: true, paused: true }), createLimiter({ concurrency: 1 })])
        const refs = Array.from({ length: 20 }, () => new WeakRef({}))
        await Promise.all(refs.map((ref) => pool.run(() => {}, { meta: ref.deref() })))
        await new Promise((resolve) => setTimeout(resolve))
        gc()
        console.log(refs.filter((ref) => ref.deref()).length)`
    })
    expect(stdout).toMatch(/^[01]\n$/)
  })

  it(
    "refusals and timeouts carry their caller's stack, and running calls their age and origin",
    onBench(async (bench) => {
      const limiter = bench.limiter(debug)
      const theCaller = (options: P.RunOptions) => failure(limiter.run(() => new Promise(() => {}), options))
      const errors = [
        theCaller({ timeout: 100, meta: "first" }),
        theCaller({ maxWait: 50, retry: { times: 1, delay: 1 } }),
        theCaller({})
      ]
      await bench.advance(200)
      limiter.clear()
      for (const error of await Promise.all(errors)) {
        expect(error.stack).toMatch(new RegExp(`^${error.name}: .*\n(.*\n)*.*theCaller`))
      }
      expect(limiter.running()).toMatchObject([{
        age: 200,
        meta: "first",
        origin: expect.stringContaining("theCaller")
      }])
      expect(() => bench.limiter().running()).toThrow("Invalid debug: got false")
    })
  )

  it.effect("an effect's refusal has the stack of its limit", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make(debug)
      const theCaller = () => Limiter.limit(Effect.never, Effect.succeed(limiter), { maxWait: 50 })
      const [, second] = yield* Effect.forEach(
        [theCaller(), theCaller()],
        (each) => Effect.forkChild(Effect.flip(each))
      )
      yield* TestClock.adjust(50)
      expect(((yield* Fiber.join(second)) as LimiterError.LimiterError).stack).toContain("theCaller")
      expect(yield* Limiter.running(limiter)).toMatchObject([{ age: 50, origin: expect.stringContaining("theCaller") }])
    }))
})

describe("a message names the limiter, and the key", () => {
  const named = (options: P.LimiterOptions = {}) => P.createKeyed({ name: "api", ...options }).get("ada")
  const busy = (options?: P.LimiterOptions) => {
    const limiter = named({ concurrency: 1, ...options })
    void limiter.acquire()
    return limiter
  }

  it.each<[string, () => unknown]>([
    ["maxWait of 0", () => busy().run(() => {}, { maxWait: 0 })],
    ["maxWait of 1", () => P.all([P.createLimiter(), busy()]).run(() => {}, { maxWait: 1 })],
    ["queue.capacity", () => busy({ queue: { capacity: 0 } }).acquire()],
    ["permits is 2", () => busy().run(() => {}, { permits: 2 })],
    ["closed", (limiter = busy()) => Promise.all([limiter.run(() => {}), limiter.close()])],
    ["ran for more", () => named().run(() => new Promise(() => {}), { timeout: 1 })],
    ["Invalid priority", () => named().run(() => {}, { priority: NaN })],
    ["Invalid priority", () => named().wrap(() => {}, { priority: NaN })],
    ["Invalid priority", () => named().acquire({ priority: NaN })],
    ["Invalid errors", () => named().map([], () => {}, { errors: "x" as never })],
    ["Invalid cost", () => Effect.runPromise(Limiter.limit(Effect.void, named().effect, { cost: -1 }))],
    ["Invalid calls", () => named().estimate(-1)],
    ["Invalid cost", () => named().estimate(1, { cost: -1 })],
    ["Invalid priority", () => named().setPriority(1, NaN)],
    ["Invalid settle", () => named().run(() => {}, { settle: () => -1 })],
    ["Invalid cost", () => named().map([1], () => {}, { perItem: () => ({ cost: -1 }) })],
    ["Invalid cost", () => P.pipeline([1], () => {}, { limiter: named(), cost: -1 }).next()],
    [
      "Invalid cost",
      () => Effect.runPromise(Pipeline.forEach([1], () => Effect.void, { limiter: named().effect, cost: -1 }))
    ],
    [
      "cleared",
      (limiter = named()) =>
        Promise.all([
          limiter.run(() => Promise.reject(new Error()), { retry: 1 }),
          setTimeout(0).then(() => limiter.clear())
        ])
    ],
    ["Invalid rate", () => named().update({ rate: "x" })],
    ["Invalid duration", () => named().holdFor(-1)]
  ])("%s", async (words, act) => {
    await expect(async () => act()).rejects.toThrow(new RegExp(`${words}.* \\[limiter "api", key "ada"\\]$`))
  })

  it("a work queue", async () => {
    const queue = P.createWorkQueue(() => {}, { name: "mail" })
    expect(() => queue.add(1, { cost: -1 })).toThrow(/\[limiter "mail"\]$/)
    await queue.close()
    await expect(queue.put(1)).rejects.toThrow(`The limiter is closed [limiter "mail"]`)
  })

  it("a bad option of a new limiter, and nothing for one without a name", async () => {
    expect(() => P.createLimiter({ name: "api", rate: "x" })).toThrow(/\[limiter "api"\]$/)
    await expect(P.createKeyed({ paused: true }).get("secret").run(() => {}, { maxWait: 0 })).rejects.toThrow(/0 ms$/)
  })
})

it("says why a method that was taken off its limiter cannot work", async () => {
  const { acquire, pause, run, stats } = P.createLimiter()
  for (const method of [() => run(() => {}), () => acquire(), () => pause(), () => stats()]) {
    await expect(async () => method()).rejects.toThrow("need their `this`")
  }
})

it("says that a limiter is from a second copy of the package", async () => {
  vi.resetModules()
  const other = await import("../../src/promise/index.js")
  const { createFetch } = await import("../../src/http/index.js")
  for (const act of [
    () => other.all([P.createLimiter()]),
    () => other.fromEffect(P.createKeyed({}).effect),
    () => Limiter.any([other.createLimiter().effect]),
    () => createFetch(P.createLimiter())
  ]) expect(act).toThrow("a second copy of effect-limits")
})

describe("a bare cost that no rate takes", () => {
  const tokens = { limit: 1000, window: "1 min", unit: "tokens" }

  it("is told once for a whole Keyed, and not when a rate or a fair queue takes it", async () => {
    const warn = vi.spyOn(console, "warn").mockImplementation(() => {})
    const keyed = P.createKeyed({ rate: tokens })
    const limiters = [
      keyed.get("a"),
      keyed.get("a"),
      keyed.get("b"),
      P.createLimiter({ rate: [tokens, "99/s"] }),
      P.createLimiter({ rate: tokens, queue: { order: "fair" } })
    ]
    for (const limiter of limiters) await limiter.run(() => {}, { cost: 50 })
    expect(warn.mock.calls).toEqual([[expect.stringContaining("write cost: { tokens: 50 }")]])
  })

  it.effect("goes to Effect's logger under Effect", () =>
    Effect.gen(function*() {
      const levels: Array<string> = []
      const logger = Logger.layer([Logger.make(({ logLevel }) => levels.push(logLevel))])
      yield* call(yield* Effect.provide(Limiter.make({ rate: tokens }), logger), { cost: 50 })
      expect(levels).toEqual(["Warn"])
    }))
})
