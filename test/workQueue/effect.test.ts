import { expect, it } from "@effect/vitest"
import { Cause, Clock, Context, Effect, Exit, Fiber, Scope, Stream } from "effect"
import { TestClock } from "effect/testing"
import * as fc from "fast-check"
import * as Limiter from "../../src/Limiter.js"
import * as WorkQueue from "../../src/WorkQueue.js"
import { logInto, range } from "../pipeline/support.js"
import { forAll } from "../support/seeded.js"

const start = Effect.forkChild({ startImmediately: true })

/** A queue whose handler takes 10 ms, with a log of starts and refusals. */
const logged = Effect.fnUntraced(function*(options: WorkQueue.Options<unknown, void, never> = {}) {
  const log: Array<string> = []
  const note = (text: unknown) => Effect.map(Clock.currentTimeMillis, (now) => log.push(`${text}@${now}`))
  const queue = yield* WorkQueue.make((item: unknown) => Effect.andThen(note(item), Effect.sleep(10)), {
    concurrency: 1,
    onRefused: (error, item) => note(`${item} ${error.reason._tag}`),
    ...options
  })
  return { log, note, queue }
})

it.effect("falsy items each get a call, in order, and a producer waits for room", () =>
  Effect.gen(function*() {
    const { log, note, queue } = yield* logged({ queue: { capacity: 1 } })
    yield* Effect.forEach([0, "", false, null, undefined], (item) => WorkQueue.put(queue, item)).pipe(
      Effect.andThen(note("put")),
      Effect.andThen(WorkQueue.drain(queue)),
      Effect.andThen(note("drained")),
      start
    )
    yield* TestClock.adjust(100)
    expect(log).toEqual(["0@0", "@10", "false@20", "null@30", "put@30", "undefined@40", "drained@50"])
  }))

it.effect("holds until a threshold, expires, refuses and flushes", () =>
  Effect.gen(function*() {
    const { log, queue } = yield* logged({ startAt: 2, maxWait: 50, queue: { capacity: 2 }, retry: 2 })
    yield* WorkQueue.add(queue, "a")
    yield* TestClock.adjust(100)
    yield* WorkQueue.pause(queue)
    expect(yield* Effect.forEach(["b", "c", "d"], (item) => WorkQueue.add(queue, item))).toEqual([true, true, false])
    yield* start(WorkQueue.flush(queue))
    yield* TestClock.adjust(100)
    expect(log).toEqual(["a WaitExceeded@50", "d QueueFull@100", "b@100", "c@110"])
    expect((yield* WorkQueue.state(queue)).totals).toEqual({
      added: 4,
      succeeded: 2,
      failed: 0,
      expired: 1,
      refused: 1
    })
  }))

it.effect("run gives the handler's result or error, under a limiter from the context", () =>
  Effect.gen(function*() {
    class Api extends Context.Service<Api, Limiter.Limiter>()("Api") {}
    const api = yield* Limiter.make({ rate: "2/hour" })
    const queue = yield* WorkQueue.make((n: number) => n > 0 ? Effect.succeed(n) : Effect.fail("zero"), {
      limiter: Api
    }).pipe(Effect.provideService(Api, api))
    expect(yield* WorkQueue.run(queue, 1)).toBe(1)
    expect(yield* Effect.flip(WorkQueue.run(queue, 0))).toBe("zero")
    expect(yield* Effect.flip(WorkQueue.run(queue, 2, { maxWait: 5 }))).toMatchObject({ retryAfter: 3_600_000 })
    expect(yield* Effect.flip(WorkQueue.add(queue, 2, { cost: -1 }))).toMatchObject({ reason: { option: "cost" } })
  }))

it.effect("interrupting run or put calls the item off", () =>
  Effect.gen(function*() {
    const { log, queue } = yield* logged({ queue: { capacity: 1 } })
    const running = yield* start(WorkQueue.run(queue, "running"))
    const pending = yield* start(WorkQueue.run(queue, "pending"))
    const blocked = yield* start(WorkQueue.put(queue, "blocked"))
    yield* start(WorkQueue.put(queue, "last"))
    yield* Effect.forEach([blocked, pending, running], Fiber.interrupt)
    yield* TestClock.adjust(10)
    expect(log).toEqual(["running@0", "last@0"])
  }))

