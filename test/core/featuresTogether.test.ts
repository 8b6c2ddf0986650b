/** Where two features meet. */
import { describe, expect, it } from "@effect/vitest"
import { Clock, Context, Effect, Fiber, Scope, Stream } from "effect"
import { TestClock } from "effect/testing"
import { setTimeout } from "node:timers/promises"
import { Adaptive, Keyed, Limiter, Memo, Pipeline, WorkQueue } from "../../src/index.js"
import * as P from "../../src/promise/index.js"
import { call, calls, fatesAfter, times } from "../support/probes.js"
import { failed, gave, later, onBench } from "../support/promises.js"
import { roughClock } from "../support/roughClock.js"

const one = { concurrency: 1 }
const fair = { ...one, queue: { order: "fair" } } as const

describe("a change keeps the queue's history", () => {
  it.effect.each<Limiter.UpdateOptions>([
    { rate: "1000/s" },
    { maxWait: "1 hour" },
    { queue: { capacity: 500, overflow: "drop-lowest" } },
    { queue: { order: "fair" } }
  ])("a tenant keeps its turn through %j", (options) =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make(fair)
      yield* calls(limiter, 20, { tenant: "big", takes: 10 })
      const small = yield* call(limiter, { tenant: "small" })
      for (let i = 0; i < 5; i++) yield* Effect.andThen(Limiter.update(limiter, options), TestClock.adjust(10))
      expect(small.fate).toBe(20)
    }))

  it.effect("a tenant keeps its turn while an all is paused and resumed", () =>
    Effect.gen(function*() {
      const limiter = Limiter.all([yield* Limiter.make(fair)])
      yield* calls(limiter, 20, { tenant: "big", takes: 10 })
      const small = yield* call(limiter, { tenant: "small" })
      for (let i = 0; i < 5; i++) {
        yield* Effect.all([Limiter.pause(limiter), Limiter.resume(limiter), TestClock.adjust(10)])
      }
      expect(small.fate).toBe(20)
    }))

  it.effect("a call keeps its seniority within its tenant when its priority comes back", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make(fair)
      const probes = yield* calls(limiter, [0, 1, 2, 3].map((meta) => ({ meta, takes: 10 })))
      for (const priority of [-1, 0]) yield* Limiter.setPriority(limiter, ({ meta }) => meta === 1, priority)
      expect(yield* fatesAfter(100, probes)).toEqual([0, 10, 20, 30])
    }))

  it.effect.each<[Limiter.Options, Limiter.UpdateOptions]>([
    [one, { concurrency: 2 }],
    [{ rate: "1/s" }, { rate: "2/s" }],
    [{ paused: true, queue: { capacity: 0 } }, { paused: false, queue: { capacity: 1 } }]
  ])("an update reaches a call that any had passed over: %j", ([before, after]) =>
    Effect.gen(function*() {
      const [small, busy] = [yield* Limiter.make(before), yield* Limiter.make({ paused: true })]
      const probe = yield* call(Limiter.any([small, busy]), { permits: 2, cost: 2 })
      yield* Effect.andThen(TestClock.adjust(50), Limiter.update(small, after))
      expect(yield* fatesAfter(0, probe)).toEqual([50])
    }))

  it.effect("a slower rate refuses at once the calls that it puts past their maxWait", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "1/100ms", maxWait: 2500 })
      const probes = yield* calls(limiter, 5)
      yield* Limiter.update(limiter, { rate: "1/s" })
      expect(yield* fatesAfter(5000, probes)).toEqual([0, 1000, 2000, "WaitExceeded@0", "WaitExceeded@0"])
    }))

  it.effect("a full fair queue drops from the tenant whose queue is longest now", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ ...one, queue: { order: "fair", capacity: 4, overflow: "drop-lowest" } })
      const a = yield* calls(limiter, 5, { tenant: "a", takes: 10 })
      yield* TestClock.adjust(30)
      const b = yield* calls(limiter, 3, { tenant: "b" })
      yield* call(limiter, { tenant: "c" })
      expect(yield* fatesAfter(0, a[4], b)).toEqual(["waiting", "waiting", "waiting", "QueueFull@30"])
    }))
})

