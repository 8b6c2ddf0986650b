import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect } from "effect"
import { TestClock } from "effect/testing"
import * as fc from "fast-check"
import { FixedWindow, Limiter, SlidingWindow, TokenBucket } from "../../src/index.js"
import { type Calendar, windowIndex, windowStart } from "../../src/internal/options/calendar.js"
import { createLimiter, rateLimit } from "../../src/promise/index.js"
import { call, calls, fatesAfter, remaining } from "../support/probes.js"
import { onBench } from "../support/promises.js"
import { roughClock } from "../support/roughClock.js"
import { seeded } from "../support/seeded.js"

const HOUR = 3_600_000
const DAY = 24 * HOUR
const PACIFIC = "America/Los_Angeles"
const at = Date.parse
const daily = { limit: 1, window: "1 day", timeZone: PACIFIC }

describe("boundaries", () => {
  it.each(
    [
      ["a day of 23 hours", PACIFIC, "day", 1, "2024-03-10T08:00Z", "2024-03-11T07:00Z"],
      ["a day of 25 hours", PACIFIC, "day", 1, "2024-11-03T07:00Z", "2024-11-04T08:00Z"],
      ["a day with no midnight", "America/Sao_Paulo", "day", 1, "2018-11-04T03:00Z", "2018-11-05T02:00Z"],
      ["a day that repeats its last hour", "America/Sao_Paulo", "day", 1, "2018-02-17T02:00Z", "2018-02-18T03:00Z"],
      ["a day with two midnights", "America/Havana", "day", 1, "2023-11-05T04:00Z", "2023-11-06T05:00Z"],
      ["half an hour of summer time", "Australia/Lord_Howe", "day", 1, "2024-10-05T13:30Z", "2024-10-06T13:00Z"],
      ["the day after one that was left out", "Pacific/Apia", "day", 1, "2011-12-30T10:00Z", "2011-12-31T10:00Z"],
      ["an offset of 5:45", "Asia/Kathmandu", "day", 1, "2024-05-31T18:15Z", "2024-06-01T18:15Z"],
      ["a week from Monday", "Europe/Berlin", "day", 7, "2024-03-24T23:00Z", "2024-03-31T22:00Z"],
      ["February of a leap year", "UTC", "month", 1, "2024-02-01T00:00Z", "2024-03-01T00:00Z"],
      ["February of 2100", "UTC", "month", 1, "2100-02-01T00:00Z", "2100-03-01T00:00Z"],
      ["a month with summer time", PACIFIC, "month", 1, "2024-03-01T08:00Z", "2024-04-01T07:00Z"],
      ["a month before 1970", PACIFIC, "month", 1, "1969-12-01T08:00Z", "1970-01-01T08:00Z"],
      ["a quarter", "Asia/Tokyo", "month", 3, "2024-09-30T15:00Z", "2024-12-31T15:00Z"],
      ["a year", "Pacific/Kiritimati", "month", 12, "2023-12-31T10:00Z", "2024-12-31T10:00Z"]
    ] as const
  )("%s", (_, timeZone, step, count, start, end) => {
    const calendar = { timeZone, step, count }
    const index = windowIndex(calendar, at(start))
    expect([windowStart(calendar, index), windowStart(calendar, index + 1)]).toEqual([at(start), at(end)])
    expect([at(end) - 1, at(end)].map((time) => windowIndex(calendar, time))).toEqual([index, index + 1])
  })

  it("a window holds one local date or month, all of it, in every zone", () => {
    const zones = fc.constantFrom(...Intl.supportedValuesOf("timeZone"))
    const times = fc.integer({ min: 0, max: 30 * 365 * 24 }).map((hours) => at("2012-01-01") + hours * HOUR)
    return fc.assert(
      fc.property(zones, fc.constantFrom("day", "month"), times, (timeZone, step, time) => {
        const calendar: Calendar = { timeZone, step, count: 1 }
        const { format } = new Intl.DateTimeFormat("en", { timeZone, [step]: "numeric" })
        const index = windowIndex(calendar, time)
        const [start, end] = [windowStart(calendar, index), windowStart(calendar, index + 1)]
        expect([start - 1, start, end - 1, end].map((edge) => format(edge) === format(time)))
          .toEqual([false, true, true, false])
      }),
      seeded(300)
    )
  })

  it("goes on past the last Date", () => {
    expect(windowStart({ timeZone: PACIFIC, step: "day", count: 1 }, 1e9)).toBe(1e9 * DAY)
  })
})

