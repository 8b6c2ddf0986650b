import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Fiber } from "effect"
import { TestClock } from "effect/testing"
import { Limiter } from "../../src/index.js"
import { call, calls, fates, fatesAfter, pendingSleeps, remaining, times } from "../support/probes.js"

describe("stats", () => {
  it.effect("tells the counts, each rate's remainder and next opening, and totals", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 5, rate: ["3/s", "100/min"] })
      yield* Effect.ignore(Limiter.limit(limiter)(Effect.fail("down")))
      yield* TestClock.adjust(100)
      const probes = yield* calls(limiter, [{}, { permits: 2, takes: 900 }, {}, {}, { maxWait: 0 }])
      yield* probes[2].interrupt
      yield* TestClock.adjust(300)
      const common = { algorithm: "sliding-window", unit: undefined }
      expect(yield* Limiter.stats(limiter)).toEqual({
        running: 1,
        waiting: 1,
        concurrency: 5,
        available: 3,
        paused: false,
        closed: false,
        heldFor: 0,
        rates: [
          { ...common, limit: 3, window: 1000, remaining: 0, nextIn: 600, resetIn: 700 },
          { ...common, limit: 100, window: 60_000, remaining: 97, nextIn: 0, resetIn: 59_700 }
        ],
        totals: { started: 3, finished: 2, failed: 1, refused: 1, cancelled: 1 }
      })
    }))

  it.effect("does not open a fixed window", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: { algorithm: "fixed-window", limit: 1, window: 1000 } })
      yield* Limiter.stats(limiter)
      yield* TestClock.adjust(600)
      expect(yield* fatesAfter(2000, yield* calls(limiter, 2))).toEqual([600, 1600])
    }))
})

describe("update", () => {
  it.effect.each(([
    ["a higher cap starts waiters at once", { concurrency: 1 }, { concurrency: 3 }, [0, 50, 50, 100]],
    ["a lower cap lets running calls finish", { concurrency: 2 }, { concurrency: 1 }, [0, 0, 100, 200]],
    ["undefined removes a limit", { concurrency: 1 }, { concurrency: undefined }, [0, 50, 50, 50]],
    ["what is left out stays", { concurrency: 1, rate: "1/s" }, { rate: [] }, [0, 100, 200, 300]],
    ["a higher rate keeps what was spent", { rate: "2/s" }, { rate: "3/s" }, [0, 0, 50, 1000]],
    ["a lower rate keeps what was spent", { rate: "2/s" }, { rate: "1/s" }, [0, 0, 1000, 2000]],
    ["the same rate gives no new allowance", { rate: "2/s" }, { rate: "2/s" }, [0, 0, 1000, 1000]],
    ["a shorter window moves the timer", { rate: "2/min" }, { rate: "2/s" }, [0, 0, 1000, 1000]],
    ["rates are told apart by window", { rate: ["2/s", "3/5s"] }, { rate: ["3/5s", "2/s"] }, [0, 0, 1000, 5000]],
    ["a new order applies to waiters", { concurrency: 1 }, { queue: { order: "lifo" } }, [0, 300, 200, 100]],
    ["a new maxWait counts from arrival", { concurrency: 1 }, { maxWait: 210 }, [0, 100, 200, "WaitExceeded@210"]],
    ["paused can be changed", { paused: true }, { paused: false }, [50, 50, 50, 50]]
  ] satisfies Array<[string, Limiter.Options, Limiter.UpdateOptions, Array<number | string>]>).map((
    [name, before, changes, expected]
  ) => ({ name, before, changes, expected })))(
    "$name",
    ({ before, changes, expected }) =>
      Effect.gen(function*() {
        const limiter = yield* Limiter.make(before)
        const probes = yield* calls(limiter, 4, { takes: 100 })
        yield* TestClock.adjust(50)
        yield* Limiter.update(limiter, changes)
        expect(yield* fatesAfter(10_000, probes)).toEqual(expected)
      })
  )

  it.effect("fails waiters that can no longer fit, and those behind move up", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 4, rate: "10/s" })
      const probes = yield* calls(limiter, [{ takes: 100 }, { permits: 4 }, { cost: 10 }, {}])
      yield* Limiter.update(limiter, { concurrency: 3, rate: "5/s" })
      expect(fates(probes)).toEqual([0, "CostTooLarge@0", "CostTooLarge@0", 0])
    }))

  it.effect("does not end a pause", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 1 })
      yield* Limiter.pause(limiter)
      yield* Limiter.update(limiter, { concurrency: 2 })
      expect(yield* fatesAfter(100, yield* call(limiter))).toEqual(["waiting"])
    }))

  it.effect("with one bad option changes nothing", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 1 })
      expect((yield* Effect.flip(Limiter.update(limiter, { concurrency: 5, rate: "fast" }))).option).toBe("rate")
      expect((yield* Limiter.stats(limiter)).concurrency).toBe(1)
    }))

  const counting = ["sliding-window", "token-bucket", "fixed-window"] as const

  it.effect.each(counting.flatMap((from) => counting.map((to) => ({ from, to }))))(
    "keeps what was spent from $from to $to",
    ({ from, to }) =>
      Effect.gen(function*() {
        const limiter = yield* Limiter.make({ rate: { algorithm: from, limit: 10, window: 1000 } })
        yield* calls(limiter, 7)
        yield* Limiter.update(limiter, { rate: { algorithm: to, limit: 12, window: 1000 } })
        expect(yield* remaining(limiter)).toEqual([5])
      })
  )

  it.effect.each(counting)("down and up again gives no new allowance: %s", (algorithm) =>
    Effect.gen(function*() {
      const rate = (limit: number) => ({ rate: { algorithm, limit, window: 60_000 } })
      const limiter = yield* Limiter.make(rate(10))
      yield* calls(limiter, 10)
      for (const limit of [2, 10]) yield* Limiter.update(limiter, rate(limit))
      expect(yield* remaining(limiter)).toEqual([0])
    }))

  it.effect("to another algorithm still counts a running call from its finish", () =>
    Effect.gen(function*() {
      const rate = { limit: 1, window: 1000, countFrom: "finish" } as const
      const limiter = yield* Limiter.make({ rate })
      yield* call(limiter, { takes: 5000 })
      yield* Limiter.update(limiter, { rate: { ...rate, algorithm: "spaced" } })
      yield* TestClock.adjust(5000)
      expect(yield* fatesAfter(9000, yield* call(limiter))).toEqual([6000])
    }))
})

