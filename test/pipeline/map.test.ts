import { AsyncLocalStorage } from "node:async_hooks"
import { getEventListeners } from "node:events"
import { describe, expect, it, vi } from "vitest"
import { Adaptive, all, any, createLimiter, type MapOptions } from "../../src/promise/index.js"
import { counted, range, rejection, timed, turn } from "./support.js"

describe("results", () => {
  timed("come in input order, whatever order items finish in", async ({ advance, clock, sleep }) => {
    const results = createLimiter({ concurrency: 3, clock }).map([30, 10, 20], async (takes, index) => {
      await sleep(takes)
      return `${index}:${takes}`
    })
    await advance(30)
    expect(await results).toEqual(["0:30", "1:10", "2:20"])
  })

  it("falsy items each get a call, in order", async () => {
    const items = [0, "", false, null, undefined]
    const seen: Array<unknown> = []
    expect(await createLimiter({ concurrency: 1 }).map(items, (item) => (seen.push(item), item))).toEqual(items)
    expect(seen).toEqual(items)
  })

  it("reads empty input, sets and async iterables", async () => {
    const limiter = createLimiter({ concurrency: 2 })
    async function* slowly() {
      for (const n of range(3)) yield await turn().then(() => n)
    }
    expect(await limiter.map([], () => 1)).toEqual([])
    expect(await limiter.map(new Set([1, 2]), (n) => n * 2)).toEqual([2, 4])
    expect(await limiter.map(slowly(), (n) => n * 2)).toEqual([0, 2, 4])
  })

  timed("cap 5, 50 items, the third fails: peak 5, 49 results, 1 error", async ({ advance, clock, sleep }) => {
    let running = 0
    let peak = 0
    const outcome = createLimiter({ concurrency: 5, clock }).map(range(50), async (n) => {
      peak = Math.max(peak, ++running)
      await sleep(10)
      running--
      if (n === 2) throw "third"
      return n
    }, { errors: "collect" })
    await advance(100)
    expect(await outcome).toEqual({
      results: range(50).filter((n) => n !== 2),
      errors: [{ _tag: "Failed", item: 2, index: 2, error: "third" }]
    })
    expect(peak).toBe(5)
  })

  it("by position: done, failed and not run", async () => {
    const work = (item: string) => item === "b" ? Promise.reject("bad") : item.toUpperCase()
    const settled = await createLimiter({ concurrency: 1 }).map(["a", "b", "c", "d"], work, {
      errors: "settled",
      until: (last) => last._tag === "Failed"
    })
    expect(settled).toEqual([
      { _tag: "Done", item: "a", index: 0, value: "A" },
      { _tag: "Failed", item: "b", index: 1, error: "bad" },
      { _tag: "Skipped", item: "c", index: 2 },
      { _tag: "Skipped", item: "d", index: 3 }
    ])
  })

  it("discard keeps only collected errors", async () => {
    const limiter = createLimiter()
    const work = (n: number) => n === 1 ? Promise.reject("odd") : n
    expect(await limiter.map([0, 2], work, { discard: true })).toBeUndefined()
    expect(await limiter.map([0, 1], work, { discard: true, errors: "settled" })).toBeUndefined()
    expect(await limiter.map([0, 1], work, { discard: true, errors: "collect" }))
      .toEqual({ results: [], errors: [{ _tag: "Failed", item: 1, index: 1, error: "odd" }] })
  })
})

