import { expect, it } from "@effect/vitest"
import { Clock, Context, Effect, Exit, Fiber, Logger, Scope, Stream } from "effect"
import { TestClock } from "effect/testing"
import { Batch, Debounce, type LimiterError, Throttle } from "../../src/index.js"

const start = Effect.forkChild({ startImmediately: true })
const stamp = (value: unknown) => Effect.map(Clock.currentTimeMillis, (now) => `${value}@${now}`)
const reasonOf = <A>(fiber: Fiber.Fiber<A, LimiterError>) =>
  Effect.map(Effect.flip(Fiber.join(fiber)), (error) => error.reason._tag)
const timers = TestClock.testClockWith((clock) => Effect.sync(() => clock.stateUnsafe().sleeps.length))

/** Work that takes 500 ms, and logs how it ended. */
const slow = (log: Array<string>) => (value: unknown) =>
  Effect.sleep(500).pipe(
    Effect.onExit((exit) => Effect.sync(() => log.push(`${value} ${Exit.isSuccess(exit) ? "done" : "interrupted"}`)))
  )

it.effect("Throttle runs the first call now, and the latest when the wait ends", () =>
  Effect.gen(function*() {
    const paced = yield* Throttle.make(stamp, { wait: 100 })
    expect(yield* paced("a")).toBe("a@0")
    const rest = yield* Effect.forEach(["b", "c"], (name) => start(paced(name)))
    yield* TestClock.adjust(1000)
    expect(yield* Fiber.joinAll(rest)).toEqual(["c@100", "c@100"])
  }))

it.effect("Debounce runs B at 350 when A runs from 100 to 300 and B is called at 250", () =>
  Effect.gen(function*() {
    const paced = yield* Debounce.make((name: string) => Effect.tap(stamp(name), Effect.sleep(200)), { wait: 100 })
    const a = yield* start(paced("A"))
    const b = yield* start(Effect.delay(paced("B"), 250))
    yield* TestClock.adjust(1000)
    expect(yield* Fiber.joinAll([a, b])).toEqual(["A@100", "B@350"])
  }))

it.effect("Batch gives each caller its own result", () =>
  Effect.gen(function*() {
    const add = yield* Batch.make((items: Array<number>) => Effect.forEach(items, stamp), { wait: 100, maxSize: 2 })
    const all = yield* start(Effect.forEach([1, 2, 3], (n) => add(n), { concurrency: "unbounded" }))
    yield* TestClock.adjust(1000)
    expect(yield* Fiber.join(all)).toEqual(["1@0", "2@0", "3@100"])
  }))

it.effect("a rate-limited function fails with the time to come back", () =>
  Effect.gen(function*() {
    const limited = yield* Throttle.makeRateLimited(stamp, { limit: 1, window: 1000 })
    yield* limited("a")
    yield* TestClock.adjust(400)
    expect((yield* Effect.flip(limited("b"))).retryAfter).toBe(600)
    yield* TestClock.adjust(600)
    expect(yield* limited("c")).toBe("c@1000")
  }))

it.effect("passes on services, failures and defects", () =>
  Effect.gen(function*() {
    class Name extends Context.Service<Name, string>()("Name") {}
    const paced = yield* Throttle.make((run: () => Effect.Effect<string, string, Name>) => run(), { wait: 0 }).pipe(
      Effect.provideService(Name, "Ada")
    )
    expect(yield* paced(() => Name)).toBe("Ada")
    expect(yield* Effect.flip(paced(() => Effect.fail("typed")))).toBe("typed")
    const thrown = yield* Effect.exit(paced(() => JSON.parse("{")))
    expect(Exit.hasDies(thrown)).toBe(true)
    expect((yield* paced.state).totals.failed).toBe(2)
  }))

it.effect("drops or interrupts a run when its last caller is interrupted, and not before", () =>
  Effect.gen(function*() {
    const log: Array<string> = []
    const paced = yield* Debounce.make(slow(log), { wait: 100 })
    yield* Effect.flatMap(start(paced("never")), Fiber.interrupt)
    expect(yield* timers).toBe(0)
    const [a, b] = yield* Effect.forEach(["a", "b"], (name) => start(paced(name)))
    yield* TestClock.adjust(200)
    yield* Fiber.interrupt(a)
    expect(log).toEqual([])
    yield* Fiber.interrupt(b)
    yield* TestClock.adjust(1000)
    expect(log).toEqual(["b interrupted"])
    expect(yield* paced.state).toMatchObject({ running: 0, totals: { cancelled: 1, started: 1, failed: 0 } })
  }))

