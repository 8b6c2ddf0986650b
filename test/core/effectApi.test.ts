import { describe, expect, it } from "@effect/vitest"
import { Clock, Config, ConfigProvider, Context, Effect, Fiber, Layer, Metric, Stream } from "effect"
import { TestClock } from "effect/testing"
import { Keyed, Limiter } from "../../src/index.js"
import { call, calls, fates, fatesAfter, remaining } from "../support/probes.js"

class A extends Context.Service<A, Limiter.Limiter>()("A") {}
class B extends Context.Service<B, Limiter.Limiter>()("B") {}
class PerUser extends Context.Service<PerUser, Keyed.Keyed>()("PerUser") {}

const Live = Layer.mergeAll(
  Limiter.layer(A, { rate: "1/s" }),
  Limiter.layer(B, { rate: "2/s" }),
  Keyed.layer(PerUser, { rate: "1/3s" })
)

/** Runs all at once, and gives their results after ten seconds. */
const together = <T, E, R>(effects: ReadonlyArray<Effect.Effect<T, E, R>>) =>
  Effect.gen(function*() {
    const fiber = yield* Effect.forkChild(Effect.all(effects, { concurrency: "unbounded" }))
    yield* TestClock.adjust(10_000)
    return yield* Fiber.join(fiber)
  })

const startsUnder = <R>(...sources: ReadonlyArray<Limiter.Source<R>>) =>
  together(sources.map((source) => Limiter.limit(Clock.currentTimeMillis, source)))

describe("layers for a tag of one's own", () => {
  it.effect("each tag is one budget", () =>
    Effect.gen(function*() {
      expect(yield* startsUnder<A | B>(A, A, B, B, B)).toEqual([0, 1000, 0, 0, 1000])
    }).pipe(Effect.provide(Live)))

  it.effect("without options there is no limit", () =>
    Effect.gen(function*() {
      expect(yield* startsUnder(A, A)).toEqual([0, 0])
    }).pipe(Effect.provide(Limiter.layer(A))))

  it.effect("layerConfig reads the environment", () =>
    Effect.gen(function*() {
      const ada = Keyed.get(PerUser, "ada")
      expect(yield* startsUnder<A | PerUser>(A, A, ada, ada)).toEqual([0, 2000, 0, 2000])
    }).pipe(
      Effect.provide([
        Limiter.layerConfig(A, { rate: Config.String("RATE") }),
        Keyed.layerConfig(PerUser, { rate: Config.String("RATE") })
      ]),
      Effect.provide(ConfigProvider.layer(ConfigProvider.fromEnvRecord({ RATE: "1/2s" })))
    ))

  it.effect("names a missing tag, missing options and a bad option", () =>
    Effect.gen(function*() {
      const optionOf = (layer: Layer.Layer<never, unknown>) =>
        Effect.map(Effect.flip(Layer.build(layer)), (error) => (error as { option: string }).option)
      expect(yield* optionOf(Limiter.layer({ rate: "1/s" } as never))).toBe("tag")
      expect(yield* optionOf(Limiter.layerConfig({} as never, {}))).toBe("tag")
      expect(yield* optionOf(Keyed.layer(PerUser as never))).toBe("options")
      expect(yield* optionOf(Limiter.layer(A, { rate: "often" }))).toBe("rate")
    }))
})

describe("data first", () => {
  it.effect("limit takes options, and tells a task that is a tag from a limiter", () =>
    Effect.gen(function*() {
      expect(yield* Limiter.limit(A, B, { cost: 2, settle: () => 1 })).toBe(yield* A)
      expect([yield* remaining(yield* A), yield* remaining(yield* B)]).toEqual([[1], [1]])
      expect(yield* Limiter.limit(A, {})(B)).toBe(yield* B)
      expect([yield* remaining(yield* A), yield* remaining(yield* B)]).toEqual([[0], [1]])
      expect((yield* Effect.flip(Limiter.limit(Effect.void, B, { permits: 0 }))).reason)
        .toMatchObject({ _tag: "InvalidCall", option: "permits" })
    }).pipe(Effect.provide(Live)))

  it.effect("a stored limit ignores the arguments that Effect.fn passes on", () =>
    Effect.gen(function*() {
      const echo = Effect.fn((other: Limiter.Limiter) => Effect.succeed(other), Limiter.limit(A))
      yield* echo(yield* B)
      expect([yield* remaining(yield* A), yield* remaining(yield* B)]).toEqual([[0], [2]])
    }).pipe(Effect.provide(Live)))

  it.effect("abortOn", () =>
    Effect.gen(function*() {
      expect(yield* Effect.flip(Limiter.abortOn(Effect.never, AbortSignal.abort("stop"))))
        .toMatchObject({ _tag: "Aborted", reason: "stop" })
    }))
})