describe("tasks begin in the order of admission", () => {
  it.effect("an urgent newcomer begins before the overdue calls that it overtakes", () =>
    Effect.gen(function*() {
      const clock = yield* roughClock
      const limiter = yield* Effect.provideService(Limiter.make({ rate: "2/200ms" }), Clock.Clock, clock)
      const begun: Array<string> = []
      const submit = (name: string, blocks = 0, priority = 0) =>
        Effect.sync(() => (begun.push(`${name}@${clock.now()}`), clock.block(blocks)))
          .pipe(Limiter.limit(limiter, { priority }), Effect.forkChild({ startImmediately: true }))
      yield* Effect.all([submit("a"), submit("b"), submit("slow", 100), submit("last")])
      clock.block(220)
      yield* Effect.andThen(submit("urgent", 0, 1), TestClock.adjust(1000))
      expect(begun).toEqual(["a@0", "b@0", "urgent@220", "slow@220", "last@420"])
    }))

  it.live("the first item of a page that comes late", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "100/s" })
      const order: Array<number> = []
      const page = Stream.fromIterableEffect(Effect.as(Effect.yieldNow, [0, 1, 2]))
      yield* Pipeline.forEach(page, (n) => Effect.sync(() => order.push(n)), { limiter: () => limiter })
      expect(order).toEqual([0, 1, 2])
    }))

  it("a permit's holder goes on before a task that was admitted after it", async () => {
    const limiter = P.createLimiter({ paused: true })
    const order: Array<string> = []
    const both = [limiter.acquire().then(() => order.push("holder")), limiter.run(() => order.push("task"))]
    limiter.resume()
    await Promise.all(both)
    expect(order).toEqual(["holder", "task"])
  })
})