describe("a limiter", () => {
  it.effect.each(
    [
      [daily, "2024-03-09T20:00Z", "2024-03-10T08:00Z", "2024-03-11T07:00Z", "2024-03-12T07:00Z"],
      [daily, "2024-11-03T07:00Z", "2024-11-04T08:00Z", "2024-11-05T08:00Z"],
      [{ ...daily, timeZone: " \"america/los_angeles\"\r" }, "2024-01-01T00:00Z", "2024-01-01T08:00Z"],
      [{ ...daily, window: "1 week", timeZone: "UTC" }, "2024-05-01T00:00Z", "2024-05-06T00:00Z"],
      [
        { limit: 1, window: "1 week", algorithm: "fixed-window", align: true },
        "2024-05-01T00:00Z",
        "2024-05-02T00:00Z"
      ],
      ["1/month", "2024-01-31T23:59Z", "2024-02-01T00:00Z", "2024-03-01T00:00Z", "2024-04-01T00:00Z"],
      [{ limit: 1, window: "1 month" }, "2023-02-01T00:00Z", "2023-03-01T00:00Z"],
      [{ ...daily, window: "1 month" }, "2024-03-01T07:59Z", "2024-03-01T08:00Z", "2024-04-01T07:00Z"],
      ["1 per quarter", "2024-03-30T00:00Z", "2024-04-01T00:00Z"],
      ["1/year", "2024-12-30T00:00Z", "2025-01-01T00:00Z"]
    ] as const
  )("starts calls at the boundaries: %j", ([rate, ...dates]) =>
    Effect.gen(function*() {
      const starts = dates.map((date) => at(date))
      yield* TestClock.setTime(starts[0])
      const probes = yield* calls(yield* Limiter.make({ rate }), starts.length)
      expect(yield* fatesAfter(starts.at(-1)! - starts[0], probes)).toEqual(starts)
    }))

  it.effect("tells the real wait, also several months ahead", () =>
    Effect.gen(function*() {
      const now = at("2024-01-15T00:00Z")
      yield* TestClock.setTime(now)
      const limiter = yield* FixedWindow.make({ limit: 1, window: "1 month", timeZone: PACIFIC })
      yield* calls(limiter, 3)
      expect((yield* call(limiter, { maxWait: "1 day" })).error?.retryAfter).toBe(at("2024-04-01T07:00Z") - now)
      expect((yield* Limiter.stats(limiter)).rates).toMatchObject([
        { algorithm: "fixed-window", window: 30 * DAY, remaining: 0, resetIn: at("2024-02-01T08:00Z") - now }
      ])
    }))

  const spentOnRoughClock = Effect.fnUntraced(function*(rate: Limiter.Rate, date: string) {
    yield* TestClock.setTime(at(date))
    const clock = yield* roughClock
    const limiter = yield* Effect.provideService(Limiter.make({ rate }), Clock.Clock, clock)
    yield* call(limiter)
    return { clock, limiter }
  })

  it.effect("a sleep through all of a long day ends its window", () =>
    Effect.gen(function*() {
      const { clock, limiter } = yield* spentOnRoughClock(daily, "2024-11-03T07:00Z")
      const waiter = yield* call(limiter)
      clock.stepWall(25 * HOUR)
      expect(yield* fatesAfter(60_000, waiter)).toEqual([at("2024-11-03T07:01Z")])
    }))

  it.effect.each([-1000, -400 * DAY])(
    "a wall clock that steps by %i gives no early quota",
    (step) =>
      Effect.gen(function*() {
        const { clock, limiter } = yield* spentOnRoughClock(daily, "2024-07-01T07:00:02Z")
        clock.stepWall(step)
        const [first, second] = (yield* fatesAfter(4 * DAY, yield* calls(limiter, 2))) as Array<number>
        expect(first).toBeGreaterThanOrEqual(at("2024-07-02T07:00Z"))
        expect(second - first).toBeGreaterThanOrEqual(DAY)
      })
  )

  it.effect.each(
    [
      [daily, daily, "2024-06-11T07:00Z"],
      [daily, { ...daily, timeZone: "Asia/Tokyo" }, "2024-06-10T15:00Z"],
      [daily, "1/month", "2024-07-01T00:00Z"],
      ["1/month", daily, "2024-06-11T07:00Z"],
      ["1/day", daily, "2024-06-11T07:00Z"],
      [daily, "1/day", "2024-06-11T12:00Z"],
      [daily, { limit: 1, window: DAY, algorithm: "fixed-window", align: true }, "2024-06-11T00:00Z"]
    ] as const
  )("update keeps what was spent: %j", ([before, after, next]) =>
    Effect.gen(function*() {
      yield* TestClock.setTime(at("2024-06-10T12:00Z"))
      const limiter = yield* Limiter.make({ rate: before })
      const [, waiter] = yield* calls(limiter, 2)
      yield* Limiter.update(limiter, { rate: after })
      expect(yield* fatesAfter(30 * DAY, waiter)).toEqual([at(next)])
    }))

  it.effect("update tells two zones apart", () =>
    Effect.gen(function*() {
      yield* TestClock.setTime(at("2024-06-10T12:00Z"))
      const [pacific, tokyo] = [{ ...daily, limit: 5 }, { ...daily, limit: 5, timeZone: "Asia/Tokyo" }]
      const limiter = yield* Limiter.make({ rate: [pacific, tokyo] })
      yield* calls(limiter, 2)
      yield* TestClock.adjust("4 hours")
      yield* Limiter.update(limiter, { rate: [tokyo, pacific] })
      expect(yield* remaining(limiter)).toEqual([5, 3])
    }))
})

