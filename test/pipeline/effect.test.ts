import { describe, expect, it } from "@effect/vitest"
import { Cause, Clock, Context, Deferred, Effect, Exit, Fiber, Scheduler, Stream } from "effect"
import { TestClock } from "effect/testing"
import * as fc from "fast-check"
import * as Keyed from "../../src/Keyed.js"
import * as Limiter from "../../src/Limiter.js"
import * as Pipeline from "../../src/Pipeline.js"
import { forAll } from "../support/seeded.js"
import { counted, logInto, range } from "./support.js"

/** The effect's result, with the clock moved on meanwhile. */
const within = <A, E, R>(millis: number, effect: Effect.Effect<A, E, R>) =>
  Effect.gen(function*() {
    const fiber = yield* Effect.forkChild(effect, { startImmediately: true })
    yield* TestClock.adjust(millis)
    return yield* Fiber.join(fiber)
  })

const now = () => Clock.currentTimeMillis

describe("forEach", () => {
  it.effect("cap 5, 50 items, the third fails: peak 5, 49 results, 1 error", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 5 })
      let peak = 0
      const work = Effect.fnUntraced(function*(n: number) {
        peak = Math.max(peak, (yield* Limiter.stats(limiter)).running)
        yield* Effect.sleep(10)
        return n === 2 ? yield* Effect.fail("third") : n
      })
      const { errors, results } = yield* within(100, Pipeline.forEach(range(50), work, { limiter, errors: "collect" }))
      expect([peak, results.length, errors]).toEqual([5, 49, [{ _tag: "Failed", item: 2, index: 2, error: "third" }]])
    }))

  for (const retry of [undefined, { while: () => false }]) {
    it.effect(`cap 2, the first of 10 fails: no third starts${retry ? ", with retry" : ""}`, () =>
      Effect.gen(function*() {
        const limiter = yield* Limiter.make({ concurrency: 2 })
        const source = counted(10)
        const log: Array<string> = []
        const work = (n: number) =>
          Effect.sync(() => log.push(`start ${n}`)).pipe(
            Effect.andThen(n === 0 ? Effect.delay(Effect.fail("first"), 10) : Effect.never),
            Effect.onInterrupt(() => Effect.delay(Effect.sync(() => log.push(`cleaned ${n}`)), 5))
          )
        const ended = Effect.all([Effect.flip(Pipeline.forEach(source, work, { limiter, retry })), now()])
        expect(yield* within(100, ended)).toEqual(["first", 15])
        expect(log).toEqual(["start 0", "start 1", "cleaned 1"])
        expect(source).toMatchObject({ pulled: 3, closed: true })
        expect(yield* Limiter.stats(limiter)).toMatchObject({ running: 0, waiting: 0, totals: { started: 2 } })
      }))
  }

  it.effect("falsy items each get a call, in order, from any kind of source", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 1 })
      const items = [0, "", false, null, undefined]
      async function* later() {
        yield* items
      }
      for (const source of [items, new Set(items), later(), Stream.rechunk(Stream.fromArray(items), 2)]) {
        expect(yield* Pipeline.forEach(source, Effect.succeed, { limiter })).toEqual(items)
      }
      expect(yield* Pipeline.forEach(Stream.empty, Effect.succeed, { limiter })).toEqual([])
    }))

  it.effect("takes a service tag, and gives the work the caller's services", () =>
    Effect.gen(function*() {
      class Api extends Context.Service<Api, Limiter.Limiter>()("Api") {}
      const api = yield* Limiter.make({ rate: "2/s", queue: { capacity: 0 }, maxWait: 0 })
      const starts = Pipeline.forEach(range(5), () => Effect.andThen(Api, now()), { limiter: Api })
      expect(yield* within(2000, Effect.provideService(starts, Api, api))).toEqual([0, 0, 1000, 1000, 2000])
    }))

  it.effect("times out, retries and settles each item", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 1, rate: "100/hour" })
      const tries: Array<string> = []
      const work = Effect.fnUntraced(function*(item: string) {
        if (tries.push(`${item}@${yield* now()}`) === 1) return yield* Effect.never
        return item.length
      }, Effect.timeout(20))
      const retry = { delay: 50, jitter: false }
      yield* within(100, Pipeline.forEach(["slow", "quick"], work, { limiter, retry, settle: (length) => length }))
      expect(tries).toEqual(["slow@0", "quick@20", "slow@70"])
      expect((yield* Limiter.stats(limiter)).rates[0].remaining).toBe(100 - 1 - 5 - 4)
    }))

  it.effect("stops early, reports progress, and waits for a slow or failing observer only at the end", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 1 })
      const seen: Array<string> = []
      const logged: Array<unknown> = []
      const run = Pipeline.forEach(range(4), () => Effect.delay(now(), 10), {
        limiter,
        errors: "settled",
        until: ({ finished }) => finished === 2,
        onProgress: ({ _tag, item, total }) =>
          Effect.delay(Effect.sync(() => seen.push(`${_tag} ${item}/${total}`)), 100).pipe(Effect.flip)
      })
      expect(yield* within(200, run).pipe(logInto(logged)))
        .toMatchObject([{ value: 10 }, { value: 20 }, { _tag: "Skipped" }, { _tag: "Skipped" }])
      expect(seen).toEqual(["Started 0/4", "Done 0/4", "Started 1/4", "Done 1/4"])
      expect(logged.length).toBe(4)
      expect((yield* Limiter.stats(limiter)).totals.started).toBe(2)
    }))

  it.effect("collects no defect", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make()
      const boom = () => {
        throw "boom"
      }
      const options = { limiter, errors: "collect" } as const
      const runs = [
        Pipeline.forEach([1], () => Effect.die("boom"), options),
        Pipeline.forEach([1], boom, options),
        Pipeline.forEach([1], Effect.succeed, { ...options, perItem: boom }),
        Pipeline.forEach([1], Effect.succeed, { ...options, until: boom }),
        Pipeline.forEach({ [Symbol.iterator]: () => ({ next: boom }) }, Effect.succeed, options)
      ]
      for (const run of runs) {
        const exit = yield* Effect.exit(run)
        expect(Exit.isFailure(exit) && exit.cause.reasons).toMatchObject([{ _tag: "Die", defect: "boom" }])
      }
    }))

  it.live("an endless source of instant work can be interrupted", () =>
    Effect.gen(function*() {
      const source = counted()
      const run = Pipeline.forEach(source, () => Effect.void, { limiter: yield* Limiter.make(), discard: true })
      expect(yield* Effect.flip(Effect.timeout(run, 5))).toBeInstanceOf(Cause.TimeoutError)
      expect(source.closed).toBe(true)
    }))

  it.effect("leaks nothing when interrupted at any scheduler step", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 2 })
      let completed = 0
      for (let steps = 0; steps < 120; steps++) {
        const fiber = yield* Pipeline.forEach(Stream.range(0, 3), () => Effect.yieldNow, { limiter }).pipe(
          Effect.provideService(Scheduler.MaxOpsBeforeYield, 4),
          Effect.forkChild
        )
        for (let i = 0; i < steps; i++) yield* Effect.yieldNow
        yield* Fiber.interrupt(fiber)
        if (Exit.isSuccess(yield* Fiber.await(fiber))) completed++
        expect(yield* Limiter.stats(limiter)).toMatchObject({ running: 0, waiting: 0 })
      }
      expect(completed).toBeGreaterThan(0)
    }))

  it.effect("fails with InvalidCall for bad input", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make()
      const cases = [["items", 5, { limiter }], ["limiter", [1], undefined], ["timeout", [1], { limiter, timeout: 5 }]]
      for (const [option, items, options] of cases) {
        expect(yield* Effect.flip(Pipeline.forEach(items as never, Effect.succeed, options as never)))
          .toMatchObject({ reason: { _tag: "InvalidCall", option } })
      }
    }))

  it("starts each item exactly when submitting them all at once would", () => {
    const item = fc.record({ takes: fc.integer({ min: 1, max: 50 }), cost: fc.integer({ min: 1, max: 4 }) })
    const limits = fc.record({
      concurrency: fc.constantFrom(1, 2, 5, Infinity),
      rate: fc.constantFrom(undefined, "4/30ms", "10/100ms")
    })
    return forAll(
      fc.tuple(limits, fc.array(item, { maxLength: 25 })),
      100,
      ([options, items]) =>
        Effect.gen(function*() {
          const [a, b] = [yield* Limiter.make(options), yield* Limiter.make(options)]
          const work = ({ takes }: { takes: number }) => Effect.tap(now(), () => Effect.sleep(takes))
          const eager = Effect.forEach(items, (each) => Limiter.limit(a, { cost: each.cost })(work(each)), {
            concurrency: "unbounded"
          })
          const lazy = Pipeline.forEach(items, work, { limiter: b, perItem: ({ cost }) => ({ cost }) })
          const [expected, actual] = yield* within(10_000, Effect.all([eager, lazy], { concurrency: 2 }))
          expect(actual).toEqual(expected)
        })
    )
  })
})