describe("fail fast", () => {
  const ways: Record<string, MapOptions<number, void>> = {
    "a rejection": {},
    "the last retry": { retry: { times: 1, delay: 0, while: () => false } },
    "a timeout": { timeout: 5 },
    "a timeout that frees the slot": { timeout: 5, releaseOnAbort: true }
  }
  for (const [way, options] of Object.entries(ways)) {
    timed(`cap 2, the first of 10 fails by ${way}: no third starts`, async ({ advance, clock, sleep }) => {
      const limiter = createLimiter({ concurrency: 2, clock })
      const signals: Array<AbortSignal> = []
      const source = counted(10)
      const failure = rejection(limiter.map(source, (n, _, { signal }) => {
        signals.push(signal)
        return new Promise<void>((resolve, reject) => {
          signal.addEventListener("abort", () => reject(signal.reason))
          void sleep(n === 0 ? 10 : 50).then(() => n === 0 ? reject(new Error("first")) : resolve())
        })
      }, options))
      await advance(1000)
      expect(await failure).toMatchObject(options.timeout ? { name: "TimeoutError" } : { message: "first" })
      expect(signals.length).toBe(2)
      expect(signals[1].aborted).toBe(true)
      expect(source).toMatchObject({ pulled: 3, closed: true })
      expect(limiter.stats()).toMatchObject({ running: 0, waiting: 0, totals: { started: 2 } })
    })
  }

  it("a synchronous throw stops the items behind it, though there is room", async () => {
    const work = vi.fn(() => {
      throw undefined
    })
    await expect(createLimiter().map(range(5), work)).rejects.toBeUndefined()
    expect(work).toHaveBeenCalledTimes(1)
  })

  timed("an item in back-off is not tried again", async ({ advance, clock, sleep }) => {
    const limiter = createLimiter({ clock })
    const tries: Array<number> = []
    const failure = rejection(limiter.map([0, 1], async (n) => {
      tries.push(n)
      await sleep(n * 10 + 1)
      throw n
    }, { retry: { delay: 100, while: (error) => error === 0 } }))
    await advance(1000)
    expect([await failure, tries]).toEqual([1, [0, 1]])
    await limiter.idle()
  })

  it("waits for an async source to clean up, and ignores its failure to", async () => {
    let cleaned = false
    async function* source() {
      try {
        yield* range(10)
      } finally {
        await turn()
        cleaned = true
        await Promise.reject("clean-up")
      }
    }
    const work = () => turn().then(() => Promise.reject("work"))
    expect(await rejection(createLimiter({ concurrency: 1 }).map(source(), work))).toBe("work")
    expect(cleaned).toBe(true)
  })

  it("a source that fails has its earlier items worked off first", async () => {
    function* source() {
      yield* [1, 2]
      throw "source"
    }
    const done: Array<number> = []
    const work = (n: number) => turn().then(() => done.push(n))
    expect(await rejection(createLimiter({ concurrency: 1 }).map(source(), work))).toBe("source")
    expect(done).toEqual([1, 2])
  })
})

