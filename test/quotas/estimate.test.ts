import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import * as fc from "fast-check"
import { Keyed, Limiter, Pipeline } from "../../src/index.js"
import { createLimiter } from "../../src/promise/index.js"
import * as Any from "../model/arbitraries.js"
import { call, calls, fatesAfter } from "../support/probes.js"
import { onBench } from "../support/promises.js"
import { forAll } from "../support/seeded.js"

const HOUR = 3_600_000
const cost = fc.constantFrom(undefined, undefined, 0.5, 2, { tokens: 3 })

const scene = fc.record({
  members: fc.array(fc.array(Any.anyRate, { minLength: 1, maxLength: 2 }), { minLength: 1, maxLength: 2 }),
  past: fc.array(fc.tuple(cost, fc.constantFrom(0, 0, 30, 400)), { maxLength: 12 }),
  hold: fc.constantFrom(0, 0, 700),
  count: fc.constantFrom(1, 2, 7, 60, 211),
  cost,
  priority: fc.constantFrom(0, 0, 1)
})

it("is the instant at which the last of that many calls then starts", () =>
  forAll(scene, 150, ({ count, hold, members, past, ...options }) =>
    Effect.gen(function*() {
      const made = yield* Effect.forEach(members, (rate) => Limiter.make({ rate }))
      const limiter = made.length > 1 ? Limiter.all(made) : made[0]
      for (const [cost, pause] of past) yield* Effect.andThen(call(limiter, { cost }), TestClock.adjust(pause))
      yield* Limiter.holdFor(limiter, hold)
      const before = yield* Limiter.stats(limiter)
      const millis = yield* Limiter.estimate(limiter, count, options)
      expect(yield* Limiter.stats(limiter)).toEqual(before)
      const now = past.reduce((sum, [, pause]) => sum + pause, 0)
      const [last] = yield* fatesAfter(HOUR, (yield* calls(limiter, count, options)).slice(-1))
      if (millis === Infinity) expect(last).toBe(`CostTooLarge@${now}`)
      else expect(now + millis).toBeCloseTo(last as number, 2)
    })))

it.effect.each<[Limiter.Options["rate"], number]>([
  ["10/s", 99_999_999_000],
  [["15/s", "5000/hour"], 199_999 * HOUR + 333_000],
  [{ limit: 1000, window: "1s", algorithm: "token-bucket", burst: 50 }, 999_999_950],
  [{ limit: 4, window: "1s", algorithm: "spaced" }, 249_999_999_750],
  [
    [{ limit: 1000, window: "1s", algorithm: "spaced" }, { limit: 1e6, window: "1 day", algorithm: "fixed-window" }],
    999 * 24 * HOUR + 999_999
  ],
  [["100/s", "1000000/month"], Date.UTC(1970, 999) + 9_999_000],
  [{ limit: 1e4, window: "1 day", timeZone: "America/Los_Angeles" }, Date.UTC(1970, 0, 99_999, 7)]
])("is exact for a billion calls: %j", ([rate, millis]) =>
  Effect.gen(function*() {
    expect(yield* Limiter.estimate(yield* Limiter.make({ rate }), 1e9)).toBeCloseTo(millis, 0)
  }))

it.effect("shares calls among the members of any", () =>
  Effect.gen(function*() {
    const pool = Limiter.any([yield* Limiter.make({ rate: "2/s" }), yield* Limiter.make({ rate: "1/300ms" })])
    yield* calls(pool, 7)
    const millis = yield* Limiter.estimate(pool, 40)
    expect(yield* fatesAfter(HOUR, (yield* calls(pool, 40)).slice(-1))).toEqual([millis])
  }))

it.effect("counts only a round of other tenants under a fair order", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ rate: "1/s", queue: { order: "fair" } })
    yield* calls(limiter, 100, { tenant: "big" })
    const millis = yield* Limiter.estimate(limiter, 3, { tenant: "small" })
    expect(yield* fatesAfter(HOUR, (yield* calls(limiter, 3, { tenant: "small" })).slice(-1))).toEqual([millis])
  }))

it.effect("makes no key, and names a bad count", () =>
  Effect.gen(function*() {
    const keyed = yield* Keyed.make({ rate: "1/s" })
    expect(yield* Limiter.estimate(Limiter.all([Keyed.get(keyed, "a")]), 3)).toBe(2000)
    expect([yield* Keyed.size(keyed), createLimiter({ rate: "1/s" }).estimate(0)]).toEqual([0, 0])
    expect(() => createLimiter().estimate(1.5)).toThrow("Invalid calls: got 1.5")
  }))

it(
  "gives a pipeline's time left from its rates",
  onBench(async (bench) => {
    const left = new Map<number, number | undefined>()
    const onProgress = ({ timeLeft }: { timeLeft: number | undefined }) => left.set(bench.now(), timeLeft)
    await bench.outcomes(
      bench.limiter({ rate: "10/min" }).map(Array(35).fill(0), () => bench.sleep(1000), { onProgress })
    )
    expect([...left].filter(([at]) => at % 60_000 > 0)).toEqual([
      [1000, 180_000],
      [61_000, 120_000],
      [121_000, 60_000],
      [181_000, 0]
    ])
  })
)

it.effect("and from its pace, but not for a source of unknown length", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ concurrency: 2 })
    const seen = (items: Iterable<number>) =>
      Effect.gen(function*() {
        const left: Array<number | undefined> = []
        const onProgress = ({ _tag, timeLeft }: { _tag: string; timeLeft: number | undefined }) =>
          Effect.sync(() => _tag === "Done" && left.push(timeLeft))
        yield* Effect.forkChild(Pipeline.forEach(items, () => Effect.sleep(100), { limiter, onProgress }))
        return yield* Effect.as(TestClock.adjust(1000), left)
      })
    expect(yield* seen([1, 2, 3, 4, 5, 6])).toEqual([200, 200, 100, 100, 0, 0])
    expect(yield* seen(new Set([1]))).toEqual([undefined])
  }))