describe("each promise of a limiter holds under all and any", () => {
  it.effect("put waits for room in a shared limiter too", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ ...one, queue: { capacity: 2 } })
      let most = 0
      const handler = () =>
        Effect.flatMap(Limiter.stats(limiter), ({ waiting }) => (most = Math.max(most, waiting), Effect.sleep(10)))
      const queue = yield* WorkQueue.make(handler, { limiter, queue: { capacity: 20 } })
      yield* Effect.forkChild(Effect.forEach(times(30, 0), (item) => WorkQueue.put(queue, item)))
      yield* TestClock.adjust(1000)
      expect([(yield* WorkQueue.state(queue)).totals.succeeded, most <= 2]).toEqual([30, true])
    }))

  it("put rejects an item that can never start", async () => {
    const queue = P.createWorkQueue(() => {}, { limiter: P.createLimiter(one) })
    await expect(queue.put(1, { permits: 2 })).rejects.toMatchObject({ reason: { _tag: "CostTooLarge" } })
  })

  it.each(["all", "any"] as const)(
    "a back-off under %s keeps a member busy, and ends when it closes",
    onBench(async (bench, mode) => {
      const member = bench.limiter()
      const result = later(P[mode]([member]).run(() => Promise.reject("down"), { retry: { delay: "20s" } }))
      await bench.advance(10)
      const idle = member.idle()
      await bench.advance(10)
      void member.close()
      expect(await bench.outcomes(result, idle)).toEqual([failed(20, "Closed"), { at: 20, value: undefined }])
    })
  )

  it(
    "a back-off under any outlives one member",
    onBench(async (bench) => {
      const members = [bench.limiter(), bench.limiter()]
      const result = P.any(members).run(() => bench.now() || Promise.reject("down"), { retry: { jitter: false } })
      await bench.advance(10)
      await members[0].close()
      expect(await bench.outcomes(result)).toEqual([gave(100)])
    })
  )

  it.effect("an Effect pipeline's back-off keeps its limiter busy, and clear ends it", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make()
      const items = yield* Effect.forkChild(
        Effect.flip(Pipeline.forEach([1], () => Effect.fail("down"), { limiter, retry: 3 }))
      )
      yield* TestClock.adjust(10)
      const idle = yield* Effect.forkChild(Limiter.awaitIdle(limiter), { startImmediately: true })
      expect(idle.pollUnsafe()).toBeUndefined()
      yield* Limiter.clear(limiter)
      expect(yield* Fiber.join(items)).toMatchObject({ reason: { _tag: "Cleared" } })
    }))

  it(
    "one dropped call makes room in every full member",
    onBench(async (bench) => {
      const queue = { capacity: 1, overflow: "drop-oldest" } as const
      const both = P.all([bench.limiter({ paused: true, queue }), bench.limiter({ queue })])
      const first = later(both.run(() => 1))
      void both.map([1], (n) => n)
      expect(await bench.outcomes(first, both.run(() => 2))).toEqual([failed(0, "QueueFull"), "pending"])
    })
  )

  it.effect("two fair members keep their turns apart", () =>
    Effect.gen(function*() {
      const [orgs, global] = [yield* Keyed.make({ queue: fair.queue }), yield* Limiter.make(fair)]
      const submit = (tenant: string, count: number) =>
        calls(Limiter.all([Keyed.get(orgs, tenant), global]), count, { tenant, takes: 10 })
      const old = yield* submit("old", 52)
      yield* TestClock.adjust(495)
      yield* submit("new", 100)
      expect(yield* fatesAfter(2000, old.slice(-2))).toEqual([500, 520])
    }))

  it.effect("a tenant whose keys open together takes no more than its turns", () =>
    Effect.gen(function*() {
      const [keys, global] = [yield* Keyed.make<number>({}), yield* Limiter.make(fair)]
      const submit = (key: number) => call(Limiter.all([Keyed.get(keys, key), global]), { tenant: "big", takes: 10 })
      for (let key = 0; key < 30; key++) yield* Effect.andThen(Limiter.holdFor(Keyed.get(keys, key), 100), submit(key))
      yield* Effect.forEach(times(3, 99), submit)
      yield* TestClock.adjust(100)
      const [small] = yield* fatesAfter(1000, yield* call(global, { tenant: "small" }))
      expect(small).toBeLessThanOrEqual(120)
    }))

  it.effect("under lifo a claim does not refuse a newcomer that fits", () =>
    Effect.gen(function*() {
      const lifo = yield* Limiter.make({ concurrency: 2, queue: { order: "lifo" } })
      const other = yield* Limiter.make({ concurrency: 2 })
      const both = Limiter.all([lifo, other])
      yield* call(lifo, { takes: 100 })
      yield* call(both, { permits: 2 })
      for (const [member, takes] of [[other, 100], [lifo, 100], [other, 100]] as const) {
        yield* TestClock.adjust(50)
        yield* call(member, { takes, priority: 1 })
        yield* TestClock.adjust(20)
      }
      yield* TestClock.adjust(20)
      expect((yield* call(both, { maxWait: 0 })).fate).toBe(230)
    }))

  it.effect("calls for many keys and two shared members take a bounded number of decisions each", () =>
    Effect.gen(function*() {
      const decisionsPerCall = Effect.fnUntraced(function*(count: number) {
        const base = yield* roughClock
        let readings = 0
        const clock = { ...base, monotonicTimeNanosUnsafe: () => (readings++, base.monotonicTimeNanosUnsafe()) }
        const [users, pool, quota] = yield* Effect.all([
          Keyed.make<number>(one),
          Limiter.make({ concurrency: 10 }),
          Limiter.make({ rate: "100/s" })
        ])
          .pipe(Effect.provideService(Clock.Clock, clock))
        for (let user = 0; user < count; user++) {
          yield* call(Limiter.all([Keyed.get(users, user), pool, quota]), { takes: 1 + user * 617 % 180 })
        }
        yield* TestClock.adjust("1 hour")
        expect((yield* Limiter.stats(pool)).totals.finished).toBe(count)
        return readings / count
      })
      expect(yield* decisionsPerCall(1600)).toBeLessThan(1.3 * (yield* decisionsPerCall(400)))
    }))
})

describe("shared work runs for nobody in particular", () => {
  it.effect("a memo sees none of its first caller's services", () =>
    Effect.gen(function*() {
      const User = Context.Reference("User", { defaultValue: () => "nobody" })
      const whoAmI = yield* Memo.make(() => Effect.map(User, (name) => name))
      expect(yield* Effect.provideService(whoAmI(), User, "ada")).toBe("nobody")
    }))

  it("one caller's abort fails no other, and callers who share a signal share the failure", async () => {
    let runs = 0
    const search = P.memoize(
      (query: string, { signal }: { signal: AbortSignal }) => (runs++, setTimeout(5, query, { signal })),
      { key: (query) => query }
    )
    const controller = new AbortController()
    const results = [controller, controller, new AbortController(), new AbortController()].map(({ signal }) =>
      search("q", { signal }).catch((error) => error.name)
    )
    controller.abort()
    expect([await Promise.all(results), runs]).toEqual([["AbortError", "AbortError", "q", "q"], 2])
  })
})

