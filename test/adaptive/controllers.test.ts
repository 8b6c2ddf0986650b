import { describe, expect, it } from "@effect/vitest"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as TestClock from "effect/testing/TestClock"
import * as fc from "fast-check"
import { Adaptive, InvalidOptions, Keyed, Limiter } from "../../src/index.js"
import { AdaptiveTypeId } from "../../src/internal/model/adaptive.js"
import * as Promised from "../../src/promise/index.js"

const ok = Effect.sleep(100)
const failing = Effect.andThen(ok, Effect.fail("busy"))

const capOf = (limiter: Limiter.Limiter) => Effect.map(Limiter.stats(limiter), (stats) => stats.concurrency)

/** Callers who each make one call after another. */
const keepCalling = (callers: number, call: Effect.Effect<unknown, unknown>) =>
  Effect.forEach(Array.from({ length: callers }), () => call.pipe(Effect.ignore, Effect.forever, Effect.forkScoped))

/** The cap after each round trip of 100 ms. */
const capsOver = (rounds: number, limiter: Limiter.Limiter) =>
  Effect.forEach(Array.from({ length: rounds }), () => Effect.andThen(TestClock.adjust(100), capOf(limiter)))

const underLoad = (
  options: Limiter.Options,
  task: Effect.Effect<unknown, unknown>,
  { call = {} as Limiter.CallOptions, callers = 100, rounds = 30 } = {}
) =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make(options)
    yield* keepCalling(callers, task.pipe(Limiter.limit(limiter, call)))
    return yield* capsOver(rounds, limiter)
  }).pipe(Effect.scoped)

