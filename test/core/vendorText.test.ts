import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Fiber } from "effect"
import { TestClock } from "effect/testing"
import { Limiter } from "../../src/index.js"
import { createLimiter } from "../../src/promise/index.js"
import { calls, fates, fatesAfter, remaining } from "../support/probes.js"
import { onBench } from "../support/promises.js"

const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000]
const ratesOf = (rate: Limiter.Rate) => createLimiter({ rate }).stats().rates
const refused = (option: string, value: unknown) => expect.objectContaining({ _tag: "InvalidOptions", option, value })

describe("rates as vendors state them", () => {
  it.each(([
    [
      90_000,
      MINUTE,
      "tokens",
      "90k TPM",
      "90k tokens/min",
      "90,000tpm",
      "90 thousand Tokens per minute",
      "90000 token/m"
    ],
    [1e6, DAY, "tokens", "1M TPD", "1 million tokens a day", "1M tokens daily"],
    [30_000, MINUTE, "input-tokens", "30K ITPM", "30,000 input tokens per minute", "30k input-tokens/min"],
    [8000, MINUTE, "output-tokens", "8k OTPM"],
    [5000, HOUR, "points", "5,000 points per hour"],
    [10_000, DAY, "units", "10,000 units per day"],
    [0.5, 1000, "credits", "0.5 credits/s"],
    [10, 1000, undefined, "10 TPS", "10tps", "10 MPS", "10 transactions/sec", "10 queries per second", "10 req./s"],
    [100, 1000, undefined, "100 messages per second", "100 msg/s", "100 emails/second", "100 API calls a second"],
    [
      1e6,
      DAY,
      undefined,
      "1M/day",
      "1m/d",
      "1 M requests per day",
      "1 million per day",
      "1M RPD",
      "1M daily",
      "1M/P1D"
    ],
    [2_100_000, HOUR, undefined, "2.1M/h", "2.1M hourly"],
    [1e9, 7 * DAY, undefined, "1bn/week", "1 billion requests weekly"],
    [1100, MINUTE, undefined, "1.1k/min", "1100/PT1M", "1100 per PT60S", "1100/1M"],
    [1000, 30 * DAY, undefined, "1000/month", "1k/mo", "1,000 calls monthly", "1000 per calendar month", "1000/P1M"],
    [2.5, 30 * DAY, undefined, "2.5/month"]
  ] as const).flatMap(([limit, window, unit, ...texts]) => texts.map((text) => ({ text, limit, window, unit }))))(
    "$text",
    ({ text, ...expected }) => expect(ratesOf(text)).toMatchObject([expected])
  )

  it.each(
    ["2 dozen/s", "10 kB/s", "10 widgets/s", "1.000M/day", "1kM/day", "TPM", "90k TPM/s", "10/PT", "10/P", "5/1.5mo"]
  )("%j is refused", (rate) => expect(() => ratesOf(rate)).toThrow(refused("rate", rate)))

  it.effect("a list charges requests and tokens apart", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "500 RPM, 90k TPM" })
      const probes = yield* calls(limiter, 3, { cost: { tokens: 40_000 } })
      expect(yield* remaining(limiter)).toEqual([498, 10_000])
      expect(yield* fatesAfter(MINUTE, probes)).toEqual([0, 0, MINUTE])
    }))
})

describe("a fraction of a call", () => {
  it.effect.each([[1.9, 190], [2.5, 250], [1.01, 101], [5 / 3, 167]])(
    "%d a second",
    ([limit, total]) =>
      Effect.gen(function*() {
        const probes = yield* calls(yield* Limiter.make({ rate: `${limit}/s` }), 300)
        const starts = (yield* fatesAfter(99_999, probes)).filter((fate) => typeof fate === "number")
        expect(starts).toHaveLength(total)
        for (const seconds of [1, 2, 5, 10]) {
          const most = Math.ceil(limit * seconds)
          expect(starts.filter((start, i) => starts[i + most] - start < seconds * 1000)).toEqual([])
        }
      })
  )

  it.effect("callers who come at any time get no more than 3 in a second, and always 2", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "2.5/s", maxWait: 0 })
      const admitted: Array<number> = []
      for (const [time, count] of [[0, 1], [990, 5], [1000, 5], [1990, 5], [9000, 2], [10_000, 2], [11_000, 2]]) {
        yield* TestClock.setTime(time)
        admitted.push(fates(yield* calls(limiter, count)).filter((fate) => fate === time).length)
      }
      expect(admitted).toEqual([1, 2, 1, 1, 2, 2, 2])
    }))

  it.effect("an object's limit is a budget, and is not rounded", () =>
    Effect.gen(function*() {
      const probes = yield* calls(yield* Limiter.make({ rate: { limit: 2.5, window: "1s" } }), 6, { cost: 0.5 })
      expect(yield* fatesAfter(1000, probes)).toEqual([0, 0, 0, 0, 0, 1000])
    }))

  it("leaves the other rates in their places", () => {
    expect(ratesOf("2.5/s, 100/min")).toMatchObject([{ limit: 3, window: 1000 }, { limit: 100 }, { limit: 2.5 }])
  })
})

describe("numbers and durations", () => {
  it.each([
    ["PT1M", MINUTE],
    ["pt1h30m", 1.5 * HOUR],
    ["PT1.234S", 1234],
    ["P1DT12H", 1.5 * DAY],
    ["P2W", 14 * DAY],
    ["1M", MINUTE],
    ["1.5k", 1500],
    [{ seconds: 1, milliseconds: "30" } as never, 1030]
  ])("the duration %j", (window, millis) => expect(ratesOf({ limit: 1, window })[0].window).toBe(millis))

  it.each(["P1M", "P1Y", "PT", "P", "P1H", "-PT1S", "+3M", "1 month"])(
    "%j is no duration",
    (maxWait) => expect(() => createLimiter({ maxWait })).toThrow(refused("maxWait", maxWait))
  )

  it("a count takes a capital M for a million", () => {
    expect(["1M", "\"2.5 M\"\r"].map((limit) => ratesOf({ limit, window: 1 })[0].limit)).toEqual([1e6, 2.5e6])
    expect(() => ratesOf({ limit: "1m", window: 1 })).toThrow(refused("rate.limit", "1m"))
  })
})

describe.each([
  ["30", 30_000],
  [" 1.500\r", 1500],
  ["0", 100],
  ["250ms", 250],
  ["PT2S", 2000],
  [300, 300],
  ["Thu, 01 Jan 1970 00:00:00 GMT", 100],
  ["Thu, 01 Jan 1970 00:00:45 GMT", 45_000],
  ["never GMT", 100],
  ["-5", 100],
  [null, 100]
])("an error with retryAfter %j", (retryAfter, wait) => {
  const retry = { times: 1, jitter: false }

  it(
    "is retried by run",
    onBench(async ({ limiter, now, outcomes }) => {
      const starts: Array<number> = []
      await outcomes(limiter().run(() => starts.push(now()) === 1 && Promise.reject({ retryAfter }), { retry }))
      expect(starts).toEqual([0, wait])
    })
  )

  it.effect("is retried by retrySchedule", () =>
    Effect.gen(function*() {
      const task = Effect.filterOrFail(Clock.currentTimeMillis, (now) => now > 0, () => ({ retryAfter }))
      const fiber = yield* Effect.forkChild(Effect.retry(task, Limiter.retrySchedule(retry)))
      yield* TestClock.adjust(MINUTE)
      expect(yield* Fiber.join(fiber)).toBe(wait)
    }))
})
