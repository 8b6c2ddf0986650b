/** `limit` among Effect's own combinators. */
import { describe, expect, it } from "@effect/vitest"
import { Clock, Context, Duration, Effect, Exit, Fiber, Schedule } from "effect"
import { TestClock } from "effect/testing"
import { getEventListeners } from "node:events"
import { InvalidOptions, Limiter } from "../../src/index.js"
import { call, calls, fatesAfter, remaining, times } from "../support/probes.js"

const { limit } = Limiter
const one = Limiter.make({ concurrency: 1 })

/** Runs an effect to its end, and tells how and when that came. */
const outcome = Effect.fnUntraced(function*<A, E>(effect: Effect.Effect<A, E>) {
  const fiber = yield* Effect.forkChild(Effect.all([Effect.exit(effect), Clock.currentTimeMillis]))
  yield* TestClock.adjust("1 day")
  return yield* Fiber.join(fiber)
})

/** A task that always fails, and the times at which it was tried. */
const failing = <E>(error: E) => {
  const attempts: Array<number> = []
  return { attempts, task: Effect.flatMap(Clock.currentTimeMillis, (now) => (attempts.push(now), Effect.fail(error))) }
}

it.effect("values, errors and defects pass through untouched, and free the permit", () =>
  Effect.gen(function*() {
    const [limiter, value] = [yield* one, { _tag: "Mine" }]
    expect(yield* limit(limiter)(Effect.succeed(value))).toBe(value)
    expect(yield* Effect.flip(limit(limiter)(Effect.fail(value)))).toBe(value)
    expect(yield* Effect.exit(limit(limiter)(Effect.die(value)))).toEqual(Exit.die(value))
    expect((yield* Limiter.stats(limiter)).available).toBe(1)
  }))

it.effect("a limited effect is lazy, can be run again, and sees its caller's services after a wait", () =>
  Effect.gen(function*() {
    const User = Context.Service<string>("User")
    const limiter = yield* Limiter.make({ rate: "1/s" })
    const limited = limit(limiter)(User)
    expect(yield* remaining(limiter)).toEqual([1])
    const both = Effect.forEach(["ann", "bo"], (user) => Effect.provideService(limited, User, user), { concurrency: 2 })
    expect(yield* outcome(both)).toEqual([Exit.succeed(["ann", "bo"]), 1000])
  }))

it.effect("a refusal suits catchReason", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ rate: "1/s", maxWait: 0 })
    const limited = Effect.succeed(0).pipe(
      limit(limiter),
      Effect.catchReason("LimiterError", "WaitExceeded", ({ retryAfter }) => Effect.succeed(retryAfter))
    )
    expect(yield* Effect.all([limited, limited])).toEqual([0, 1000])
  }))

it.effect.each([["before", 1300], ["after", 300]] as const)(
  "a timeout piped before limit covers the run alone, and after it the wait too: %j",
  ([where, end]) =>
    Effect.gen(function*() {
      const limiter = yield* one
      yield* call(limiter, { takes: 1000 })
      const timed = where === "before"
        ? Effect.never.pipe(Effect.timeout(300), limit(limiter))
        : Effect.never.pipe(limit(limiter), Effect.timeout(300))
      expect(yield* outcome(Effect.map(Effect.flip(timed), ({ _tag }) => _tag))).toEqual([
        Exit.succeed("TimeoutError"),
        end
      ])
      expect(yield* Limiter.stats(limiter)).toMatchObject({ running: 0, waiting: 0 })
    })
)

it.effect("each retry is charged, and back-off holds no slot", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ concurrency: 1, rate: "3/min" })
    const { attempts, task } = failing("down")
    yield* task.pipe(limit(limiter), Effect.retry({ times: 2, schedule: Schedule.spaced(100) }), Effect.forkChild)
    yield* TestClock.adjust(50)
    expect(yield* fatesAfter(60_000, yield* call(limiter))).toEqual([50])
    expect(attempts).toEqual([0, 100, 60_000])
  }))

it.effect("the loser of a race leaves its queue and spends nothing", () =>
  Effect.gen(function*() {
    const [slow, fast] = [yield* Limiter.make({ rate: "1/min" }), yield* Limiter.make({ rate: "1/s" })]
    yield* call(Limiter.all([slow, fast]))
    const race = Effect.race(limit(slow)(Effect.succeed("slow")), limit(fast)(Effect.succeed("fast")))
    expect(yield* outcome(race)).toEqual([Exit.succeed("fast"), 1000])
    expect((yield* Limiter.stats(slow)).totals).toMatchObject({ started: 1, cancelled: 1 })
  }))

it.effect("a batch that fails fast starts nothing after the failure", () =>
  Effect.gen(function*() {
    const limiter = yield* one
    const { attempts, task } = failing("down")
    yield* outcome(Effect.all(times(5, limit(limiter)(Effect.delay(task, 10))), { concurrency: "unbounded" }))
    expect([attempts, (yield* Limiter.stats(limiter)).totals.started]).toEqual([[10], 1])
  }))