describe("tags as members", () => {
  it.effect("all takes tags, keys of a tag and limiters", () =>
    Effect.gen(function*() {
      const b = yield* B
      const of = (user: string) => Limiter.all([Keyed.get(PerUser, user), A, b])
      expect(yield* startsUnder(of("ada"), of("bob"), of("ada"))).toEqual([0, 1000, 3000])
    }).pipe(Effect.provide(Live)))

  it.effect("any says which tag's limiter admitted the call", () =>
    Effect.gen(function*() {
      const either = Limiter.any([A, B])
      expect((yield* Limiter.acquire(either)).limiter).toBe(yield* A)
      expect((yield* Limiter.acquire(either)).limiter).toBe(yield* B)
    }).pipe(Effect.provide(Live)))

  it.effect("a kept combination is one limiter per set of services, so its controls reach its calls", () =>
    Effect.gen(function*() {
      const both = Limiter.all([Keyed.get(PerUser, "ada"), A])
      yield* Limiter.pause(both)
      const held = yield* call(yield* both)
      const elsewhere = yield* call(yield* Effect.provideService(both, A, yield* B))
      expect(fates(held, elsewhere)).toEqual(["waiting", 0])
      expect([yield* Keyed.keys(PerUser), yield* Keyed.size(PerUser)]).toEqual([["ada"], 1])
      yield* TestClock.adjust(5000)
      yield* Limiter.resume(both)
      expect(yield* fatesAfter(0, held)).toEqual([5000])
    }).pipe(Effect.provide(Live)))

  it("a member that is neither is refused at once", () => {
    expect(() => Limiter.all([A, "1/s" as never])).toThrow(/Invalid limiters: got "1\/s"/)
  })
})

describe("limitStream", () => {
  const slow = Stream.fromEffect(Clock.currentTimeMillis).pipe(
    Stream.concat(Stream.fromEffect(Effect.delay(Clock.currentTimeMillis, 100)))
  )

  it.effect("holds one permit from the first pull to the end, for each run", () =>
    Effect.gen(function*() {
      const limited = Limiter.limitStream(slow, A)
      expect(yield* together([Stream.runCollect(Stream.concat(limited, limited)), Stream.runCollect(limited)]))
        .toEqual([[0, 100, 200, 300], [100, 200]])
      expect(yield* Limiter.stats(A)).toMatchObject({ running: 0, waiting: 0 })
    }).pipe(Effect.provide(Limiter.layer(A, { concurrency: 1 }))))

  it.effect.each(
    [
      ["ends", (stream: Stream.Stream<number, unknown>) => stream, 100],
      ["is cut short", Stream.take(1), 0],
      ["is interrupted", Stream.interruptWhen(Effect.sleep(30)), 30],
      ["fails downstream", Stream.mapEffect(() => Effect.delay(Effect.fail("no"), 50)), 50]
    ] as const
  )("frees the permit after the stream's own resources when it %s", ([, end, at]) =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 1 })
      const stream = slow.pipe(Stream.ensuring(Effect.sleep(5)), Limiter.limitStream(limiter))
      yield* Effect.forkChild(Effect.exit(Stream.runDrain(end(stream))))
      yield* TestClock.adjust(0)
      const next = yield* call(limiter)
      expect(yield* fatesAfter(1000, next)).toEqual([at + 5])
    }))

  it.effect("a reader that leaves while it waits takes nothing, and a refusal fails the stream unopened", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "1/s" })
      yield* call(limiter)
      const never = Stream.fromEffect(Effect.die("opened"))
      const reader = yield* Effect.forkChild(Stream.runDrain(Limiter.limitStream(never, limiter)))
      yield* TestClock.adjust(10)
      yield* Fiber.interrupt(reader)
      const reasonOf = (options: Limiter.CallOptions) =>
        Effect.map(Effect.flip(Stream.runDrain(Limiter.limitStream(never, limiter, options))), (e) => e.reason._tag)
      expect([yield* reasonOf({ maxWait: 0 }), yield* reasonOf({ cost: -1 })]).toEqual(["WaitExceeded", "InvalidCall"])
      expect(yield* fatesAfter(1000, yield* call(limiter))).toEqual([1000])
    }))

  it.effect("the last cost that settle gives stands", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "100/min" })
      yield* Stream.make(undefined, 10, 30, undefined).pipe(
        Limiter.limitStream(limiter, { cost: 50, settle: (used) => used }),
        Stream.runDrain
      )
      expect(yield* remaining(limiter)).toEqual([70])
    }))
})

it.effect("retrySchedule runs an effect that while gives, and asks only if a retry is left", () =>
  Effect.gen(function*() {
    const askedOf = (times: number) =>
      Effect.gen(function*() {
        const asked: Array<string> = []
        const schedule = Limiter.retrySchedule({
          times,
          delay: 0,
          while: (error: string, attempt) => Effect.sync(() => asked.push(error + attempt) < 3)
        })
        yield* Effect.flip(Effect.retry(Effect.fail("down"), schedule))
        return asked
      })
    expect([yield* askedOf(9), yield* askedOf(1)]).toEqual([["down1", "down2", "down3"], ["down1"]])
  }))

it.effect("metrics have descriptions, and can be read by name and attributes alone", () =>
  Effect.gen(function*() {
    const running = Metric.value(Metric.gauge("limiter_running", { attributes: { limiter: "api" } }))
    yield* running
    yield* calls(yield* Limiter.make({ name: "api", concurrency: 1, queue: { capacity: 1 } }), 3, { takes: 100 })
    expect((yield* running).value).toBe(1)
    expect((yield* Metric.snapshot).map(({ description, id }) => `${id}: ${description}`).sort()).toEqual([
      "limiter_concurrency: The cap in force",
      "limiter_refusal_causes_total: Calls that were refused, by the limit in their way",
      "limiter_refusals_total: Calls that were refused, by reason",
      "limiter_running: Calls that have started and not yet ended",
      "limiter_wait_milliseconds: How long calls waited before they started",
      "limiter_waiting: Calls that wait for their turn"
    ])
  }).pipe(Effect.provideService(Metric.MetricRegistry, new Map())))
