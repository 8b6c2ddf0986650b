import { describe, expect, it } from "vitest"
import { createLimiter, InvalidOptions, LimiterError, type TaskContext } from "../../src/promise/index.js"
import { times } from "../support/probes.js"
import { failed, gave, onBench } from "../support/promises.js"

describe("run", () => {
  it(
    "obeys a cap and a rate, and tells the task how long it waited",
    onBench(async (bench) => {
      const limiter = bench.limiter({ concurrency: 2, rate: "3/s" })
      const task = ({ waited }: TaskContext) => bench.sleep(100).then(() => waited)
      expect(await bench.outcomes(...times(5, task).map((task) => limiter.run(task))))
        .toEqual([gave(100, 0), gave(100, 0), gave(200, 100), gave(1100, 1000), gave(1100, 1000)])
      expect(await bench.sleeps()).toBe(0)
    })
  )

  it("starts a task that fits within the call", async () => {
    const limiter = createLimiter({ concurrency: 1 })
    const started: Array<number> = []
    const done = [1, 2].map((id) => limiter.run(() => started.push(id)))
    expect(started).toEqual([1])
    expect(await Promise.all(done)).toEqual([1, 2])
  })

  it("takes plain values and thenables", async () => {
    const limiter = createLimiter({ concurrency: 1 })
    for (const value of [0, "", false, null, undefined]) expect(await limiter.run(() => value)).toBe(value)
    expect(await limiter.run(() => ({ then: (resolve: (value: number) => void) => resolve(7) }))).toBe(7)
  })

  it.each([undefined, { timeout: "1h" }, { retry: { times: 1, delay: 0 } }])(
    "rejects with the task's own value, thrown or rejected, and frees the slot: %j",
    async (options) => {
      const limiter = createLimiter({ concurrency: 1 })
      for (const reason of [new TypeError("mine"), "text", 0, null, undefined, { then: () => {} }]) {
        const throwing = () => {
          throw reason
        }
        const results = await Promise.allSettled(
          [throwing, () => Promise.reject(reason)].map((task) => limiter.run(task, options))
        )
        for (const result of results) expect(result.status === "rejected" && result.reason).toBe(reason)
      }
      expect(limiter.stats().available).toBe(1)
    }
  )

  it(
    "rejects a refused call with a LimiterError, which is an Error",
    onBench(async ({ limiter: make, now }) => {
      const limiter = make({ rate: "1/s", maxWait: 0 })
      await limiter.run(now)
      const error = await limiter.run(now).catch((error) => error)
      expect([error instanceof LimiterError, error instanceof Error]).toEqual([true, true])
      expect([error.name, error.reason._tag, error.retryAfter]).toEqual(["LimiterError", "WaitExceeded", 1000])
      expect(error.message).toContain("1000 ms")
    })
  )

  it.each<Array<unknown>>([
    ["task", Promise.resolve(), undefined],
    ["options", Date.now, 5],
    ...[
      ...[{ cost: -1 }, { signal: new AbortController() }, { timeout: 0 }, { timeout: "soon" }, { retry: -1 }],
      ...[{ retry: true }, { retry: null }, { settle: 5 }, { releaseOnAbort: "yes" }, { retries: 3 }]
    ].map((options) => [Object.keys(options)[0], Date.now, options])
  ])("rejects a bad %s, and never throws", async (option, task, options) => {
    const limiter = createLimiter()
    await expect(limiter.run(task as never, options as never)).rejects.toMatchObject({
      reason: { _tag: "InvalidCall", option }
    })
    expect(limiter.stats().totals.started).toBe(0)
  })

  it(
    "lets a task call its own limiter",
    onBench(async ({ limiter: make, now, outcomes }) => {
      const limiter = make({ rate: "1/s" })
      expect(await outcomes(limiter.run(() => limiter.run(() => limiter.run(now))), limiter.run(now)))
        .toEqual([gave(3000), gave(2000)])
    })
  )

  it("drains a long queue of tasks that throw at once without deep recursion", async () => {
    const limiter = createLimiter({ paused: true })
    const results = Promise.allSettled(times(50_000, "").map((text) => limiter.run(() => JSON.parse(text || "0").x.y)))
    limiter.resume()
    expect((await results).every((result) => result.status === "rejected" && result.reason instanceof TypeError)).toBe(
      true
    )
  })

  it(
    "settles by a function of the result, or from inside the task",
    onBench(async ({ limiter: make }) => {
      const limiter = make({ rate: { limit: 1000, window: "1 minute", unit: "tokens" } })
      const cost = { tokens: 400 }
      expect(await limiter.run(async () => 50, { cost, settle: (tokens) => ({ tokens }) })).toBe(50)
      await limiter.run(({ settle }) => settle({ tokens: 10 }), { cost })
      await expect(limiter.run(() => NaN, { cost, settle: (tokens) => ({ tokens }) })).rejects.toThrow("settle.tokens")
      expect(limiter.stats()).toMatchObject({ running: 0, rates: [{ remaining: 540 }] })
    })
  )
})