describe("pulling", () => {
  timed("follows a rate, one item ahead", async ({ advance, clock, now }) => {
    const source = counted(7)
    const starts = createLimiter({ rate: "3/s", clock }).map(source, now)
    await advance(0)
    expect(source.pulled).toBe(4)
    await advance(2000)
    expect(await starts).toEqual([0, 0, 0, 1000, 1000, 1000, 2000])
  })

  timed("keeps all, any and adaptive limiters busy", async ({ advance, clock, now, sleep }) => {
    const cap = (concurrency: number) => createLimiter({ concurrency, clock })
    const work = (): Promise<number> => Promise.resolve(now()).then((at) => sleep(10).then(() => at))
    const adaptive = createLimiter({ concurrency: Adaptive.aimd({ min: 2, max: 2, initial: 2 }), clock })
    const runs = [all([cap(2), cap(3)]), any([cap(1), cap(1)]), adaptive].map((each) => each.map(counted(5), work))
    await advance(30)
    expect(await Promise.all(runs)).toEqual(range(3).map(() => [0, 0, 10, 10, 20]))
  })

  for (const options of [{ queue: { capacity: 0 } }, { maxWait: 0 }, { maxWait: 5 }]) {
    timed(`waits in spite of ${JSON.stringify(options)}`, async ({ advance, clock, now, sleep }) => {
      const ends = createLimiter({ concurrency: 1, clock, ...options }).map(range(3), () => sleep(10).then(now))
      await advance(30)
      expect(await ends).toEqual([10, 20, 30])
    })
  }

  timed("obeys a maxWait of its own", async ({ clock }) => {
    const { errors } = await createLimiter({ rate: "1/s", clock }).map([0, 1], (n) => n, {
      maxWait: 10,
      errors: "collect"
    })
    expect(errors).toMatchObject([{ item: 1, error: { reason: { _tag: "WaitExceeded" } } }])
  })

  timed("a high priority takes every slot that opens at once", async ({ advance, clock, now }) => {
    const limiter = createLimiter({ rate: "3/s", clock })
    const others = range(6).map(() => limiter.run(now))
    const mine = limiter.map(range(3), now, { priority: 1 })
    await advance(2000)
    expect([await mine, await others[3]]).toEqual([[1000, 1000, 1000], 2000])
  })

  timed("options may depend on the item", async ({ advance, clock, now }) => {
    const costs = createLimiter({ rate: "10/s", clock }).map([6, 4, 11, 5], now, {
      perItem: (cost) => ({ cost }),
      errors: "settled"
    })
    const paused = createLimiter({ concurrency: 1, paused: true, clock })
    const order: Array<number> = []
    void paused.map([1, 3, 2], (n) => order.push(n), { perItem: (priority) => ({ priority }), lookAhead: 3 })
    paused.resume()
    await advance(1000)
    expect(await costs).toMatchObject([
      { value: 0 },
      { value: 0 },
      { error: { reason: { _tag: "CostTooLarge" } } },
      { value: 1000 }
    ])
    expect(order).toEqual([3, 2, 1])
  })

  it("without a cap, starts a whole array at once, but only a buffer of a lazy source", async () => {
    const [eager, lazy, capped] = [createLimiter(), createLimiter(), createLimiter({ concurrency: 1500 })]
    const never = () => new Promise(() => {})
    void eager.map(range(3000), never)
    void lazy.map(counted(), never)
    void capped.map(counted(), never)
    await turn()
    await turn()
    expect([eager, lazy, capped].map((each) => each.stats().running)).toEqual([3000, 1024, 1500])
  })

  it("holds a bounded number of a million items", async () => {
    const source = counted(1_000_000)
    let done = 0
    let mostHeld = 0
    await createLimiter({ concurrency: 8 }).map(source, () => {
      mostHeld = Math.max(mostHeld, source.pulled - done++)
    }, { discard: true })
    expect(done).toBe(1_000_000)
    expect(mostHeld).toBeLessThanOrEqual(9)
  }, 120_000)

  it("runs each item in the caller's async context", async () => {
    const storage = new AsyncLocalStorage<string>()
    const limiter = createLimiter({ concurrency: 1 })
    const run = (name: string) => storage.run(name, () => limiter.map(range(3), () => storage.getStore()))
    expect(await Promise.all([run("a"), run("b")])).toEqual([["a", "a", "a"], ["b", "b", "b"]])
  })
})