describe("mapStream", () => {
  it.effect("gives results in input order, or as they finish", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make()
      const run = (ordered: boolean) =>
        Stream.make(30, 10, 20).pipe(
          Pipeline.mapStream((n) => Effect.as(Effect.sleep(n), n), { limiter, ordered }),
          Stream.runCollect
        )
      expect(yield* within(30, run(true))).toEqual([30, 10, 20])
      expect(yield* within(30, run(false))).toEqual([10, 20, 30])
    }))

  it.effect("a busy key holds up no other key", () =>
    Effect.gen(function*() {
      const perHost = yield* Keyed.make({ rate: "1/s" })
      const starts = Pipeline.mapStream(["a", "a", "a", "b"], now, { limiter: (host) => Keyed.get(perHost, host) })
      expect(yield* within(2000, Stream.runCollect(starts))).toEqual([0, 1000, 2000, 0])
    }))

  it.effect("gives what came before a failure of the source or the work", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 1 })
      const work = (n: number) => Effect.delay(n === 3 ? Effect.fail("work") : Effect.succeed(n), 10)
      const run = (source: Stream.Stream<number, string>) =>
        source.pipe(Pipeline.mapStream(work, { limiter }), Stream.catch(Stream.succeed), Stream.runCollect)
      expect(yield* within(50, run(Stream.concat(Stream.make(1, 2), Stream.fail("source"))))).toEqual([1, 2, "source"])
      expect(yield* within(50, run(Stream.make(1, 2, 3, 4)))).toEqual([1, 2, "work"])
    }))

  it.effect("a reader that stops ends the items first and the source after them", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 2 })
      const log: Array<string> = []
      const note = (text: string) => Effect.sync(() => void log.push(text))
      const first = yield* Stream.concat(Stream.make(0, 1), Stream.never).pipe(
        Stream.ensuring(note("source")),
        Pipeline.mapStream((n) => n ? Effect.ensuring(Effect.never, note("item")) : Effect.succeed(n), { limiter }),
        Stream.take(1),
        Stream.runCollect
      )
      expect([first, log]).toEqual([[0], ["item", "source"]])
      expect((yield* Limiter.stats(limiter)).running).toBe(0)
    }))

  it.effect(
    "holds a bounded number of a million items while the first blocks ordered output",
    () =>
      Effect.gen(function*() {
        const limiter = yield* Limiter.make({ concurrency: 8 })
        const source = counted(1_000_000)
        let delivered = 0
        let mostHeld = 0
        const first = yield* Deferred.make<number>()
        const fiber = yield* Pipeline.mapStream(source, (n) => n ? Effect.succeed(n) : Deferred.await(first), {
          limiter
        }).pipe(
          Stream.runForEachArray((chunk) =>
            Effect.sync(() => {
              for (const n of chunk) if (n === delivered) delivered++
              mostHeld = Math.max(mostHeld, source.pulled - delivered)
            })
          ),
          Effect.forkChild({ startImmediately: true })
        )
        yield* TestClock.adjust(9)
        expect([source.pulled, delivered]).toEqual([1024, 0])
        yield* Deferred.succeed(first, 0)
        yield* Fiber.join(fiber)
        expect([delivered, mostHeld]).toEqual([1_000_000, 1024])
      }),
    120_000
  )
})
