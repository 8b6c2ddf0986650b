import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Exit, Fiber, Scheduler, Scope } from "effect"
import { TestClock } from "effect/testing"
import { Limiter, type LimiterError } from "../../src/index.js"
import { type Kind, kinds } from "./kinds.js"

/** Where the limits are kept, and how to pass virtual time there. */
export type Backend = Effect.Effect<
  { options: Limiter.Options; advance: (millis: number) => Effect.Effect<void> },
  never,
  Scope.Scope
>

const setUp = Effect.fnUntraced(function*(backend: Backend, kind: Kind, common: Limiter.Options = {}) {
  const { advance, options } = yield* backend
  const scope = yield* Scope.fork(yield* Effect.scope)
  const limiter = yield* Scope.provide(kind.make({ ...options, ...common }), scope)
  const log: Record<string, number | string> = {}
  const refusals: Record<string, LimiterError> = {}
  const note = (name: string, tag?: string) =>
    Effect.map(Clock.currentTimeMillis, (now) => log[name] = tag ? `${tag} at ${now}` : now)
  /** Makes a call, and lets all that it causes at this instant happen. */
  const call = (name: string, options?: Limiter.CallOptions, end: Effect.Effect<void, string> = Effect.void) =>
    note(name).pipe(
      Effect.andThen(Effect.sleep(kind.duration)),
      Effect.andThen(end),
      Limiter.limit(limiter, options),
      Effect.catchTag("LimiterError", (error) => note(name, (refusals[name] = error).reason._tag)),
      Effect.forkChild({ startImmediately: true }),
      Effect.tap(() => advance(0))
    )
  const calls = (...names: Array<string>) => Effect.forEach(names, (name) => call(name))
  return { advance, call, calls, close: Scope.close(scope, Exit.void), limiter, log, refusals }
})

const sleeps = TestClock.testClockWith((clock) => Effect.sync(() => clock.stateUnsafe().sleeps.length))

