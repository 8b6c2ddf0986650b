import { expect, it } from "@effect/vitest"
import { Effect, Exit } from "effect"
import { TestClock } from "effect/testing"
import { Limiter } from "../../src/index.js"
import { call, calls, fatesAfter, remaining } from "../support/probes.js"

const tokens = { limit: 1000, window: 1000, unit: "tokens" }
const llm = Limiter.make({ rate: ["10/s", tokens] })
const counting = ["sliding-window", "token-bucket", "fixed-window"] as const

it.effect("a number charges rates with no unit; a record charges its units, and 1 to the rest", () =>
  Effect.gen(function*() {
    const limiter = yield* llm
    yield* call(limiter, { cost: 3 })
    expect(yield* remaining(limiter)).toEqual([7, 999])
    yield* call(limiter, { cost: { tokens: 99 } })
    yield* call(limiter, { cost: 0 })
    expect(yield* remaining(limiter)).toEqual([6, 899])
  }))

it.effect.each(counting)("a refund wakes waiters at once: %s", (algorithm) =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ rate: { algorithm, limit: 1000, window: 60_000 } })
    const permit = yield* Limiter.acquire(limiter, { cost: 900 })
    const probes = yield* calls(limiter, 3, { cost: 400 })
    yield* TestClock.adjust(10)
    yield* permit.settle(100)
    expect(yield* fatesAfter(0, probes)).toEqual([10, 10, "waiting"])
  }))

it.effect.each([["sliding-window", 1000], ["fixed-window", 1000], ["token-bucket", 600], ["spaced", 1500]] as const)(
  "an overrun is a debt that later calls wait for: %j",
  ([algorithm, start]) =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: { algorithm, limit: 1000, window: 1000 } })
      yield* (yield* Limiter.acquire(limiter, { cost: 100 })).settle(1500)
      expect(yield* fatesAfter(5000, yield* call(limiter, { cost: 100 }))).toEqual([start])
    })
)

it.effect.each(counting)(
  "once its window has passed, an overrun still counts and a refund does not: %s",
  (algorithm) =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: { algorithm, limit: 1000, window: 1000 } })
      const [over, under] = yield* Effect.replicateEffect(Limiter.acquire(limiter, { cost: 500 }), 2)
      yield* TestClock.adjust(5000)
      yield* over.settle(800)
      yield* under.settle(0)
      expect(yield* remaining(limiter)).toEqual([700])
    })
)

it.effect.each(counting)(
  "settling again replaces the last figure, also after release: %s",
  (algorithm) =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: { algorithm, limit: 1000, window: 1000 } })
      for (const [estimate, left] of [[500, 800], [0, 600]]) {
        const permit = yield* Limiter.acquire(limiter, { cost: estimate })
        for (const actual of [300, 300, 700]) yield* permit.settle(actual)
        yield* permit.release
        yield* permit.settle(200)
        expect(yield* remaining(limiter)).toEqual([left])
      }
    })
)

it.effect("a function of the result settles a success; a failure or undefined keeps the estimate", () =>
  Effect.gen(function*() {
    const limiter = yield* llm
    const ask = (reply: Effect.Effect<number | undefined, string>) =>
      reply.pipe(
        Limiter.limit(limiter, {
          cost: { tokens: 300 },
          settle: (used) => used === undefined ? used : { tokens: used }
        })
      )
    expect(yield* ask(Effect.succeed(50))).toBe(50)
    yield* ask(Effect.succeed(undefined))
    expect(yield* Effect.flip(ask(Effect.fail("down")))).toBe("down")
    expect(yield* remaining(limiter)).toEqual([7, 350])
  }))

it.effect("an overrun is charged before the freed permit starts the next call", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ concurrency: 1, rate: "10/s" })
    yield* Effect.sleep(100).pipe(
      Limiter.limit(limiter, { settle: () => 10 }),
      Effect.forkChild({ startImmediately: true })
    )
    expect(yield* fatesAfter(2000, yield* call(limiter))).toEqual([1000])
  }))

it.effect("a settle function that throws frees the permit", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ concurrency: 1 })
    const exit = yield* Effect.succeed("{").pipe(
      Limiter.limit(limiter, { settle: (text) => JSON.parse(text) }),
      Effect.exit
    )
    expect(Exit.hasDies(exit)).toBe(true)
    expect((yield* Limiter.stats(limiter)).available).toBe(1)
  }))

it.effect.each([-1, NaN, Infinity, "5", null, { tokens: -1 }, { tokens: undefined }, { token: 5 }, 5])(
  "a bad real cost is refused and changes nothing: %j",
  (actual) =>
    Effect.gen(function*() {
      const limiter = yield* llm
      const permit = yield* Limiter.acquire(limiter, { cost: { tokens: 300 } })
      expect((yield* Effect.flip(permit.settle(actual as never))).reason._tag).toBe("InvalidCall")
      expect(yield* remaining(limiter)).toEqual([9, 700])
    })
)

it.effect("reaches every member of all, and the chosen member of any", () =>
  Effect.gen(function*() {
    const [a, b, c] = yield* Effect.replicateEffect(Limiter.make({ rate: tokens }), 3)
    const limiter = Limiter.all([a, Limiter.any([b, c])])
    yield* (yield* Limiter.acquire(limiter, { cost: { tokens: 600 } })).settle({ tokens: 100 })
    expect(yield* remaining(limiter)).toEqual([900, 900, 1000])
  }))

it.effect.each(counting)("reaches a rate that update has changed to %s", (algorithm) =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ rate: tokens })
    const permit = yield* Limiter.acquire(limiter, { cost: { tokens: 100 } })
    yield* Limiter.update(limiter, { rate: { ...tokens, algorithm, limit: 2000 } })
    yield* permit.settle({ tokens: 900 })
    expect(yield* remaining(limiter)).toEqual([1100])
  }))
