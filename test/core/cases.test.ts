/** Cases with known answers, each for a fault that other limiters have had. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { FixedWindow, Limiter, Semaphore, SlidingWindow, TokenBucket } from "../../src/index.js"
import { call, calls, fates, fatesAfter, remaining, rounded, times } from "../support/probes.js"

const spaced = (limit: number, window: number) => Limiter.make({ rate: { algorithm: "spaced", limit, window } })

describe("windows", () => {
  it.effect("a sliding window frees each slot one window after its own start", () =>
    Effect.gen(function*() {
      const limiter = yield* SlidingWindow.make({ limit: 10, window: 1000 })
      const first = yield* calls(limiter, 11)
      yield* TestClock.adjust(1050)
      const second = yield* calls(limiter, 11)
      expect(yield* fatesAfter(5000, first, second)).toEqual([...times(10, 0), 1000, ...times(9, 1050), 2000, 2050])
    }))

  it.effect("a sliding window has no edge at which twice the limit passes", () =>
    Effect.gen(function*() {
      const limiter = yield* SlidingWindow.make({ limit: 5, window: 60_000 })
      yield* TestClock.adjust(59_999)
      expect(yield* fatesAfter(120_000, yield* calls(limiter, 10))).toEqual([...times(5, 59_999), ...times(5, 119_999)])
    }))

  it.effect("countFrom finish keeps a call counted until one window after it ends", () =>
    Effect.gen(function*() {
      const limiter = yield* SlidingWindow.make({ limit: 2, window: 1000, countFrom: "finish" })
      const probes = yield* calls(limiter, [{ takes: 5000 }, { takes: 300 }, { takes: 9000 }, {}])
      expect(yield* fatesAfter(20_000, probes)).toEqual([0, 0, 1300, 6000])
    }))

  it.effect.each([[false, 1700], [true, 1000]] as const)(
    "a fixed window ends (align %j)",
    ([align, end]) =>
      Effect.gen(function*() {
        const limiter = yield* FixedWindow.make({ limit: 2, window: 1000, align })
        yield* TestClock.adjust(700)
        expect(yield* fatesAfter(5000, yield* calls(limiter, 5))).toEqual([700, 700, end, end, end + 1000])
      })
  )

  it.effect("a refund stays in its own window", () =>
    Effect.gen(function*() {
      const limiter = yield* FixedWindow.make({ limit: 1000, window: "1 minute", align: true })
      yield* TestClock.adjust(59_000)
      const first = yield* Limiter.acquire(limiter, { cost: 800 })
      yield* TestClock.adjust(2000)
      yield* Limiter.acquire(limiter, { cost: 900 })
      yield* first.settle(0)
      expect(yield* remaining(limiter)).toEqual([100])
    }))
})

describe("buckets and spacing", () => {
  it.effect("a stepped bucket refills in steps", () =>
    Effect.gen(function*() {
      const limiter = yield* TokenBucket.make({ capacity: 100, refill: 20, interval: 1000, stepped: true })
      expect(yield* fatesAfter(5000, yield* calls(limiter, 150)))
        .toEqual([...times(100, 0), ...times(20, 1000), ...times(20, 2000), ...times(10, 3000)])
    }))

  it.effect("spacing is even", () =>
    Effect.gen(function*() {
      expect(yield* fatesAfter(5000, yield* calls(yield* spaced(5, 1000), 15))).toEqual(
        times(15, 200).map((gap, i) => gap * i)
      )
    }))

  it.effect.each([{ algorithm: "spaced" }, { algorithm: "token-bucket", burst: 1 }] as const)(
    "sevenths of a second do not add up to drift: $algorithm",
    (kind) =>
      Effect.gen(function*() {
        const probes = yield* calls(yield* Limiter.make({ rate: { ...kind, limit: 7, window: 1000 } }), 701)
        yield* TestClock.adjust(100_000)
        probes.forEach(({ fate }, i) => expect(fate).toBeCloseTo(rounded(i * 1000 / 7), 2))
      })
  )

  it.effect("a limit below 1 means one call per stretched window", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "0.5/second" })
      expect(yield* fatesAfter(9000, yield* calls(limiter, 3))).toEqual([0, 2000, 4000])
    }))
})

describe("refusals", () => {
  it.effect("a call that cannot start within maxWait fails at once", () =>
    Effect.gen(function*() {
      const probes = yield* calls(yield* SlidingWindow.make({ limit: 4, window: 60_000, maxWait: 2000 }), 5)
      expect(fates(probes)).toEqual([0, 0, 0, 0, "WaitExceeded@0"])
      expect(probes[4].error!.reason).toMatchObject({ maxWait: 2000, retryAfter: 60_000 })
    }))

  it.effect("retryAfter counts the part of a token already earned", () =>
    Effect.gen(function*() {
      const limiter = yield* TokenBucket.make({ capacity: 5, refill: 1, interval: 60_000 })
      yield* calls(limiter, 5)
      yield* TestClock.adjust(59_000)
      expect((yield* call(limiter, { maxWait: 0 })).error!.retryAfter).toBe(1000)
      yield* TestClock.adjust(1000)
      expect((yield* call(limiter, { maxWait: 0 })).fate).toBe(60_000)
    }))

  it.effect.each(["token-bucket", "sliding-window", "fixed-window"] as const)(
    "not yet differs from never, and neither spends: %s",
    (algorithm) =>
      Effect.gen(function*() {
        const limiter = yield* Limiter.make({ rate: { algorithm, limit: 10, window: 1000 }, maxWait: 0 })
        const probes = yield* calls(limiter, [{ cost: 8 }, { cost: 5 }, { cost: 1_000_000 }, { cost: 2 }])
        expect(fates(probes)).toEqual([0, "WaitExceeded@0", "CostTooLarge@0", 0])
        expect(probes[2].error!.reason).toMatchObject({ option: "cost", requested: 1_000_000, maximum: 10 })
      })
  )

  it.effect.each([{ rate: ["10/s", "100/min"], left: [0, 90] }, { rate: ["100/min", "10/s"], left: [90, 0] }])(
    "a call refused by one rate spends nothing of another: $rate",
    ({ left, rate }) =>
      Effect.gen(function*() {
        const limiter = yield* Limiter.make({ rate })
        expect(fates(yield* calls(limiter, 100, { maxWait: 0 })))
          .toEqual([...times(10, 0), ...times(90, "WaitExceeded@0")])
        expect(yield* remaining(limiter)).toEqual(left)
      })
  )

  it.effect("clear fails the waiters and lets the running call finish", () =>
    Effect.gen(function*() {
      const limiter = yield* Semaphore.make({ permits: 1 })
      const probes = yield* calls(limiter, 4, { takes: 100 })
      expect(yield* Limiter.clear(limiter)).toBe(3)
      expect(yield* fatesAfter(100, probes)).toEqual([0, ...times(3, "Cleared@0")])
      expect(probes[0].finished).toBe(true)
    }))
})

describe("order", () => {
  it.effect("light calls do not overtake a heavy one", () =>
    Effect.gen(function*() {
      const limiter = yield* TokenBucket.make({ capacity: 10, refill: 10, interval: 1000 })
      const [, heavy] = yield* calls(limiter, 2, { cost: 10 })
      const light = yield* Effect.replicateEffect(Effect.andThen(TestClock.adjust(100), call(limiter)), 9)
      expect(yield* fatesAfter(5000, heavy, light)).toEqual(times(10, 1000).map((start, i) => start + 100 * i))
    }))

  it.effect("calls of one permit do not overtake a call of several", () =>
    Effect.gen(function*() {
      const probes = yield* calls(yield* Semaphore.make({ permits: 3 }), [{}, { permits: 3 }, {}], { takes: 100 })
      expect(yield* fatesAfter(1000, probes)).toEqual([0, 100, 200])
    }))

  it.effect("an urgent call takes the very next slot", () =>
    Effect.gen(function*() {
      const limiter = yield* spaced(1, 100)
      const queued = yield* calls(limiter, 100)
      yield* TestClock.adjust(250)
      const urgent = yield* call(limiter, { priority: 1 })
      expect(yield* fatesAfter(1000, urgent, queued.slice(0, 5))).toEqual([300, 0, 100, 200, 400, 500])
    }))
})
