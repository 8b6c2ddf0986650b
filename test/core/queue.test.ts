import { describe, expect, it } from "@effect/vitest"
import { Effect, Logger, Order } from "effect"
import { TestClock } from "effect/testing"
import { Limiter } from "../../src/index.js"
import { call, calls, fates, fatesAfter, pendingSleeps, type ProbeOptions, times } from "../support/probes.js"

/** What becomes of calls of 100 ms each that queue behind one which started at 0. */
const behindOne = Effect.fnUntraced(function*(queue: Limiter.QueueOptions, which: number | Array<ProbeOptions>) {
  const limiter = yield* Limiter.make({ concurrency: 1, queue })
  yield* call(limiter, { takes: 100 })
  return { limiter, probes: yield* calls(limiter, which, { takes: 100 }) }
})

const priorities = (...levels: Array<number>) => levels.map((priority) => ({ priority }))
const sizes = (...sizes: Array<number>) => sizes.map((meta) => ({ meta }))
const bySize = Order.mapInput(Order.Number, (call: Limiter.CallInfo) => call.meta as number)
const full = "QueueFull@0"

it.effect.each(([
  ["fifo", {}, 3, [100, 200, 300]],
  ["priority, then arrival", {}, priorities(0, 1, -1, 1, 0.5), [400, 100, 500, 200, 300]],
  ["infinite priorities", { order: "lifo" }, priorities(Infinity, -Infinity, Infinity, 0), [200, 400, 100, 300]],
  ["lifo within a priority", { order: "lifo" }, priorities(1, 0, 1, 0), [200, 400, 100, 300]],
  ["a comparator, with ties by arrival", { order: bySize }, sizes(3, 1, 2, 1), [400, 100, 300, 200]],
  ["priority before a comparator", { order: bySize }, [{ meta: 1 }, { meta: 9, priority: 1 }], [200, 100]],
  ["reject", { capacity: 2 }, priorities(0, 0, 9), [100, 200, full]],
  ["drop-oldest", { capacity: 2, overflow: "drop-oldest" }, priorities(9, 0, 0, 0), [full, full, 100, 200]],
  ["drop-lowest", { capacity: 2, overflow: "drop-lowest" }, priorities(1, 0, 2, 1, 0), [200, full, 100, full, full]],
  ["drop-lowest under lifo", { capacity: 2, overflow: "drop-lowest", order: "lifo" }, 3, [full, 200, 100]],
  ["no room to wait", { capacity: 0 }, 2, [full, full]],
  ["no room, and nobody to drop", { capacity: 0, overflow: "drop-oldest" }, 2, [full, full]]
] satisfies Array<[string, Limiter.QueueOptions, number | Array<ProbeOptions>, Array<number | string>]>).map((
  [name, queue, which, expected]
) => ({ name, queue, which, expected })))(
  "$name",
  ({ expected, queue, which }) =>
    Effect.gen(function*() {
      expect(yield* fatesAfter(1000, (yield* behindOne(queue, which)).probes)).toEqual(expected)
    })
)

it.effect("a comparator that throws falls back to arrival, and loses no call", () =>
  Effect.gen(function*() {
    const order = () => {
      throw new Error("broken")
    }
    expect(yield* fatesAfter(1000, (yield* behindOne({ order }, 3)).probes)).toEqual([100, 200, 300])
  }).pipe(Effect.provide(Logger.layer([]))))

it.effect("a place that a call gives up can be taken", () =>
  Effect.gen(function*() {
    const { limiter, probes } = yield* behindOne({ capacity: 1 }, 2)
    expect(probes[1].error!.reason).toMatchObject({ option: "queue.capacity", capacity: 1 })
    yield* probes[0].interrupt
    expect(yield* fatesAfter(100, yield* call(limiter))).toEqual([100])
  }))

it.effect.each([[undefined, 2100], [250, 800]] as const)(
  "aging lets a low call past a stream of higher ones: %j",
  ([aging, start]) =>
    Effect.gen(function*() {
      const { limiter, probes } = yield* behindOne({ aging }, 1)
      yield* TestClock.adjust(60)
      for (let i = 0; i < 20; i++) {
        yield* call(limiter, { priority: 3, takes: 100 })
        yield* TestClock.adjust(100)
      }
      expect(yield* fatesAfter(1000, probes)).toEqual([start])
    })
)