it.effect("an uninterruptible caller stays so while it waits and runs", () =>
  Effect.gen(function*() {
    const limiter = yield* one
    yield* call(limiter, { takes: 100 })
    const [, end] = yield* outcome(Effect.sleep(50).pipe(limit(limiter), Effect.uninterruptible, Effect.timeout(10)))
    expect(end).toBe(150)
  }))

describe("abortOn", () => {
  const listeners = (signal: AbortSignal) => getEventListeners(signal, "abort").length

  it.effect("stops running and waiting calls with the signal's reason, and starts none in between", () =>
    Effect.gen(function*() {
      const [limiter, controller] = [yield* one, new AbortController()]
      const aborted = Effect.never.pipe(limit(limiter), Limiter.abortOn(controller.signal), Effect.flip)
      const fibers = yield* Effect.replicateEffect(Effect.forkChild(aborted, { startImmediately: true }), 20)
      const unrelated = yield* calls(limiter, 1)
      expect(listeners(controller.signal)).toBe(1)
      controller.abort("enough")
      expect(yield* Fiber.joinAll(fibers)).toEqual(times(20, new Limiter.Aborted({ reason: "enough" })))
      expect(yield* fatesAfter(0, unrelated)).toEqual([0])
      expect([(yield* Limiter.stats(limiter)).totals.started, listeners(controller.signal)]).toEqual([2, 0])
    }))

  it.effect("with a signal that has fired spends nothing", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "1/s" })
      const error = yield* Effect.void.pipe(limit(limiter), Limiter.abortOn(AbortSignal.abort("late")), Effect.flip)
      expect([error.reason, yield* remaining(limiter)]).toEqual(["late", [1]])
    }))

  it.effect("removes its listener however the effect ends", () =>
    Effect.gen(function*() {
      const { signal } = new AbortController()
      for (const task of [Effect.void, Effect.fail("down"), Effect.never]) {
        yield* outcome(Effect.timeout(Limiter.abortOn(signal)<void, string, never>(task), 10))
        expect(listeners(signal)).toBe(0)
      }
    }))
})

describe("retrySchedule", () => {
  const attemptsFor = Effect.fnUntraced(function*(error: unknown, options: Limiter.RetryOptions) {
    const { attempts, task } = failing(error)
    expect((yield* outcome(Effect.retry(task, Limiter.retrySchedule(options))))[0]).toEqual(Exit.fail(error))
    return attempts
  })

  it.effect.each<{ error: unknown; options: Limiter.RetryOptions; expected: Array<number> }>([
    { error: "down", options: {}, expected: [0, 100, 300, 700] },
    { error: null, options: { times: 0 }, expected: [0] },
    { error: "down", options: { delay: "1s", factor: 10, maxDelay: "20s" }, expected: [0, 1000, 11_000, 31_000] },
    { error: "down", options: { while: (_, attempt) => attempt < 2 }, expected: [0, 100] },
    { error: { retryAfter: 250 }, options: {}, expected: [0, 250, 500, 900] },
    { error: { retryAfter: Duration.minutes(1) }, options: { times: 1 }, expected: [0, 60_000] },
    { error: { retryAfter: NaN }, options: { times: 1 }, expected: [0, 100] },
    { error: { retryAfter: new Date(0) }, options: { times: 1 }, expected: [0, 100] }
  ])("$error with $options is tried at $expected", ({ error, expected, options }) =>
    Effect.gen(function*() {
      expect(yield* attemptsFor(error, { ...options, jitter: false })).toEqual(expected)
    }))

  it.effect("jitter varies a back-off by up to 20%, but never below retryAfter", () =>
    Effect.gen(function*() {
      const attempts = yield* attemptsFor({ retryAfter: 950 }, { times: 200, delay: 1000, factor: 1 })
      const gaps = attempts.slice(1).map((time, i) => Math.round(time - attempts[i]))
      expect(Math.min(...gaps)).toBe(950)
      expect(Math.max(...gaps)).toSatisfy((gap: number) => gap > 1000 && gap <= 1200)
    }))

  it.effect.each([[1, 60_000], [2, 0]])(
    "waits out a refusal that time can mend, and no other: %j",
    ([cost, end]) =>
      Effect.gen(function*() {
        const limiter = yield* Limiter.make({ rate: "1/min", maxWait: 0 })
        yield* call(limiter)
        const [, at] = yield* outcome(Effect.void.pipe(limit(limiter, { cost }), Effect.retry(Limiter.retrySchedule())))
        expect([at, (yield* Limiter.stats(limiter)).totals.refused]).toEqual([end, 1])
      })
  )

  it.each([{ times: -1 }, { factor: 0.5 }, { delay: "soon" }, { tries: 3 }])("refuses %j", (options) => {
    expect(() => Limiter.retrySchedule(options)).toThrow(InvalidOptions)
  })
})