it("an update from inside classify stays", async () => {
  const limiter: P.Limiter = P.createLimiter({
    concurrency: Adaptive.aimd({ classify: () => void limiter.update(one) })
  })
  await limiter.run(() => {})
  expect(limiter.stats().concurrency).toBe(1)
})

describe("a promise is never taken for a value", () => {
  const soon = <A>(value: A) => Promise.resolve(value) as never
  const broken = () => Promise.reject(new Error("nobody can catch this")) as never
  const waiting = () => {
    const limiter = P.createLimiter({ paused: true })
    void limiter.run(() => {})
    return limiter
  }

  it.each<[string, () => unknown]>([
    ["options", () => P.createLimiter(soon(one))],
    ["options", () => P.createLimiter().update(broken())],
    ["options", () => P.createLimiter().wrap(() => {}, broken)()],
    ["options", () => P.createLimiter().map([1], () => {}, { perItem: broken })],
    ["options", () => P.debounce(() => {}, { wait: 1 }).update(soon({}))],
    ["perKey()", () => P.createKeyed(broken).get("a").run(() => {})],
    ["perKey", () => P.createKeyed({ perKey: soon({}) })],
    ["settle", () => P.createLimiter().run(() => {}, { settle: broken })],
    ["until()", () => P.createLimiter().map([1], () => {}, { until: broken })],
    ["which()", () => waiting().clear(broken)],
    ["cost", () => P.batch(() => {}, { wait: 0, cost: broken })(1)],
    ["which()", () => ((queue) => (queue.add(1), queue.clear(broken)))(P.createWorkQueue(() => {}, { paused: true }))]
  ])("%s is refused by name: %#", async (option, act) => {
    await expect(async () => act()).rejects.toThrow(`Invalid ${option}: got a promise`)
  })

  it("nor is an effect", async () => {
    const keyed = P.createKeyed(() => Effect.succeed(one) as never)
    await expect(keyed.get("a").run(() => {})).rejects.toThrow("Invalid perKey(): got an effect")
  })

  it("an async while is awaited, in both APIs", async () => {
    let attempts = 0
    const retry = { delay: 0, while: (_: unknown, attempt: number) => soon(attempt < 2) }
    await P.createLimiter().run(() => Promise.reject(++attempts), { retry }).catch(() => {})
    await Effect.runPromiseExit(Effect.retry(Effect.failSync(() => ++attempts), Limiter.retrySchedule(retry)))
    expect(attempts).toBe(4)
  })

  it("a batch's rejected results need no caller", async () => {
    const load = P.batch(async (ids: Array<number>) => (await 0, ids.map(broken)), { wait: 0, maxSize: 1 })
    const caller = load(1)
    load.abort()
    await expect(caller).rejects.toMatchObject({ name: "AbortError" })
    await load.close()
  })
})

describe("timers ring during endless instant work", () => {
  const makers = {
    createLimiter: () => P.createLimiter({ concurrency: 4 }),
    runSync: () =>
      P.fromEffect(
        Effect.runSync(Effect.provideService(Limiter.make({ concurrency: 4 }), Scope.Scope, Scope.makeUnsafe()))
      )
  }
  const works: Record<string, (limiter: P.Limiter, more: () => boolean) => Promise<unknown>> = {
    map: (limiter, more) =>
      limiter.map(
        (function*() {
          while (more()) yield 1
        })(),
        (n) => n,
        { discard: true }
      ),
    callers: (limiter, more) =>
      Promise.all(
        times(9, 0).map(async () => {
          while (more()) await limiter.run(() => {})
        })
      ),
    producer: async (limiter, more) => {
      const queue = P.createWorkQueue(async () => void await 0, { limiter, concurrency: 1, queue: { capacity: 2 } })
      while (more()) await queue.put(1)
    }
  }

  it.each(Object.keys(makers).flatMap((maker) => Object.keys(works).map((work) => [maker, work])))(
    "%s, %s",
    async (maker, work) => {
      const signal = AbortSignal.timeout(1)
      let left = 300_000
      await works[work](makers[maker as keyof typeof makers](), () => !signal.aborted && left-- > 0)
      expect(signal.aborted).toBe(true)
    }
  )
})

