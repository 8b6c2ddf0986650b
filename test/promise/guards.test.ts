/** Signals, timeouts and retries. */
import { getEventListeners } from "node:events"
import { describe, expect, it } from "vitest"
import { all, createLimiter, type TaskContext } from "../../src/promise/index.js"
import { times } from "../support/probes.js"
import { type Bench, failed, gave, later, onBench } from "../support/promises.js"

const listeners = (signal: AbortSignal) => getEventListeners(signal, "abort").length
const timedOut = expect.objectContaining({ name: "TimeoutError" })

const abortAt = ({ sleep }: Bench, millis: number): AbortSignal => {
  const controller = new AbortController()
  void sleep(millis).then(() => controller.abort("stop"))
  return controller.signal
}

describe("signal", () => {
  it.each([{}, { retry: 3 }])("that has fired starts and spends nothing: %j", async (options) => {
    const limiter = createLimiter({ rate: "1/min" })
    await expect(limiter.run(Date.now, { ...options, signal: AbortSignal.abort("late") })).rejects.toBe("late")
    expect(limiter.stats()).toMatchObject({ rates: [{ remaining: 1 }], totals: { started: 0 } })
  })

  it(
    "withdraws a waiting call, and those behind move up at once",
    onBench(async (bench) => {
      const limiter = bench.limiter({ rate: "10/s" })
      const options = [{ cost: 5 }, { cost: 10, signal: abortAt(bench, 100) }, {}]
      expect(await bench.outcomes(...options.map((each) => limiter.run(bench.now, each))))
        .toEqual([gave(0), failed(100, "stop"), gave(100)])
    })
  )

  it("shared by many calls has one listener, and starts none of them as it fires", async () => {
    const [limiter, controller] = [createLimiter({ concurrency: 1 }), new AbortController()]
    const options = { signal: controller.signal, releaseOnAbort: true }
    const results = Promise.allSettled(
      times(1000, options).map((each) => limiter.run(() => new Promise(() => {}), each))
    )
    expect(listeners(controller.signal)).toBe(1)
    controller.abort("stop")
    expect(await results).toEqual(times(1000, { status: "rejected", reason: "stop" }))
    expect([listeners(controller.signal), limiter.stats().totals.started]).toEqual([0, 1])
  })

  it(
    "loses its listener however a call ends",
    onBench(async ({ limiter: make, now, outcomes }) => {
      const limiter = make({ concurrency: 1 })
      const { signal } = new AbortController()
      const ends = [
        limiter.acquire({ signal }).then((permit) => permit.release()),
        limiter.run(now, { signal }),
        limiter.run(() => Promise.reject("down"), { signal, retry: 2 }),
        limiter.run(now, { signal, maxWait: 0 }),
        limiter.run(now, { signal, permits: 2 }),
        limiter.run(now, { signal, meta: "stale" }),
        limiter.run(() => new Promise(() => {}), { signal, timeout: 10, releaseOnAbort: true })
      ]
      limiter.clear(({ meta }) => meta === "stale")
      expect(await outcomes(...ends)).not.toContain("pending")
      expect(listeners(signal)).toBe(0)
    })
  )

  it("does not start a call in a slot that an earlier listener frees", async () => {
    const [limiter, controller] = [createLimiter({ concurrency: 1 }), new AbortController()]
    controller.signal.addEventListener("abort", (await limiter.acquire()).release)
    const result = limiter.run(() => expect.unreachable(), { signal: controller.signal })
    controller.abort("stop")
    await expect(result).rejects.toBe("stop")
    await limiter.idle()
  })

  it("may be fired by the task itself", async () => {
    const [limiter, controller] = [createLimiter({ concurrency: 1 }), new AbortController()]
    await expect(limiter.run(() => controller.abort("stop"), { signal: controller.signal })).rejects.toBe("stop")
    expect(await limiter.run(() => "next")).toBe("next")
  })
})

describe.each([
  { name: "an abort", options: (bench: Bench) => ({ signal: abortAt(bench, 100) }), error: "stop" },
  { name: "a timeout", options: () => ({ timeout: 100 }), error: timedOut }
])("$name during the run", ({ error, options }) => {
  it.each([[false, 500], [true, 100]])(
    "answers at once, fires the task's signal, and with releaseOnAbort %s frees the slot at %i",
    onBench(async (bench, releaseOnAbort, freedAt) => {
      const limiter = bench.limiter({ concurrency: 1 })
      let reason: unknown
      const stubborn = async (context: TaskContext) => {
        await bench.sleep(500)
        reason = context.signal.reason
        throw new Error("nobody listens any more")
      }
      const first = limiter.run(stubborn, { ...options(bench), releaseOnAbort })
      expect(await bench.outcomes(first, limiter.run(() => bench.sleep(1000).then(bench.now)), limiter.run(bench.now)))
        .toEqual([failed(100, error), gave(freedAt + 1000), gave(freedAt + 1000)])
      expect(reason).toEqual(error)
      expect(limiter.stats()).toMatchObject({ running: 0, available: 1 })
    })
  )

  it(
    "frees the slot at once when the task heeds its signal",
    onBench(async (bench) => {
      const limiter = bench.limiter({ concurrency: 1 })
      const heeding = ({ signal }: TaskContext) => new Promise((resolve) => signal.addEventListener("abort", resolve))
      expect(await bench.outcomes(limiter.run(heeding, options(bench)), limiter.run(bench.now)))
        .toEqual([failed(100, error), gave(100)])
    })
  )
})

