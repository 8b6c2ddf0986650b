import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Metric, Option, Scope, Stream, Tracer } from "effect"
import { TestClock } from "effect/testing"
import { Keyed, Limiter } from "../../src/index.js"
import { calls, fatesAfter, times } from "../support/probes.js"

const record = Effect.fnUntraced(function*(limiter: Limiter.Limiter) {
  const events: Array<Limiter.Event> = []
  const fiber = yield* Limiter.events(limiter).pipe(
    Stream.runForEach((event) => Effect.sync(() => events.push(event))),
    Effect.forkChild
  )
  yield* TestClock.adjust(0)
  const lines = Effect.map(
    TestClock.adjust(0),
    () => events.map((event) => `${event.time} ${event._tag}${"call" in event ? ` ${event.call.meta}` : ""}`)
  )
  return { events, fiber, lines }
})

describe("events", () => {
  it.effect("follow each call from arrival to its end", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 1 })
      const { events, lines } = yield* record(limiter)
      const probes = yield* calls(limiter, [{ meta: "a" }, { meta: "b" }, { meta: "c" }, { meta: "d", maxWait: 0 }], {
        takes: 100
      })
      yield* probes[2].interrupt
      yield* TestClock.adjust(1000)
      expect(yield* lines).toEqual([
        ...["0 Started a", "0 Queued b", "0 Queued c", "0 Refused d", "0 Cancelled c"],
        ...["100 Finished a", "100 Started b", "200 Finished b", "200 Idle"]
      ])
      expect(events[3]).toMatchObject({ error: probes[3].error })
      expect(events[6]).toMatchObject({ waited: 100 })
    }))

  it.effect("carry a task's value or error, and neither for an interrupted one", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make()
      const { events, lines } = yield* record(limiter)
      for (const task of [Effect.succeed(1), Effect.fail("down"), Effect.interrupt]) {
        yield* Fiber.await(yield* Effect.forkChild(Limiter.limit(limiter)<unknown, unknown, never>(task)))
      }
      yield* lines
      expect(events.flatMap((event) => event._tag === "Finished" ? [event.outcome] : []))
        .toEqual([{ ok: true, value: 1 }, { ok: false, error: "down" }, undefined])
    }))

  it.effect("tell of controls, and end when the limiter closes", () =>
    Effect.gen(function*() {
      const scope = yield* Scope.make()
      const limiter = yield* Scope.provide(Limiter.make(), scope)
      const { fiber, lines } = yield* record(limiter)
      for (const control of [Limiter.pause, Limiter.pause, Limiter.resume, Limiter.reset, Limiter.clear]) {
        yield* control(limiter)
      }
      yield* Limiter.holdFor(limiter, 5)
      yield* Limiter.update(limiter, {})
      yield* Scope.close(scope, Exit.void)
      yield* Fiber.join(fiber)
      expect(yield* lines).toEqual(
        ["Paused", "Resumed", "Reset", "Cleared", "Held", "Updated", "Closed"].map((tag) => `0 ${tag}`)
      )
      expect(yield* Stream.runCollect(Limiter.events(limiter))).toEqual([])
    }))

  it.effect("a stuck reader and a failing one harm no call and no other reader", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "3000/s" })
      const reader = (handle: Effect.Effect<unknown>) =>
        Effect.forkChild(Stream.runForEach(Limiter.events(limiter), () => handle))
      yield* reader(Effect.never)
      const broken = yield* reader(Effect.die("broken"))
      const { lines } = yield* record(limiter)
      expect(yield* fatesAfter(1000, yield* calls(limiter, 3001, { meta: "x" }))).toEqual([...times(3000, 0), 1000])
      expect(Exit.hasDies(yield* Fiber.await(broken))).toBe(true)
      expect((yield* lines).slice(-3)).toEqual(["1000 Started x", "1000 Finished x", "1000 Idle"])
    }))

  it.effect("a reader may steer the limiter", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 1 })
      yield* Limiter.events(limiter).pipe(
        Stream.filter((event) => event._tag === "Queued"),
        Stream.runForEach(() => Limiter.update(limiter, { concurrency: 2 })),
        Effect.forkChild
      )
      yield* TestClock.adjust(0)
      expect(yield* fatesAfter(1000, yield* calls(limiter, 3, { takes: 100 }))).toEqual([0, 0, 100])
    }))
})