describe("refusals", () => {
  it.each([
    ...["Mars/Olympus", "Pacific", "PST", "BST", "", 5, null].map((timeZone) => ["timeZone", { timeZone }] as const),
    ...["sliding-window", "token-bucket", "spaced"].flatMap((algorithm) =>
      [["timeZone", { algorithm }], ["window", { algorithm, window: "1 month" }]] as const
    ),
    ...["1 hour", "36 hours", "1.5 months", "0 months"].map((window) => ["window", { window }] as const),
    ["align", { align: false }],
    ["limit", { limit: 0.5 }]
  ])("%s in %j", (option, change) => {
    const rate: Record<string, unknown> = { ...daily, ...change }
    expect(() => createLimiter({ rate: rate as never }))
      .toThrow(expect.objectContaining({ _tag: "InvalidOptions", option: `rate.${option}`, value: rate[option] }))
  })

  it.effect("the named modules use their own names", () =>
    Effect.gen(function*() {
      const errors = yield* Effect.forEach([
        SlidingWindow.make({ limit: 1, window: "1 month" }),
        TokenBucket.make({ capacity: 1, refill: 1, interval: "1 month" }),
        FixedWindow.make({ ...daily, align: false })
      ], Effect.flip)
      expect(errors.map((error) => error.option)).toEqual(["window", "interval", "align"])
      expect(errors[1].message).toContain("fixed-window")
    }))
})

it(
  "rateLimit follows the calendar, and a refused update changes nothing",
  onBench(async ({ advance, clock }) => {
    await advance(at("2024-02-10T00:00Z"))
    const limited = rateLimit(() => {}, { limit: 1, window: "1 month", timeZone: PACIFIC, clock })
    expect([limited.tryRun(), limited.tryRun()]).toEqual([true, false])
    expect(() => limited.update({ window: "1s" })).toThrow(expect.objectContaining({ option: "window" }))
    limited.update({ limit: 2 })
    expect(limited.getState()).toMatchObject({ remaining: 1, resetAt: at("2024-03-01T08:00Z") })
    await advance(20 * DAY + 8 * HOUR)
    expect(limited.getState().remaining).toBe(2)
  })
)