describe("every caller is answered, and nothing is left", () => {
  const retry = { times: 1, delay: 10, jitter: false }
  const timedOut = expect.objectContaining({ name: "TimeoutError" })

  it.each<P.LimiterOptions>([one, { concurrency: 2 }, { rate: { limit: 2, window: 10, countFrom: "finish" } }])(
    "retries give up on slots that abandoned attempts never free: %j",
    onBench(async (bench, options) => {
      const limiter = bench.limiter(options)
      const hung = times(options === one ? 1 : 2, 0).map(() =>
        limiter.run(() => new Promise(() => {}), { timeout: 100, retry })
      )
      expect(await bench.outcomes(...hung)).toEqual(hung.map(() => failed(610, timedOut)))
      expect(await bench.sleeps()).toBe(0)
    })
  )

  it(
    "a retry still waits for an attempt that is only slow, and for other calls",
    onBench(async (bench) => {
      const [slow, busy] = [bench.limiter(one), bench.limiter({ concurrency: 2 })]
      const task = (first: () => Promise<void>) => () => bench.now() || first()
      void busy.run(() => bench.sleep(5000))
      const results = [
        slow.run(task(() => bench.sleep(400)), { timeout: 100, retry }),
        busy.run(task(() => new Promise(() => {})), { timeout: 100, retry })
      ]
      expect(await bench.outcomes(...results)).toEqual([gave(400), gave(5000)])
    })
  )

  it("permits past 2^53 leave none behind", async () => {
    const limiter = P.createLimiter()
    for (const permit of await Promise.all([2 ** 53, 1, 1].map((permits) => limiter.acquire({ permits })))) {
      permit.release()
    }
    limiter.update({ concurrency: 3 })
    expect(limiter.stats().available).toBe(3)
    await limiter.close()
  })

  it.each(["cancel", "abort"] as const)("%s ends a debounce's burst", (control) => {
    const ran: Array<string> = []
    const save = P.debounce((text: string) => ran.push(text), { wait: "1 hour", leading: true, trailing: false })
    void save("old")
    save[control]()
    void save("new")
    expect(ran).toEqual(["old", "new"])
  })

  it.effect.each([true, false])(
    "a key forgets an adaptive cap after five idle minutes (swept: %s)",
    (swept) =>
      Effect.gen(function*() {
        const keyed = yield* Keyed.make({ concurrency: Adaptive.aimd({ backoff: 0.5 }) })
        const key = Keyed.get(keyed, "a")
        yield* Effect.ignore(Limiter.limit(key)(Effect.fail("busy")))
        yield* TestClock.adjust(299_999)
        expect([yield* Keyed.size(keyed), (yield* Limiter.stats(key)).concurrency]).toEqual([1, 5])
        yield* TestClock.adjust(1)
        if (swept) expect(yield* Keyed.size(keyed)).toBe(0)
        expect((yield* Limiter.stats(key)).concurrency).toBe(10)
      })
  )
})

it("an observer of a long work queue reads a bounded number of items per item", async () => {
  const queue = P.createWorkQueue(async () => {}, { concurrency: 1, paused: true })
  let read = 0
  queue.subscribe(() => read += queue.getState().pending.length)
  for (let i = 0; i < 20_000; i++) queue.add(i)
  queue.resume()
  await queue.drain()
  expect(read).toBeGreaterThan(0)
  expect(read / 20_000).toBeLessThan(100)
})

it(
  "a call that an update refuses does not count against those behind it",
  onBench(async (bench) => {
    const limiter = bench.limiter({ rate: "1/200ms" })
    await limiter.run(() => {})
    const waiting = [limiter.run(bench.now, { maxWait: 600 }), limiter.run(bench.now, { maxWait: 300, priority: 1 })]
    limiter.update({ rate: "1/400ms" })
    expect(await bench.outcomes(...waiting)).toEqual([gave(400), failed(0, "WaitExceeded")])
  })
)

it(
  "a limiter is not idle while a call whose maxWait ran out is to be retried",
  onBench(async (bench) => {
    const limiter = bench.limiter({ paused: true, maxWait: 20 })
    void bench.sleep(40).then(() => limiter.resume())
    const [ran, idle] = await bench.outcomes(
      limiter.run(bench.now, { retry: { times: 5, delay: 50 } }),
      limiter.idle().then(bench.now)
    )
    expect(ran).toHaveProperty("value")
    expect(idle).toEqual(ran)
  })
)

it("an async memo key that rejects fails only its call", async () => {
  const remembered = P.memoize(() => 1, { key: () => Promise.reject(new Error("no session")) })
  await expect(remembered()).rejects.toThrow("an instance of Promise")
})