describe("maxWait", () => {
  it.effect("counts the queue ahead", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "2/s", maxWait: 2000 })
      const probes = yield* calls(limiter, [...times(7, {}), { priority: 1, maxWait: 1000 }])
      expect(probes[6].error!.retryAfter).toBe(3000)
      expect(yield* fatesAfter(5000, probes))
        .toEqual([0, 0, 1000, 2000, 2000, "WaitExceeded@2000", "WaitExceeded@0", 1000])
    }))

  it.effect("waits when a release might come in time, and has no retryAfter when none does", () =>
    Effect.gen(function*() {
      const { probes } = yield* behindOne({}, [{ maxWait: 99 }, { maxWait: 101 }, { maxWait: 0 }])
      expect(yield* fatesAfter(1000, probes)).toEqual(["WaitExceeded@99", 100, "WaitExceeded@0"])
      expect(probes[0].error!.retryAfter).toBeUndefined()
    }))

  it.effect("of a call replaces the default, and ends at the start", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "1/s", maxWait: 0 })
      const probes = yield* calls(limiter, [{}, {}, { maxWait: "1s", takes: 5000 }, { maxWait: Infinity }])
      expect(yield* fatesAfter(6000, probes)).toEqual([0, "WaitExceeded@0", 1000, 2000])
      expect(probes[2].finished).toBe(true)
      expect(yield* pendingSleeps).toBe(0)
    }))

  it.effect("of 0 does not jump the queue", () =>
    Effect.gen(function*() {
      const probes = yield* calls(yield* Limiter.make({ rate: "10/s" }), [{ cost: 5 }, { cost: 10 }, { maxWait: 0 }])
      expect(fates(probes)).toEqual([0, "waiting", "WaitExceeded@0"])
    }))

  it.effect("starts a call that fits at its deadline because the one ahead has just expired", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 5, maxWait: 500 })
      const probes = yield* calls(limiter, [{ permits: 3, takes: 9000 }, { permits: 3 }, {}])
      expect(yield* fatesAfter(1000, probes)).toEqual([0, "WaitExceeded@500", 500])
    }))

  it.effect("does not count the call that overflow drops to make room", () =>
    Effect.gen(function*() {
      const queue = { capacity: 2, overflow: "drop-oldest" } as const
      const limiter = yield* Limiter.make({ rate: "1/s", maxWait: 2000, queue })
      expect(yield* fatesAfter(5000, yield* calls(limiter, 4))).toEqual([0, full, 1000, 2000])
    }))

  it.effect("drops nobody for a call that is refused anyway", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "1/s", queue: { capacity: 1, overflow: "drop-oldest" } })
      expect(yield* fatesAfter(5000, yield* calls(limiter, [{}, {}, { maxWait: 500 }, { cost: 2 }])))
        .toEqual([0, 1000, "WaitExceeded@0", "CostTooLarge@0"])
    }))
})

describe("looking in and reaching in", () => {
  it.effect("waiting lists the calls, next first", () =>
    Effect.gen(function*() {
      const { limiter } = yield* behindOne({}, [{ meta: "early" }])
      yield* TestClock.adjust(30)
      yield* call(limiter, { meta: "urgent", priority: 2, cost: { tokens: 5 }, tenant: "acme" })
      expect(yield* Limiter.waiting(limiter)).toMatchObject([
        { meta: "urgent", priority: 2, cost: { tokens: 5 }, permits: 1, tenant: "acme", waited: 0 },
        { meta: "early", priority: 0, cost: 1, permits: 1, tenant: undefined, waited: 30 }
      ])
    }))

  it.effect("setPriority moves calls by id or by test, and keeps their seniority", () =>
    Effect.gen(function*() {
      const { limiter, probes } = yield* behindOne({}, [...sizes(0, 1, 2), { priority: 5 }])
      const [, first] = yield* Limiter.waiting(limiter)
      expect(yield* Limiter.setPriority(limiter, first.id, -1)).toBe(1)
      expect(yield* Limiter.setPriority(limiter, ({ meta }) => meta === 2, 5)).toBe(1)
      expect(yield* Limiter.setPriority(limiter, -1, 5)).toBe(0)
      expect(yield* fatesAfter(1000, probes)).toEqual([400, 300, 100, 200])
    }))

  it.effect("setPriority starts a call that now fits, and changes no other call made with the same options", () =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ rate: "10/s" })
      const probes = yield* calls(limiter, [{ cost: 5 }, { cost: 10 }])
      const limited = Limiter.limit(limiter, { cost: 1 })(Effect.void)
      yield* Effect.replicateEffect(Effect.forkChild(limited, { startImmediately: true }), 2)
      yield* Limiter.setPriority(limiter, (yield* Limiter.waiting(limiter))[2].id, 1)
      expect(yield* Limiter.waiting(limiter)).toMatchObject([{ cost: 10 }, { cost: 1, priority: 0 }])
      expect(fates(probes)).toEqual([0, "waiting"])
    }))

  it.effect("clear takes an id or a test, and those behind move up", () =>
    Effect.gen(function*() {
      const { limiter, probes } = yield* behindOne({}, 2)
      yield* TestClock.adjust(50)
      const later = yield* calls(limiter, 2)
      expect(yield* Limiter.clear(limiter, ({ waited }) => waited >= 50)).toBe(2)
      expect(yield* Limiter.clear(limiter, (yield* Limiter.waiting(limiter))[0].id)).toBe(1)
      expect(yield* fatesAfter(1000, probes, later)).toEqual([...times(3, "Cleared@50"), 100])
    }))

  it.effect("a test that throws clears nothing", () =>
    Effect.gen(function*() {
      const { limiter, probes } = yield* behindOne({}, [{ meta: "text" }, {}])
      const exit = yield* Effect.exit(Limiter.clear(limiter, ({ meta }) => (meta as string).length > 0))
      expect(exit._tag).toBe("Failure")
      expect(yield* fatesAfter(1000, probes)).toEqual([100, 200])
    }))
})

it.effect("a long queue of instant tasks drains without deep recursion, at the instant it opens", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ concurrency: 1 })
    const probes = yield* calls(limiter, [{ takes: 100 }, ...times(20_000, {})])
    expect(new Set(yield* fatesAfter(1000, probes))).toEqual(new Set([0, 100]))
  }))