it.effect("closing the scope answers everyone and waits for handlers and hooks", () =>
  Effect.gen(function*() {
    const scope = yield* Scope.make()
    const interrupted: Array<unknown> = []
    const { log, queue } = yield* logged({
      queue: { capacity: 1 },
      onError: (cause, item) =>
        Effect.andThen(Effect.yieldNow, Effect.sync(() => Cause.hasInterruptsOnly(cause) && interrupted.push(item)))
    }).pipe(Scope.provide(scope))
    const states = yield* start(Stream.runCollect(WorkQueue.changes(queue)))
    yield* TestClock.adjust(0)
    yield* WorkQueue.add(queue, "a")
    yield* WorkQueue.add(queue, "b")
    const producer = yield* start(Effect.flip(WorkQueue.put(queue, "c")))
    yield* TestClock.adjust(5)
    yield* Scope.close(scope, Exit.void)
    expect([log, interrupted]).toEqual([["a@0", "b Closed@5"], ["a"]])
    expect((yield* Fiber.join(producer)).reason._tag).toBe("Closed")
    expect((yield* Fiber.join(states)).map((state) => state.status)).toEqual(["idle", "running", "closed"])
  }))

it.effect("logs a failure that nobody hears of, and goes on", () =>
  Effect.gen(function*() {
    const lines: Array<unknown> = []
    const queue = yield* WorkQueue.make((n: number) => n ? Effect.void : Effect.die("bug")).pipe(logInto(lines))
    yield* Effect.forEach([0, 1], (n) => WorkQueue.add(queue, n))
    yield* WorkQueue.drain(queue)
    expect(lines).toEqual([["effect-limits: a work queue's handler failed"]])
    expect((yield* WorkQueue.state(queue)).totals).toMatchObject({ succeeded: 1, failed: 1 })
  }))

it.effect("refuses bad options by name", () =>
  Effect.gen(function*() {
    expect(yield* Effect.flip(WorkQueue.make(Effect.succeed, { startAt: -1 }))).toMatchObject({ option: "startAt" })
    const { queue } = yield* logged()
    expect(yield* Effect.flip(WorkQueue.update(queue, { rate: "often" }))).toMatchObject({ option: "rate" })
  }))

it("under any mix of operations, stays within its bounds and accounts for every item once", () => {
  const operations = fc.array(
    fc.constantFrom("add", "add", "put", "put", "run", "pause", "resume", "flush", "clear", "abort", "tick", "tick"),
    { maxLength: 40 }
  )
  const options = fc.record({
    capacity: fc.constantFrom(2, 4, Infinity),
    startAt: fc.constantFrom(1, 2),
    maxWait: fc.constantFrom(15, Infinity),
    retry: fc.constantFrom(undefined, { times: 1, delay: 5, jitter: false })
  })
  return forAll(fc.tuple(options, operations), 200, ([{ capacity, ...rest }, steps]) =>
    Effect.gen(function*() {
      const ended: Array<number> = []
      const tried = new Set<number>()
      const handler = (n: number) => (tried.add(n), Effect.delay(n % 3 ? Effect.void : Effect.fail(n), 10))
      const end = (_: unknown, item: number) => Effect.sync(() => ended.push(item))
      const queue = yield* WorkQueue.make(handler, {
        ...rest,
        concurrency: 2,
        queue: { capacity },
        onSuccess: end,
        onError: end,
        onRefused: end
      })
      let items = 0
      const callers: Array<Fiber.Fiber<unknown, unknown>> = []
      for (const step of steps) {
        if (step === "tick") yield* TestClock.adjust(7)
        else if (step === "add" || step === "put" || step === "run") {
          callers.push(yield* start(WorkQueue[step](queue, items++)))
        } else callers.push(yield* start(WorkQueue[step](queue)))
        const { active, pending } = yield* WorkQueue.state(queue)
        expect(active.length).toBeLessThanOrEqual(2)
        expect(pending.filter((n) => !tried.has(n)).length).toBeLessThanOrEqual(capacity)
      }
      yield* WorkQueue.resume(queue)
      callers.push(yield* start(WorkQueue.drain(queue)))
      yield* TestClock.adjust(10_000)
      expect(callers.filter((fiber) => fiber.pollUnsafe() === undefined).length).toBe(0)
      expect(ended.sort((a, b) => a - b)).toEqual(range(items))
      const { status, totals: { added, ...ends } } = yield* WorkQueue.state(queue)
      expect([status, added, Object.values(ends).reduce((a, b) => a + b)]).toEqual(["idle", items, items])
    }))
})