describe.each(["aimd", "gradient"] as const)("%s", (kind) => {
  const make = Adaptive[kind]

  it.effect("gains `increase` per round trip, up to `max`", () =>
    Effect.gen(function*() {
      const concurrency = make({ initial: 2, increase: 2, max: 9 })
      expect(yield* underLoad({ concurrency }, ok, { rounds: 6 })).toEqual([4, 6, 8, 9, 9, 9])
    }))

  it.effect("is cut once per round trip while calls fail, down to `min`", () =>
    Effect.gen(function*() {
      const concurrency = make({ initial: 64, backoff: 0.5, min: 3 })
      expect(yield* underLoad({ concurrency }, failing, { rounds: 6 })).toEqual([32, 16, 8, 4, 3, 3])
    }))

  it.effect("does not grow while one call in five fails", () =>
    Effect.gen(function*() {
      let calls = 0
      const task = Effect.suspend(() => ++calls % 5 === 0 ? failing : ok)
      const caps = yield* underLoad({ concurrency: make({ initial: 50, min: 10 }) }, task)
      expect(caps).toEqual(caps.toSorted((a, b) => b - a))
      expect(caps.at(-1)).toBe(10)
    }))

  it.effect("stays put while callers leave it unreached", () =>
    Effect.gen(function*() {
      expect(new Set(yield* underLoad({ concurrency: make() }, ok, { callers: 9, rounds: 100 }))).toEqual(new Set([10]))
    }))

  it.effect("stays put while calls wait for a rate", () =>
    Effect.gen(function*() {
      const caps = yield* underLoad({ concurrency: make(), rate: "8/150ms" }, ok, { rounds: 100 })
      expect(new Set(caps)).toEqual(new Set([10]))
    }))

  it.effect("stops growing one step past what callers use", () =>
    Effect.gen(function*() {
      expect(Math.max(...yield* underLoad({ concurrency: make() }, ok, { callers: 15, rounds: 100 }))).toBe(16)
    }))

  it.effect("grows for calls that take several permits", () =>
    Effect.gen(function*() {
      const caps = yield* underLoad({ concurrency: make() }, ok, { call: { permits: 3 }, rounds: 5 })
      expect(caps).toEqual([11, 12, 13, 14, 15])
    }))

  it.effect("learns nothing from ignored or interrupted calls", () =>
    Effect.gen(function*() {
      const ignoring = make({ classify: () => "ignore" })
      expect(new Set(yield* underLoad({ concurrency: ignoring }, failing))).toEqual(new Set([10]))
      const limiter = yield* Limiter.make({ concurrency: make() })
      yield* keepCalling(20, Effect.never.pipe(Limiter.limit(limiter), Effect.timeout(100)))
      expect(new Set(yield* capsOver(10, limiter))).toEqual(new Set([10]))
    }))

  it.effect("gives `classify` the outcome and the run time, without the wait", () =>
    Effect.gen(function*() {
      const seen: Array<unknown> = []
      const limiter = yield* Limiter.make({
        concurrency: make({ max: 1, classify: (...args) => void seen.push(args) })
      })
      yield* Effect.forkChild(Effect.as(ok, "fine").pipe(Limiter.limit(limiter)))
      yield* Effect.forkChild(failing.pipe(Limiter.limit(limiter), Effect.ignore))
      yield* TestClock.adjust(200)
      expect(seen).toEqual([[{ ok: true, value: "fine" }, 100], [{ ok: false, error: "busy" }, 100]])
    }))

  it.effect.each([
    {
      classify: () => {
        throw new Error("a slip")
      },
      logged: "a slip"
    },
    { classify: () => "drop" as never, logged: "Invalid classify(): got \"drop\"" }
  ])("logs a faulty `classify` and harms no call: $logged", ({ classify, logged }) => {
    const messages: Array<string> = []
    return Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: make({ initial: 1, classify }) })
      expect(yield* Effect.succeed("fine").pipe(Limiter.limit(limiter))).toBe("fine")
      expect(yield* Limiter.stats(limiter)).toMatchObject({ concurrency: 1, running: 0 })
      expect(messages).toEqual([expect.stringContaining(logged)])
    }).pipe(Effect.provide(Logger.layer([Logger.make(({ message }) => messages.push(String(message)))])))
  })

  it.effect("learns apart for each key, and starts over on reset", () =>
    Effect.gen(function*() {
      const keyed = yield* Keyed.make({ concurrency: make({ backoff: 0.5 }) })
      const [a, b] = [Keyed.get(keyed, "a"), Keyed.get(keyed, "b")]
      yield* Effect.fail("busy").pipe(Limiter.limit(a), Effect.ignore)
      expect([yield* capOf(a), yield* capOf(b)]).toEqual([5, 10])
      yield* Limiter.reset(a)
      expect(yield* capOf(a)).toBe(10)
    }))

  it.effect("works in the Promise API, where a timeout is an overload", () =>
    Effect.gen(function*() {
      const limiter = Promised.createLimiter({
        concurrency: Promised.Adaptive[kind]({ initial: 8, backoff: 0.5 }),
        clock: yield* Clock.clockWith(Effect.succeed)
      })
      const untilAborted = ({ signal }: Promised.TaskContext) =>
        new Promise((resolve) => signal.addEventListener("abort", resolve))
      const call = limiter.run(untilAborted, { timeout: 100 }).catch((error: Error) => error.name)
      yield* TestClock.adjust(100)
      yield* Effect.promise(() => limiter.idle())
      expect([yield* Effect.promise(() => call), limiter.stats().concurrency]).toEqual(["TimeoutError", 4])
    }))

  it("gives a whole cap within its bounds, and raises it only on a success since the cap was reached", () => {
    const sample = fc.record({
      ok: fc.constantFrom(true, true, true, true, true, true, true, true, false, undefined),
      gap: fc.constantFrom(0, 0, 0.01, 5, 10_000),
      latency: fc.constantFrom(0, 80, 100, 120),
      spare: fc.constantFrom(0, 0, 1, 50)
    })
    const stretch = fc.record({ sample, length: fc.integer({ min: 1, max: 300 }), slowdown: fc.constantFrom(1, 3, 50) })
    return fc.assert(
      fc.property(
        fc.integer({ min: 1, max: 5 }),
        fc.nat(60),
        fc.array(stretch, { maxLength: 30 }),
        (min, span, plan) => {
          const adaptive = make({ min, max: min + span, increase: 1.5 })
          const controller = adaptive[AdaptiveTypeId]()
          let cap = adaptive.initial
          let now = 1e6
          let reached = false
          for (const { length, sample: { gap, latency, ok, spare }, slowdown } of plan) {
            for (let i = 0; i < length; i++) {
              now += gap
              const inUse = Math.max(1, cap - spare)
              const outcome = ok === undefined ? undefined : { ok, value: 1, error: 1 }
              const next = controller({
                outcome,
                startedAt: now - latency * slowdown,
                now,
                inUse,
                permits: 1
              })
              reached = ok === undefined ? reached : ok && (reached || inUse >= cap)
              if (!Number.isInteger(next) || next < min || next > min + span) return false
              if (next > cap && !(ok && reached)) return false
              cap = next
            }
          }
          return true
        }
      ),
      { seed: 1, numRuns: 300 }
    )
  })

  it("fills in the bounds around those given, and reads text", () => {
    expect(make()).toMatchObject({ min: 1, initial: 10, max: 1000 })
    expect(make({ max: "4" })).toMatchObject({ min: 1, initial: 4, max: 4 })
    expect(make({ min: "2,000" })).toMatchObject({ min: 2000, initial: 2000, max: 2000 })
    expect(make({ initial: 5000 })).toMatchObject({ min: 1, initial: 5000, max: 5000 })
    expect(make({ max: Infinity })).toMatchObject({ initial: 10, max: Infinity })
  })

  it.each([
    [{ min: 0 }, "min"],
    [{ min: Infinity }, "min"],
    [{ max: NaN }, "max"],
    [{ min: 5, max: 4 }, "max"],
    [{ initial: 1.5 }, "initial"],
    [{ initial: 5, max: 4 }, "initial"],
    [{ initial: 1, min: 2 }, "initial"],
    [{ increase: 0 }, "increase"],
    [{ backoff: 1 }, "backoff"],
    [{ classify: "errors" }, "classify"],
    [{ tolerance: 1 }, "tolerance"],
    [{ maximum: 5 }, "maximum"],
    [null, "options"]
  ])("refuses %j", (options, option) => {
    expect(() => make(options as never)).toThrow(InvalidOptions)
    expect(() => make(options as never)).toThrow(`Invalid ${option}: got`)
  })
})

describe("gradient's probes", () => {
  it.effect.each([170, 300])(
    "leave the cap of a lightly used backend as it was when latency rises to %d",
    (slower) =>
      Effect.gen(function*() {
        let latency = 100
        const limiter = yield* Limiter.make({ concurrency: Adaptive.gradient() })
        yield* keepCalling(1, Effect.suspend(() => Effect.sleep(latency)).pipe(Limiter.limit(limiter)))
        yield* TestClock.adjust("1 minute")
        latency = slower
        yield* TestClock.adjust("3 minutes")
        expect(yield* capOf(limiter)).toBe(10)
      })
  )

  it.effect("end when calls are too heavy for a lower cap to lower the load", () =>
    Effect.gen(function*() {
      const concurrency = Adaptive.gradient({ increase: 0.01, max: 24 })
      const caps = yield* underLoad({ concurrency }, ok, { call: { permits: 8 }, rounds: 2000 })
      expect([Math.min(...caps), caps.at(-1)]).toEqual([4, 24])
    }))
})
