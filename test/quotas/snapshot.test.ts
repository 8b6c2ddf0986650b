import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect } from "effect"
import { TestClock } from "effect/testing"
import * as fc from "fast-check"
import { readFileSync } from "node:fs"
import { FixedWindow, Keyed, Limiter, Throttle } from "../../src/index.js"
import * as P from "../../src/promise/index.js"
import * as Any from "../model/arbitraries.js"
import { call, calls, fatesAfter, remaining } from "../support/probes.js"
import { roughClock } from "../support/roughClock.js"
import { forAll } from "../support/seeded.js"

const HOUR = 3_600_000

const scene = fc.record({
  rate: fc.array(Any.anyRate, { minLength: 1, maxLength: 2 }),
  past: fc.array(fc.tuple(Any.amount, fc.constantFrom(0, 10, 130)), { maxLength: 10 }),
  hold: fc.constantFrom(0, 0, 400),
  downtime: fc.constantFrom(0, 50, 333, 5000)
})

it("a restored limiter starts calls when the original would have", () =>
  forAll(scene, 150, ({ downtime, hold, past, rate }) =>
    Effect.gen(function*() {
      const original = yield* Limiter.make({ rate })
      for (const [cost, pause] of past) {
        yield* Effect.andThen(call(original, { cost, maxWait: 0 }), TestClock.adjust(pause))
      }
      yield* Limiter.holdFor(original, hold)
      const restore = JSON.stringify(yield* Limiter.snapshot(original))
      yield* TestClock.adjust(downtime)
      // A new process has a monotonic clock of its own.
      const clock = yield* roughClock
      clock.block(987_654)
      clock.stepWall(-987_654)
      const restored = yield* Effect.provideService(Limiter.make({ rate, restore }), Clock.Clock, clock)
      const probes = [yield* calls(original, 9), yield* calls(restored, 9)]
      expect(yield* fatesAfter(HOUR, probes[1])).toEqual(yield* fatesAfter(0, probes[0]))
    })))

it.effect("a daily quota survives a restart, and ends at its own midnight", () =>
  Effect.gen(function*() {
    const options = { limit: 10, window: "1 day", timeZone: "America/Los_Angeles" }
    yield* TestClock.setTime(Date.UTC(2030, 0, 1, 20))
    const first = yield* FixedWindow.make(options)
    yield* calls(first, 7)
    const restore = yield* Limiter.snapshot(first)
    const leftAt = (hour: number) =>
      Effect.andThen(
        TestClock.setTime(Date.UTC(2030, 0, 2, hour)),
        Effect.flatMap(FixedWindow.make({ ...options, restore }), remaining)
      )
    expect([yield* leftAt(7), yield* leftAt(8), yield* leftAt(-30)]).toEqual([[3], [10], [3]])
  }))

it.effect.each<Limiter.Options["rate"]>([
  "20/hour",
  "20/2h",
  { limit: 20, window: "1 hour", algorithm: "token-bucket" },
  "20/month"
])("under other options it keeps what was spent: %j", (rate) =>
  Effect.gen(function*() {
    const first = yield* Limiter.make({ rate: "10/hour" })
    yield* calls(first, 7)
    expect(yield* remaining(yield* Limiter.make({ rate, restore: yield* Limiter.snapshot(first) }))).toEqual([13])
  }))

it.effect("a Keyed restores each key under its own options, and passes on those not used since", () =>
  Effect.gen(function*() {
    const clock = yield* Clock.Clock
    const perKey = (key: string | number) => ({ rate: key === 7 ? "5/day" : key === "brief" ? "1/s" : "2/day" })
    const first = P.createKeyed({ perKey, clock })
    for (const key of [7, "__proto__", "brief"]) yield* call(first.get(key).effect)
    yield* Effect.promise(() => first.close())
    yield* TestClock.adjust(1000)
    const second = yield* Keyed.make({ perKey, restore: first.snapshot() })
    expect(yield* Keyed.keys(second)).toEqual(["7", "__proto__"])
    const third = P.createKeyed({ perKey, clock, restore: yield* Keyed.snapshot(second) })
    expect([7, "__proto__", "new"].map((key) => third.get(key).stats().rates[0].remaining)).toEqual([4, 1, 2])
    yield* TestClock.adjust("1 day")
    expect([third.size, yield* Keyed.size(second)]).toEqual([0, 0])
  }))

it.effect("so does a refusing rate limit, in both APIs", () =>
  Effect.gen(function*() {
    const options = { limit: 2, window: "1 day" }
    const first = yield* Throttle.makeRateLimited(() => Effect.void, options)
    yield* first()
    const second = P.rateLimit(() => {}, { ...options, clock: yield* Clock.Clock, restore: yield* first.snapshot })
    expect([second.tryRun(), second.tryRun()]).toEqual([true, false])
    second.update({ limit: 3 })
    const third = yield* Throttle.makeRateLimited(() => Effect.void, {
      ...options,
      limit: 3,
      restore: second.snapshot()
    })
    expect((yield* third.state).remaining).toBe(1)
  }))

describe("the format", () => {
  const text = readFileSync(new URL("snapshot-1.json", import.meta.url), "utf8")
  const sample = JSON.parse(text)
  const rate = [
    "10/hour",
    { limit: 100, window: "1 hour", algorithm: "token-bucket", unit: "tokens" },
    { limit: 50, window: "1 month", timeZone: "Europe/Paris" },
    { limit: 1, window: "20 min", algorithm: "spaced" }
  ] as const

  it.effect("version 1 opens whole, also with its keys in another order", () =>
    Effect.gen(function*() {
      yield* TestClock.setTime(sample.takenAt + 60_000)
      for (const restore of [text, Object.fromEntries(Object.entries(sample).reverse()) as never]) {
        const { heldFor, rates } = yield* Limiter.stats(Keyed.get(yield* Keyed.make({ rate, restore }), "ada"))
        expect([heldFor, rates.map((each) => [Math.round(each.remaining), each.resetIn])]).toEqual([
          240_000,
          [[8, 3_540_000], [35, 2_340_000], [48, 29 * 24 * HOUR + 11 * HOUR - 1_260_000], [0, 1_140_000]]
        ])
      }
    }))

  it("any damage is an error, never a fresh quota", () => {
    const whole = JSON.stringify(sample)
    const damaged = [...whole].flatMap((letter, at) => [
      whole.slice(0, at),
      whole.slice(0, at) + (/\d/.test(letter) ? (+letter + 1) % 10 : "#") + whole.slice(at + 1)
    ])
    for (const restore of [...damaged, "null", {}, [], 0, false, { ...sample, limits: [] }]) {
      expect(() => P.createKeyed({ restore: restore as never })).toThrow(/^Invalid restore: .*(damaged|later release)/s)
    }
  })

  it("says what else is wrong, and takes null for none", () => {
    expect(() => P.createLimiter({ restore: text })).toThrow("expected the snapshot of a single limiter")
    expect(() => P.createKeyed({ restore: { ...sample, version: 2 } })).toThrow("from a later release")
    expect(() => P.all([P.createLimiter()]).snapshot()).toThrow("take a snapshot of each member")
    expect(() => P.createLimiter().update({ restore: text } as never)).toThrow("Invalid restore")
    expect(P.createLimiter({ rate: "3/s", restore: null }).stats().rates[0].remaining).toBe(3)
  })
})