describe("metrics", () => {
  const isolated = <A, E, R>(test: Effect.Effect<A, E, R>) =>
    Effect.provideService(test, Metric.MetricRegistry, new Map())
  const metrics = Effect.map(
    Metric.snapshot,
    (all) =>
      Object.fromEntries(
        all.map(({ attributes, id, state }) => [[id, ...Object.values(attributes ?? {})].join(" "), state])
      )
  )

  it.effect("report running, waiting, wait time and refusals of a named limiter", () =>
    isolated(Effect.gen(function*() {
      const limiter = yield* Limiter.make({ name: "api", concurrency: 1, queue: { capacity: 2 } })
      yield* calls(limiter, [{}, {}, {}, {}, { permits: 2 }], { takes: 100 })
      expect(yield* metrics).toMatchObject({
        "limiter_running api": { value: 1 },
        "limiter_waiting api": { value: 2 },
        "limiter_refusals_total api QueueFull": { count: 1 },
        "limiter_refusals_total api CostTooLarge": { count: 1 }
      })
      yield* TestClock.adjust(1000)
      expect(yield* metrics).toMatchObject({
        "limiter_running api": { value: 0 },
        "limiter_waiting api": { value: 0 },
        "limiter_wait_milliseconds api": { count: 3, sum: 300, max: 200 }
      })
    })))

  it.effect("add up over keys, and return to zero however the calls end", () =>
    isolated(Effect.gen(function*() {
      const keyed = yield* Keyed.make({ name: "user", concurrency: 1 })
      const [a, b] = [Keyed.get(keyed, "a"), Keyed.get(keyed, "b")]
      const probes = yield* calls(Limiter.any([a, b]), [{}, {}, {}, {}, { maxWait: 50 }], { takes: 100 })
      expect(yield* metrics).toMatchObject({ "limiter_running user": { value: 2 } })
      yield* probes[3].interrupt
      yield* TestClock.adjust(1000)
      expect(yield* metrics).toMatchObject({
        "limiter_running user": { value: 0 },
        "limiter_waiting user": { value: 0 }
      })
    })))

  it.effect("come back with their attributes after the registry was emptied", () =>
    isolated(Effect.gen(function*() {
      const limiter = yield* Limiter.make({ name: "api" }).pipe(
        Effect.provideService(Metric.CurrentMetricAttributes, { region: "eu" })
      )
      yield* calls(limiter, 2)
      ;(yield* Metric.MetricRegistry).clear()
      yield* calls(limiter, 1, { takes: 100 })
      expect((yield* Metric.snapshot).map(({ attributes, description, state }) => [attributes, description, state]))
        .toMatchObject([
          [{ limiter: "api", region: "eu" }, "Calls that have started and not yet ended", { value: 1 }],
          [{ limiter: "api", region: "eu" }, "How long calls waited before they started", { count: 1 }]
        ])
    })))

  it.effect("do not exist for a limiter without a name", () =>
    isolated(Effect.gen(function*() {
      yield* fatesAfter(1000, yield* calls(yield* Limiter.make({ rate: "1/s" }), 2))
      expect(yield* metrics).toEqual({})
    })))
})

it.effect.each([["api", 1], [undefined, 0]] as const)(
  "a wait is a span in the caller's trace, if the limiter has a name: %j",
  ([name, count]) =>
    Effect.gen(function*() {
      const spans: Array<Tracer.Span> = []
      const tracer = Tracer.make({ span: (options) => spans[spans.push(new Tracer.NativeSpan(options)) - 1] })
      const limiter = yield* Limiter.make({ name, rate: "1/s" })
      const request = Effect.currentSpan.pipe(
        Limiter.limit(limiter),
        Effect.withSpan("request"),
        Effect.withTracer(tracer)
      )
      const [, inTask] = yield* Effect.all([request, request, TestClock.adjust(1000)], { concurrency: 3 })
      const waits = spans.filter((span) => span.name === "limiter.wait")
      expect([inTask.name, waits.length]).toEqual(["request", count])
      for (const { attributes, parent, status } of waits) {
        expect(Option.getOrThrow(parent)).toBe(inTask)
        expect(attributes.get("limiter")).toBe("api")
        expect(status).toMatchObject({ _tag: "Ended", startTime: 0n, endTime: 1_000_000_000n })
      }
    })
)