describe("wrap", () => {
  it(
    "keeps arguments and this, also after a wait",
    onBench(async ({ limiter, outcomes }) => {
      const account = {
        balance: 10,
        add: limiter({ rate: "1/s" }).wrap(function(this: { balance: number }, ...amounts: Array<number>) {
          return amounts.reduce((sum, amount) => sum + amount, this.balance)
        })
      }
      expect(await outcomes(account.add(), account.add(1, 2))).toEqual([gave(0, 10), gave(1000, 13)])
    })
  )

  it(
    "takes options from the arguments, and rejects when that fails",
    onBench(async ({ limiter, now, outcomes }) => {
      const send = limiter({ rate: "5/s" }).wrap((_text: string) => now(), (text) => ({ cost: text.length }))
      expect(await outcomes(send("four"), send("two"), send("too long"), send(null as never)))
        .toEqual([gave(0), gave(1000), failed(0, "CostTooLarge"), failed(0, expect.any(TypeError))])
    })
  )

  it("throws at once for a bad function or bad fixed options", () => {
    expect(() => createLimiter().wrap(undefined as never)).toThrow(InvalidOptions)
    expect(() => createLimiter().wrap(Date.now, { cost: -1 })).toThrow("cost")
  })
})

describe("acquire", () => {
  it(
    "holds a slot until the first release",
    onBench(async ({ advance, limiter: make }) => {
      const limiter = make({ concurrency: 1 })
      const { release } = await limiter.acquire()
      const [second] = [limiter.acquire(), limiter.acquire()]
      await advance(300)
      release()
      release()
      expect((await second).waited).toBe(300)
      expect(limiter.stats()).toMatchObject({ running: 1, waiting: 1 })
    })
  )

  it("works with using", async () => {
    const limiter = createLimiter({ concurrency: 1 })
    {
      using permit = await limiter.acquire()
      expect([permit.limiter === limiter, limiter.stats().available]).toEqual([true, 0])
    }
    expect(limiter.stats().available).toBe(1)
  })

  it("is withdrawn by its signal while it waits, and only told once it holds", async () => {
    const [limiter, controller] = [createLimiter({ concurrency: 1 }), new AbortController()]
    const held = await limiter.acquire({ signal: controller.signal })
    const waiting = limiter.acquire({ signal: controller.signal })
    controller.abort("stop")
    await expect(waiting).rejects.toBe("stop")
    expect(held.signal.reason).toBe("stop")
    expect(limiter.stats()).toMatchObject({ running: 1, waiting: 0 })
    held.release()
    expect(limiter.stats().running).toBe(0)
  })

  it("rejects options that only run has", () =>
    expect(createLimiter().acquire({ timeout: 5 } as never)).rejects.toMatchObject({ reason: { option: "timeout" } }))
})

it.each([{ concurrency: 0 }, { rate: "1,5/s" }, { interval: 1000 }, { clock: Date }, 5])(
  "createLimiter throws InvalidOptions for %j",
  (options) => expect(() => createLimiter(options as never)).toThrow(InvalidOptions)
)