describe("stopping", () => {
  timed("until starts nothing more, and lets running items finish", async ({ advance, clock, sleep }) => {
    const source = counted()
    const results = createLimiter({ concurrency: 2, clock }).map(source, (n) => sleep(10 + n).then(() => n), {
      until: (last) => last._tag === "Done" && last.value === 1
    })
    await advance(100)
    expect(await results).toEqual([0, 1, 2])
    expect(source.closed).toBe(true)
  })

  it("until may throw, to give up on some errors", async () => {
    const outcome = createLimiter({ concurrency: 1 }).map(
      ["minor", "fatal", "unseen"],
      (item) => Promise.reject(item),
      {
        errors: "collect",
        until: (last) => {
          if (last._tag === "Failed" && last.error !== "minor") throw last.error
          return false
        }
      }
    )
    expect(await rejection(outcome)).toBe("fatal")
  })

  it("a signal ends it while the source is silent, and leaves no listener", async () => {
    const controller = new AbortController()
    const close = vi.fn(() => new Promise<never>(() => {}))
    const silent = { [Symbol.asyncIterator]: () => ({ next: () => new Promise<never>(() => {}), return: close }) }
    const outcome = rejection(createLimiter().map(silent, () => 1, { signal: controller.signal, errors: "collect" }))
    controller.abort("enough")
    expect(await outcome).toBe("enough")
    expect(close).toHaveBeenCalledTimes(1)
    expect(getEventListeners(controller.signal, "abort")).toEqual([])
  })

  it("a signal that has fired starts nothing; one fired by the first task stops that task", async () => {
    const source = counted()
    expect(await rejection(createLimiter().map(source, () => 1, { signal: AbortSignal.abort("early") }))).toBe("early")
    expect(source.pulled).toBe(0)
    const controller = new AbortController()
    const signals: Array<AbortSignal> = []
    const outcome = createLimiter().map(source, (_, __, { signal }) => {
      signals.push(signal)
      controller.abort("inside")
    }, { signal: controller.signal })
    expect(await rejection(outcome)).toBe("inside")
    expect(signals.map((signal) => signal.reason)).toEqual(["inside"])
  })

  it("closing the limiter ends an endless source, and keeps the results", async () => {
    const limiter = createLimiter({ concurrency: 1 })
    const outcome = limiter.map(counted(), (n) => turn().then(() => n), { errors: "collect" })
    await limiter.close()
    expect(await outcome).toMatchObject({ results: [0], errors: [{ item: 1, error: { reason: { _tag: "Closed" } } }] })
  })
})

timed("retries and timeouts apply to each item", async ({ advance, clock, now, sleep }) => {
  const tries: Array<string> = []
  const results = createLimiter({ concurrency: 1, clock }).map(["slow", "quick"], async (item) => {
    if (tries.push(`${item}@${now()}`) === 1) await sleep(30)
    return item
  }, { timeout: 20, retry: { delay: 50, jitter: false } })
  await advance(100)
  expect([await results, tries]).toEqual([["slow", "quick"], ["slow@0", "quick@30", "slow@70"]])
})

it("reports progress, and a throwing observer harms no item", async () => {
  const log = vi.spyOn(console, "log").mockImplementation(() => {})
  const seen: Array<string> = []
  const { results } = await createLimiter({ concurrency: 1 }).map(["a", "b"], (x) => x === "a" ? Promise.reject() : x, {
    errors: "collect",
    onProgress: ({ _tag, failed, finished, item, started, total }) => {
      seen.push(`${_tag} ${item} ${started} ${finished} ${failed} of ${total}`)
      throw new Error("observer")
    }
  })
  log.mockRestore()
  expect(results).toEqual(["b"])
  expect(seen).toEqual(["Started a 1 0 0 of 2", "Failed a 1 1 1 of 2", "Started b 2 1 1 of 2", "Done b 2 2 1 of 2"])
})

it.each([
  ["items", 5, () => 1, {}],
  ["items", null, () => 1, {}],
  ["items", Promise.resolve([]), () => 1, {}],
  ["work", [1], "work", {}],
  ["options", [1], () => 1, 5],
  ["options", [1], () => 1, null],
  ["concurrency", [1], () => 1, { concurrency: 2 }],
  ["errors", [1], () => 1, { errors: "ignore" }],
  ["lookAhead", [1], () => 1, { lookAhead: 0 }],
  ["buffer", [1], () => 1, { buffer: NaN }],
  ["timeout", [1], () => 1, { timeout: -1 }],
  ["cost", [1], () => 1, { perItem: () => ({ cost: -1 }) }],
  ["options", [1], () => 1, { perItem: () => 3 }]
])("rejects a bad %s by name", async (option, items, work, options) => {
  await expect(createLimiter().map(items as never, work as never, options as never))
    .rejects.toMatchObject({ reason: { _tag: "InvalidCall", option } })
})