it.effect("takes an interrupted caller's item out of its batch", () =>
  Effect.gen(function*() {
    const log: Array<string> = []
    const add = yield* Batch.make(slow(log), { wait: 100 })
    const [a, b, c] = yield* Effect.forEach([0, 20, 40], (at) => start(Effect.delay(add(at), at)))
    yield* TestClock.adjust(50)
    yield* Fiber.interrupt(a)
    expect(yield* add.state).toMatchObject({ items: [20, 40], nextRunAt: 120 })
    yield* TestClock.adjust(100)
    yield* Fiber.interrupt(b)
    expect(log).toEqual([])
    yield* Fiber.interrupt(c)
    yield* TestClock.adjust(1000)
    expect(log).toEqual(["20,40 interrupted"])
  }))

it.effect("has the controls", () =>
  Effect.gen(function*() {
    const paced = yield* Debounce.make((name: string) => name === "endless" ? Effect.never : stamp(name), { wait: 100 })
    const cancelled = yield* start(paced("a"))
    yield* paced.cancel
    expect(yield* reasonOf(cancelled)).toBe("Cleared")
    yield* start(paced("b"))
    expect([yield* paced.flush, yield* paced.flush]).toEqual(["b@0", undefined])
    expect((yield* Effect.flip(paced.update({ wait: "soon" }))).option).toBe("wait")
    yield* paced.update({ wait: 10 })
    const aborted = yield* start(paced("endless"))
    yield* TestClock.adjust(10)
    expect((yield* paced.state).running).toBe(1)
    yield* paced.abort
    expect(yield* reasonOf(aborted)).toBe("Cleared")
    yield* paced.reset
    expect(yield* paced.state).toMatchObject({ lastResult: undefined, totals: { calls: 0 } })
  }))

it.effect("closes with its scope: callers are answered, runs are awaited, and changes end", () =>
  Effect.gen(function*() {
    const scope = yield* Scope.make()
    const work = () => Effect.onInterrupt(Effect.never, () => Effect.sleep(30))
    const paced = yield* Scope.provide(Throttle.make(work, { wait: 100 }), scope)
    const states = yield* start(Stream.runCollect(paced.changes))
    const calls = [yield* start(paced()), yield* start(paced())]
    yield* TestClock.adjust(10)
    const closing = yield* start(Effect.andThen(Scope.close(scope, Exit.void), Clock.currentTimeMillis))
    expect(yield* Effect.forEach([...calls, yield* start(paced())], reasonOf)).toEqual(["Closed", "Closed", "Closed"])
    yield* TestClock.adjust(30)
    expect(yield* Fiber.join(closing)).toBe(40)
    expect(yield* timers).toBe(0)
    const seen = yield* Fiber.join(states)
    expect(seen).toContainEqual(expect.objectContaining({ waiting: 1, running: 1 }))
    expect(seen.at(-1)).toMatchObject({ closed: true, running: 0 })
  }))

it.effect("offer does not wait, outlives other callers, and logs a failure once", () =>
  Effect.gen(function*() {
    const logged: Array<unknown> = []
    const paced = yield* Debounce.make((name: string) => Effect.fail(name), { wait: 100 }).pipe(
      Effect.provide(Logger.layer([Logger.make(({ message }) => logged.push(message))]))
    )
    expect([yield* paced.offer("a"), yield* paced.offer("b")]).toEqual([true, true])
    yield* Effect.flatMap(start(paced("c")), Fiber.interrupt)
    yield* TestClock.adjust(100)
    expect((yield* paced.state).lastError).toBe("c")
    yield* paced.update({ enabled: false })
    expect(yield* paced.offer("d")).toBe(false)
    expect(logged).toEqual([["effect-limits: a paced function failed"]])
  }))

it.effect("can flush in a finalizer", () =>
  Effect.gen(function*() {
    const sent: Array<Array<number>> = []
    yield* Effect.scoped(Effect.gen(function*() {
      const add = yield* Batch.make((items: Array<number>) => Effect.sync(() => void sent.push(items)), { wait: 100 })
      yield* Effect.addFinalizer(() => Effect.ignore(add.flush))
      yield* add.offer(1)
    }))
    expect(sent).toEqual([[1]])
  }))

it.effect("fails with InvalidOptions", () =>
  Effect.gen(function*() {
    expect((yield* Effect.flip(Batch.make(() => Effect.void, { wait: 1, maxSize: 1.5 }))).option).toBe("maxSize")
    expect((yield* Effect.flip(Debounce.make(Effect.void as never, { wait: 1 }))).option).toBe("f")
  }))
