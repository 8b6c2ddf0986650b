import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { TestClock } from "effect/testing"
import * as fc from "fast-check"
import { vi } from "vitest"
import * as Limiter from "../../src/Limiter.js"
import * as Memo from "../../src/Memo.js"
import { createLimiter, memoize } from "../../src/promise/index.js"
import { range, rejection, timed, turn } from "../pipeline/support.js"
import { seeded } from "../support/seeded.js"
import { distinct, opaque } from "./values.js"

/** A function that gives the number of its run. */
const counter = () => {
  let runs = 0
  return (..._: Array<unknown>) => ++runs
}

describe("memoize", () => {
  timed("equal calls share one run, and hits spend no quota", async ({ clock }) => {
    const limiter = createLimiter({ rate: "10/hour", clock })
    const get = memoize(limiter.wrap(counter()), { clock })
    expect(await Promise.all([get({ id: 1 }), get({ id: 1 }), get({ id: 2 })])).toEqual([1, 1, 2])
    expect(await get({ id: 1 })).toBe(1)
    expect(limiter.stats().rates[0].remaining).toBe(8)
  })

  it("shares runs also when more are under way than it can remember", async () => {
    const get = memoize(createLimiter({ concurrency: 1 }).wrap(counter()), { capacity: 2 })
    expect(await Promise.all([...range(5), ...range(5)].map((n) => get(n)))).toEqual([1, 2, 3, 4, 5, 1, 2, 3, 4, 5])
  })

  it("shares a failure and forgets it, but remembers undefined", async () => {
    const fn = vi.fn().mockImplementationOnce(() => {
      throw "first"
    })
    const get = memoize(fn)
    expect(await Promise.all([rejection(get()), rejection(get())])).toEqual(["first", "first"])
    expect([await get(), await get(), fn.mock.calls.length]).toEqual([undefined, undefined, 2])
  })

  it("drops the least recently used", async () => {
    const get = memoize(counter(), { capacity: 2 })
    const results: Array<number> = []
    for (const key of "abacab") results.push(await get(key))
    expect(results).toEqual([1, 2, 1, 3, 1, 4])
  })

  timed("a lifetime counts from the end of the run", async ({ advance, clock, sleep }) => {
    const count = counter()
    const get = memoize(() => sleep(50).then(count), { timeToLive: 100, clock })
    const first = get()
    await advance(149)
    expect([await first, await get()]).toEqual([1, 1])
    await advance(1)
    const second = get()
    await advance(50)
    expect(await second).toBe(2)
  })

  it.each([{ timeToLive: 0 }, { capacity: 0 }])("%o only shares concurrent calls", async (options) => {
    const get = memoize(counter(), options)
    expect([...await Promise.all([get(), get()]), await get()]).toEqual([1, 1, 2])
  })

  it.each(["invalidate", "clear"] as const)("%s also disowns a run under way", async (forget) => {
    const finishers: Array<(value: string) => void> = []
    const get = memoize(() => new Promise<string>((resolve) => finishers.push(resolve)))
    const old = get()
    await get[forget]()
    const fresh = get()
    finishers[1]("fresh")
    await turn()
    finishers[0]("old")
    expect([await old, await fresh, await get()]).toEqual(["old", "fresh", "fresh"])
  })

  it("remembers nothing for arguments that changed while the call waited", async () => {
    const limiter = createLimiter({ paused: true })
    const get = memoize(limiter.wrap((query: { page: number }) => query.page))
    const query = { page: 1 }
    const first = get(query)
    query.page = 2
    limiter.resume()
    await first
    expect(await get({ page: 1 })).toBe(1)
  })

  it.each([["capacity", { capacity: -1 }], ["ttl", { ttl: 5 }], ["storage", { storage: ".cache" }]])(
    "refuses a bad %s by name",
    (option, options) => expect(() => memoize(() => 1, options as never)).toThrow(expect.objectContaining({ option }))
  )
})