describe("pause, holdFor and reset", () => {
  it.effect("a pause keeps no timer, earns no burst, and lets deadlines pass", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "1/s" })
      const probes = yield* calls(limiter, [{ takes: 100 }, { maxWait: 1500 }, {}, {}])
      yield* Effect.replicateEffect(Limiter.pause(limiter), 2)
      yield* TestClock.adjust(5000)
      expect([probes[0].finished, yield* pendingSleeps]).toEqual([true, 0])
      yield* Limiter.resume(limiter)
      expect(yield* fatesAfter(5000, probes)).toEqual([0, "WaitExceeded@1500", 5000, 6000])
    }))

  it.effect("the longest hold stays, and resume does not end it", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make()
      for (const duration of [100, "2s", "1 second", 0]) yield* Limiter.holdFor(limiter, duration)
      yield* Limiter.resume(limiter)
      expect([(yield* Limiter.stats(limiter)).heldFor, yield* pendingSleeps]).toEqual([2000, 0])
      expect(yield* fatesAfter(5000, yield* call(limiter))).toEqual([2000])
    }))

  it.effect("a hold refuses at once the calls that cannot outwait it", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "1/s" })
      const probes = yield* calls(limiter, [{}, { maxWait: 2000 }, { maxWait: 3000 }])
      yield* Limiter.holdFor(limiter, 3000)
      expect(yield* fatesAfter(5000, probes)).toEqual([0, "WaitExceeded@0", 3000])
      expect(probes[1].error!.retryAfter).toBe(3000)
    }))

  it.effect.each([-1, NaN, Infinity, "soon", undefined])("holdFor refuses %s", (duration) =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make()
      expect((yield* Effect.flip(Limiter.holdFor(limiter, duration as never))).option).toBe("duration")
      expect((yield* call(limiter)).fate).toBe(0)
    }))

  it.effect("reset forgets rates and holds, but not running calls", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 3, rate: "2/min" })
      const probes = yield* calls(limiter, 5, { takes: 100 })
      yield* Limiter.holdFor(limiter, "1h")
      yield* Limiter.reset(limiter)
      expect(yield* fatesAfter(60_000, probes)).toEqual([0, 0, 0, 100, 60_000])
    }))
})

describe("awaitIdle", () => {
  const idleAt = (limiter: Limiter.Limiter) =>
    Effect.forkChild(Effect.andThen(Limiter.awaitIdle(limiter), Clock.currentTimeMillis), { startImmediately: true })

  it.effect("returns at once, or when the last call has ended and none waits", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "1/s" })
      yield* Limiter.awaitIdle(limiter)
      yield* calls(limiter, 3, { takes: 100 })
      const [givenUp, ...watchers] = yield* Effect.replicateEffect(idleAt(limiter), 3)
      yield* Fiber.interrupt(givenUp)
      yield* TestClock.adjust(5000)
      expect(yield* Fiber.joinAll(watchers)).toEqual(times(2, 2100))
    }))

  it.effect.each(["cleared", "interrupted", "expired"])(
    "returns when the last waiter is %s",
    (how) =>
      Effect.gen(function*() {
        const limiter = yield* Limiter.make({ paused: true })
        const probe = yield* call(limiter, { maxWait: how === "expired" ? 100 : 5000 })
        const watcher = yield* idleAt(limiter)
        yield* TestClock.adjust(100)
        if (how === "cleared") yield* Limiter.clear(limiter)
        if (how === "interrupted") yield* probe.interrupt
        expect([yield* Fiber.join(watcher), yield* pendingSleeps]).toEqual([100, 0])
      })
  )
})