it(
  "a timeout covers the run alone, and leaves no timer",
  onBench(async ({ advance, limiter: make, sleep, sleeps }) => {
    const limiter = make({ rate: "1/s" })
    const results = [1, 2].map(() => limiter.run(({ signal }) => sleep(90).then(() => signal), { timeout: 100 }))
    await advance(1090)
    expect(await sleeps()).toBe(0)
    expect((await Promise.all(results)).map(({ aborted }) => aborted)).toEqual([false, false])
  })
)

describe("retry", () => {
  const steady = { delay: 100, factor: 1, jitter: false }

  const flaky = ({ now }: Bench, failures: number, error: unknown = "down") => {
    const attempts: Array<number> = []
    return { attempts, task: async () => attempts.push(now()) > failures ? "done" : Promise.reject(error) }
  }

  it(
    "a number is the attempts after the first",
    onBench(async (bench) => {
      const [mends, broken] = [flaky(bench, 2), flaky(bench, 99)]
      expect(await bench.outcomes(...[mends, broken].map(({ task }) => bench.limiter().run(task, { retry: 2 }))))
        .toMatchObject([{ value: "done" }, { error: "down" }])
      expect(broken.attempts).toHaveLength(3)
    })
  )

  it(
    "each attempt is charged, and back-off holds no slot but is not idle",
    onBench(async (bench) => {
      const limiter = bench.limiter({ concurrency: 1, rate: "3/s" })
      const { attempts, task } = flaky(bench, 2)
      expect(
        await bench.outcomes(
          limiter.run(task, { retry: steady }),
          limiter.run(bench.now),
          limiter.idle().then(bench.now)
        )
      )
        .toEqual([gave(1000, "done"), gave(0), gave(1000)])
      expect(attempts).toEqual([0, 100, 1000])
    })
  )

  it(
    "honours retryAfter and while",
    onBench(async (bench) => {
      const { attempts, task } = flaky(bench, 9, { retryAfter: 5000 })
      await bench.outcomes(bench.limiter().run(task, { retry: { ...steady, while: (_, attempt) => attempt < 2 } }))
      expect(attempts).toEqual([0, 5000])
    })
  )

  it(
    "gives each attempt its own timeout and signal",
    onBench(async (bench) => {
      let attempt = 0
      const task = ({ signal }: TaskContext) => bench.sleep(attempt++ === 0 ? 500 : 40).then(() => signal.aborted)
      expect(await bench.outcomes(bench.limiter().run(task, { timeout: 50, retry: steady }))).toEqual([
        gave(190, false)
      ])
    })
  )

  it(
    "does not run a task again that succeeded, because its cost could not be settled",
    onBench(async (bench) => {
      const { attempts, task } = flaky(bench, 0)
      const result = bench.limiter({ rate: "9/s" }).run(task, { retry: steady, settle: (text) => JSON.parse(text) })
      expect(await bench.outcomes(result)).toEqual([failed(0, expect.any(SyntaxError))])
      expect(attempts).toEqual([0])
    })
  )

  it.each(["stop", "Cleared", "Closed"])(
    "a back-off ends at once with %s",
    onBench(async (bench, error) => {
      const [limiter, controller] = [bench.limiter(), new AbortController()]
      const { attempts, task } = flaky(bench, 9)
      const result = later(limiter.run(task, { retry: steady, signal: controller.signal }))
      await bench.advance(50)
      if (error === "stop") controller.abort(error)
      else await limiter[error === "Closed" ? "close" : "clear"]()
      expect([await bench.sleeps(), listeners(controller.signal)]).toEqual([0, 0])
      expect(await bench.outcomes(result, limiter.idle().then(bench.now))).toEqual([failed(50, error), gave(50)])
      expect(attempts).toEqual([0])
    })
  )

  it(
    "an abort is not retried",
    onBench(async (bench) => {
      const limiter = bench.limiter()
      expect(await bench.outcomes(limiter.run(() => bench.sleep(500), { retry: steady, signal: abortAt(bench, 50) })))
        .toEqual([failed(50, "stop")])
      expect(limiter.stats().totals.started).toBe(1)
    })
  )

  it(
    "a closed member ends the retries of a call through all",
    onBench(async (bench) => {
      const member = bench.limiter()
      const result = later(all([member, bench.limiter()]).run(flaky(bench, 9).task, { retry: steady }))
      await member.close()
      expect(await bench.outcomes(result)).toMatchObject([{ error: "Closed" }])
    })
  )
})