describe("keys", () => {
  it("differ for different values, and match for equal copies", async () => {
    const get = memoize(counter())
    const expected = distinct().map((_, i) => i + 1)
    expect(await Promise.all(distinct().map((value) => get(value)))).toEqual(expected)
    expect(await Promise.all(distinct().map((value) => get(value)))).toEqual(expected)
  })

  it("tell argument lists apart, and do not care which parts are shared", async () => {
    const get = memoize(counter())
    const part = { a: 1 }
    const calls = [get(), get(undefined), get(1, 2), get([1, 2]), get(part, part), get({ a: 1 }, { a: 1 })]
    expect(await Promise.all(calls)).toEqual([1, 2, 3, 4, 5, 5])
  })

  it("never give another value's result", () => {
    const get = memoize((value: unknown) => value)
    const values = fc.anything({ withBigInt: true, withDate: true, withMap: true, withSet: true, maxDepth: 2 })
    return fc.assert(
      fc.asyncProperty(values, async (value) => void expect(await get(value)).toStrictEqual(value)),
      seeded(500)
    )
  })

  const cycle: Array<unknown> = []
  cycle.push(cycle)
  for (const [what, value] of [...opaque, ["a cycle", cycle] as const]) {
    it(`refuse ${what}, without a run`, async () => {
      const fn = vi.fn()
      const error = await rejection(memoize(fn)("ok", { user: value })) as Error & { reason: { _tag: string } }
      expect([error.reason._tag, fn.mock.calls.length]).toEqual(["InvalidCall", 0])
      expect(error.message).toContain(what)
      if (what !== "unreadable") expect(error.message).toContain("arguments[1].user")
    })
  }

  it("can come from a function, whose result is checked too", async () => {
    const get = memoize(counter(), { key: (id) => id })
    expect([await get(1, () => {}), await get(1, () => {})]).toEqual([1, 1])
    await expect(get(() => {})).rejects.toThrow("key(): it is a function")
  })
})

describe("Memo.make", () => {
  it.effect("shares a run until its last caller leaves, and spends nothing on a hit", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 1 })
      const get = yield* Memo.make((n: number) => Effect.as(Effect.sleep(10), n).pipe(Limiter.limit(limiter)), {
        timeToLive: "1s"
      })
      const [a, b, c] = yield* Effect.forEach([1, 1, 2], (n) => Effect.forkChild(get(n), { startImmediately: true }))
      yield* Fiber.interruptAll([a, c])
      yield* TestClock.adjust(10)
      expect([yield* Fiber.join(b), yield* get(1)]).toEqual([1, 1])
      expect((yield* Limiter.stats(limiter)).totals).toMatchObject({ started: 1, cancelled: 1 })
    }))

  it.effect("forgets failures, expires, invalidates and refuses what it cannot key", () =>
    Effect.gen(function*() {
      const count = counter()
      const get = yield* Memo.make(
        (_: unknown) => Effect.filterOrFail(Effect.sync(count), (n) => n > 1, () => "first"),
        { timeToLive: 100 }
      )
      expect([yield* Effect.flip(get("a")), yield* get("a"), yield* get("a")]).toEqual(["first", 2, 2])
      yield* TestClock.adjust(100)
      expect([yield* get("a"), yield* get("b")]).toEqual([3, 4])
      yield* get.invalidate("a")
      expect([yield* get("a"), yield* get("b")]).toEqual([5, 4])
      expect(yield* Effect.flip(get(count))).toMatchObject({ reason: { _tag: "InvalidCall", option: "arguments[0]" } })
      expect(yield* Effect.flip(Memo.make(Effect.succeed, { capacity: 0.5 }))).toMatchObject({ option: "capacity" })
    }))
})

describe("prime", () => {
  timed("takes effect at once, replaces a result, and lasts for timeToLive", async ({ advance, clock }) => {
    const get = memoize(counter(), { timeToLive: 100, key: (id) => id, clock })
    expect(await get("a")).toBe(1)
    await advance(50)
    void get.prime(["a", "no part of the key"], 7)
    expect(await get("a")).toBe(7)
    await advance(99)
    expect(await get("a")).toBe(7)
    await advance(1)
    expect(await get("a")).toBe(2)
  })

  it("is not overwritten by a run under way, which still answers its callers", async () => {
    let finish!: (value: string) => void
    const get = memoize(() => new Promise<string>((resolve) => finish = resolve))
    const old = get()
    await get.prime([], "primed")
    finish("old")
    expect([await old, await get()]).toEqual(["old", "primed"])
  })

  it("refuses bare arguments, a promise, and what it cannot key", async () => {
    const get = memoize(counter())
    await expect(get.prime("a" as never, 1)).rejects.toThrow("prime([id], value)")
    await expect(get.prime(["a"], Promise.reject(new Error("no")) as never)).rejects.toThrow("await it first")
    await expect(get.prime([() => {}], 1)).rejects.toThrow("arguments[0]: it is a function")
    expect(await get("a")).toBe(1)
  })

  it.effect("works in Effect", () =>
    Effect.gen(function*() {
      const get = yield* Memo.make((id: number) => Effect.succeed(`fetched ${id}`))
      yield* get.prime([1], "primed")
      expect([yield* get(1), yield* get(2)]).toEqual(["primed", "fetched 2"])
    }))
})