/** What every kind of limiter must do alike. */
export const conformance = (backend: Backend, scheduler?: Scheduler.Scheduler) =>
  describe.each(Object.entries(kinds))("%s", (name, kind) => {
    const test = (
      title: string,
      common: Limiter.Options,
      body: (
        t: Effect.Success<ReturnType<typeof setUp>>
      ) => Generator<Effect.Effect<unknown, unknown, Scope.Scope>, void>
    ) => it.effect(title, () => {
      const run = Effect.flatMap(setUp(backend, kind, common), (t) => Effect.gen(() => body(t)))
      return scheduler ? Effect.provideService(run, Scheduler.Scheduler, scheduler) : run
    })

    test("starts calls in order, never over and never idle, and leaves nothing", {}, function*(t) {
      yield* t.calls("a", "b", "c", "d")
      expect(yield* Limiter.stats(t.limiter)).toMatchObject({ running: 1, waiting: 3 })
      yield* t.advance(4000)
      expect(t.log).toEqual({ a: 0, b: 1000, c: 2000, d: 3000 })
      expect(yield* Limiter.stats(t.limiter)).toMatchObject({ running: 0, waiting: 0, totals: { finished: 4 } })
      expect(yield* sleeps).toBe(0)
    })

    test("serves higher priorities first, and a changed priority at once", {}, function*(t) {
      yield* t.calls("a", "b")
      yield* t.call("promoted", { meta: "promote" })
      yield* t.call("urgent", { priority: 1 })
      yield* Limiter.setPriority(t.limiter, (call) => call.meta === "promote", 2)
      yield* t.advance(4000)
      expect(t.log).toEqual({ a: 0, promoted: 1000, urgent: 2000, b: 3000 })
    })

    test("serves the newest first under lifo", { queue: { order: "lifo" } }, function*(t) {
      yield* t.calls("a", "b", "c")
      yield* t.advance(3000)
      expect(t.log).toEqual({ a: 0, c: 1000, b: 2000 })
    })

    test("takes turns between tenants under fair order", { queue: { order: "fair" } }, function*(t) {
      for (const call of ["a1", "a2", "a3", "a4", "b1"]) yield* t.call(call, { tenant: call[0] })
      yield* t.advance(5000)
      expect(t.log).toEqual({ a1: 0, a2: 1000, b1: 2000, a3: 3000, a4: 4000 })
    })

    test("gives a cancelled call's turn to the next", {}, function*(t) {
      const [, b] = yield* t.calls("a", "b", "c")
      yield* t.advance(500)
      yield* Fiber.interrupt(b)
      yield* t.advance(2500)
      expect(t.log).toEqual({ a: 0, c: 1000 })
    })

    test("frees the slot of a task that fails, and passes its error on", {}, function*(t) {
      const failing = yield* t.call("a", undefined, Effect.fail("boom"))
      yield* t.call("b")
      yield* t.advance(2000)
      expect(yield* Effect.flip(Fiber.join(failing))).toBe("boom")
      expect(t.log).toEqual({ a: 0, b: 1000 })
    })

    test("refuses a call that is late, and charges it nothing", {}, function*(t) {
      yield* t.call("a", { maxWait: 0 })
      yield* t.call("now or never", { maxWait: 0 })
      yield* t.call("impatient", { maxWait: 600 })
      yield* t.call("just in time", { maxWait: 1001 })
      yield* t.advance(2000)
      const early = kind.timed || name.endsWith("from finish")
      expect(t.log).toEqual({
        "a": 0,
        "now or never": "WaitExceeded at 0",
        "impatient": `WaitExceeded at ${early ? 0 : 600}`,
        "just in time": 1000
      })
      if (kind.timed) expect(t.refusals.impatient.retryAfter).toBe(1000)
    })

    if (kind.oversized) {
      test("refuses at once a call that can never fit", {}, function*(t) {
        yield* t.call("huge", kind.oversized)
        yield* t.call("bad", { cost: NaN })
        yield* t.call("a")
        expect(t.log).toEqual({ huge: "CostTooLarge at 0", bad: "InvalidCall at 0", a: 0 })
        yield* t.advance(1000)
      })
    }

    // A member without a bound would take the overflow of an `any`.
    if (name !== "any") {
      test("refuses the newcomer to a full queue", { queue: { capacity: 1 } }, function*(t) {
        yield* t.calls("a", "b", "c")
        yield* t.advance(2000)
        expect(t.log).toEqual({ a: 0, b: 1000, c: "QueueFull at 0" })
      })

      test("admits what fits when nobody may wait", { queue: { capacity: 0 } }, function*(t) {
        yield* t.calls("a", "b")
        yield* t.advance(1000)
        yield* t.call("c")
        yield* t.advance(1000)
        expect(t.log).toEqual({ a: 0, b: "QueueFull at 0", c: 1000 })
      })

      test("drops the oldest of a full queue", { queue: { capacity: 1, overflow: "drop-oldest" } }, function*(t) {
        yield* t.calls("a", "b", "c")
        yield* t.advance(2000)
        expect(t.log).toEqual({ a: 0, b: "QueueFull at 0", c: 1000 })
      })
    }

    test("starts nothing while paused or held", {}, function*(t) {
      yield* Limiter.pause(t.limiter)
      yield* t.calls("a", "b")
      yield* t.advance(2000)
      yield* Limiter.resume(t.limiter)
      yield* t.advance(0)
      yield* Limiter.holdFor(t.limiter, 3000)
      yield* t.advance(4000)
      expect(t.log).toEqual({ a: 2000, b: 5000 })
    })

    test("answers every waiter on clear, and goes on", {}, function*(t) {
      const [a] = yield* t.calls("a", "b", "c")
      expect(yield* Limiter.clear(t.limiter)).toBe(2)
      yield* t.call("d")
      yield* t.advance(2000)
      expect(t.log).toEqual({ a: 0, b: "Cleared at 0", c: "Cleared at 0", d: 1000 })
      expect(a.pollUnsafe()).toEqual(Exit.void)
    })

    test("answers every waiter on close, lets the running call finish, and keeps no timer", {}, function*(t) {
      const [a] = yield* t.calls("a", "b")
      yield* t.close
      yield* t.call("c")
      yield* t.advance(1000)
      expect(t.log).toEqual({ a: 0, b: "Closed at 0", c: "Closed at 0" })
      expect(a.pollUnsafe()).toEqual(Exit.void)
      expect(yield* sleeps).toBe(0)
    })

    test("is idle when the last call ends", {}, function*(t) {
      yield* t.calls("a", "b")
      const idle = yield* Effect.forkChild(Effect.andThen(Limiter.awaitIdle(t.limiter), Clock.currentTimeMillis))
      yield* t.advance(3000)
      expect(yield* Fiber.join(idle)).toBe(1000 + kind.duration)
    })
  })
