import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { Keyed, Limiter } from "../../src/index.js"
import { call, calls, fates, fatesAfter, type Probe } from "../support/probes.js"

const fair = (queue: Limiter.QueueOptions = {}) => Limiter.make({ concurrency: 1, queue: { order: "fair", ...queue } })
const started = (probes: Array<Probe>) => fates(probes).filter((fate) => typeof fate === "number").length
const expectNear = (actual: number, expected: number, by: number) =>
  expect(Math.abs(actual - expected), `${actual} is near ${expected}`).toBeLessThanOrEqual(by)

it.effect("one call waits at most one round behind 10,000", () =>
  Effect.gen(function*() {
    const limiter = yield* fair()
    yield* calls(limiter, 10_000, { tenant: "big", takes: 10 })
    yield* TestClock.adjust(105)
    const [start] = yield* fatesAfter(100, yield* call(limiter, { tenant: "small" }))
    expect([110, 120]).toContain(start)
  }))

it.effect.each([5, 95, 105, 115, 155])(
  "one round is one call of each, however many tenants: arriving at %i",
  (at) =>
    Effect.gen(function*() {
      const limiter = yield* fair()
      for (let i = 0; i < 10; i++) yield* calls(limiter, 10, { tenant: `big ${i}`, takes: 10 })
      yield* TestClock.adjust(at)
      const [start] = yield* fatesAfter(1000, yield* call(limiter, { tenant: "small" }))
      expect(start).toBeLessThanOrEqual(at + 5 + 10 * 10)
    })
)

it.effect("tenants alternate, each in its own order, and calls without a tenant share one turn", () =>
  Effect.gen(function*() {
    const limiter = yield* fair()
    yield* Limiter.pause(limiter)
    const probes = yield* Effect.forEach(
      ["a", "__proto__", undefined],
      (tenant) => calls(limiter, 3, { tenant, takes: 1 })
    )
    yield* Limiter.resume(limiter)
    expect(yield* fatesAfter(100, ...probes)).toEqual([0, 3, 6, 1, 4, 7, 2, 5, 8])
  }))

it.effect.each([{ heavy: 4, light: 1 }, { heavy: { tokens: 400 }, light: { tokens: 100 } }])(
  "shares are of cost, not of calls: %j",
  (costs) =>
    Effect.gen(function*() {
      const limiter = yield* fair()
      const heavy = yield* calls(limiter, 100, { tenant: "heavy", cost: costs.heavy, takes: 1 })
      const light = yield* calls(limiter, 100, { tenant: "light", cost: costs.light, takes: 1 })
      yield* TestClock.adjust(99)
      expectNear(started(heavy), 20, 1)
      expectNear(started(light), 80, 1)
    })
)

it.effect("weights set the shares", () =>
  Effect.gen(function*() {
    const limiter = yield* fair({ weights: { gold: 3, free: 0.5 } })
    const tenants = yield* Effect.forEach(
      ["free", "other", "gold"],
      (tenant) => calls(limiter, 99, { tenant, takes: 1 })
    )
    yield* TestClock.adjust(89)
    ;[10, 20, 60].forEach((share, i) => expectNear(started(tenants[i]), share, 1))
  }))

it.effect("a tenant banks no credit while away, and owes nothing for time it had alone", () =>
  Effect.gen(function*() {
    const limiter = yield* fair()
    yield* call(limiter, { tenant: "away" })
    const steady = yield* calls(limiter, 200, { tenant: "steady", takes: 1 })
    yield* TestClock.adjust(100)
    const back = yield* calls(limiter, 100, { tenant: "away", takes: 1 })
    yield* TestClock.adjust(40)
    expectNear(started(back), 20, 1)
    expectNear(started(steady), 121, 1)
  }))

it.effect("a tenant that sends one call at a time does not starve one with a backlog", () =>
  Effect.gen(function*() {
    const limiter = yield* fair()
    const backlog = yield* calls(limiter, 100, { tenant: "backlog", cost: 5, takes: 1 })
    for (const tenant of ["x", "y"]) {
      yield* Effect.forkChild(Effect.forever(Limiter.limit(limiter, { tenant })(Effect.sleep(1))))
    }
    yield* TestClock.adjust(220)
    expect(started(backlog)).toBeGreaterThanOrEqual(20)
  }))

it.effect("priority comes before fairness", () =>
  Effect.gen(function*() {
    const probes = yield* calls(yield* fair(), [{}, { tenant: "a" }, { priority: 1 }, { priority: 1 }], { takes: 1 })
    expect(yield* fatesAfter(10, probes)).toEqual([0, 3, 1, 2])
  }))

it.effect("calls that give up cost their tenant nothing", () =>
  Effect.gen(function*() {
    const limiter = yield* fair()
    yield* calls(limiter, 50, { tenant: "steady", takes: 10 })
    const [last, ...withdrawn] = (yield* calls(limiter, 20, { tenant: "fickle" })).reverse()
    yield* Effect.forEach(withdrawn.reverse(), (probe) => probe.interrupt)
    expect([10, 20]).toContain((yield* fatesAfter(100, last))[0])
  }))

it.effect("early refusal does not count another tenant's backlog", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ rate: "1/s", queue: { order: "fair" } })
    yield* calls(limiter, 100, { tenant: "big" })
    const probes = yield* calls(limiter, [{ tenant: "small" }, { tenant: "big" }], { maxWait: 2000 })
    expect(yield* fatesAfter(5000, probes)).toEqual([expect.any(Number), "WaitExceeded@0"])
  }))

it.effect("drop-lowest makes the tenant with the backlog pay for a full queue", () =>
  Effect.gen(function*() {
    const limiter = yield* fair({ capacity: 10, overflow: "drop-lowest" })
    const small = () => call(limiter, { tenant: "small", takes: 1 })
    yield* calls(limiter, 20, { tenant: "big", takes: 1 })
    const probes = [yield* small(), yield* small()]
    yield* calls(limiter, 20, { tenant: "big", takes: 1 })
    yield* TestClock.adjust(100)
    expect(started(probes)).toBe(2)
  }))

it.effect.each([{ concurrency: 5 }, { concurrency: 1 }, { rate: "1000/s" }])(
  "holds through all([the tenant's key, global]) with keys of %j",
  (perKey) =>
    Effect.gen(function*() {
      const [global, keyed] = [yield* fair({ weights: { gold: 2 } }), yield* Keyed.make(perKey)]
      const submit = (tenant: string, count: number) =>
        Effect.replicateEffect(
          Effect.suspend(() => call(Limiter.all([Keyed.get(keyed, tenant), global]), { tenant, takes: 10 })),
          count
        )
      const [big, gold] = [yield* submit("big", 500), yield* submit("gold", 500)]
      yield* TestClock.adjust(895)
      expectNear(started(big), 30, 1)
      expectNear(started(gold), 60, 1)
      const [start] = yield* fatesAfter(100, yield* submit("small", 1))
      expect(start).toBeLessThanOrEqual(930)
    })
)

it.effect("a tenant held back by its own key leaves its share to the others", () =>
  Effect.gen(function*() {
    const [global, keyed] = [yield* fair(), yield* Keyed.make({ perKey: { slow: { rate: "1/s" } } })]
    const submit = (tenant: string) =>
      calls(Limiter.all([Keyed.get(keyed, tenant), global]), 300, { tenant, takes: 10 })
    const [slow, fast] = [yield* submit("slow"), yield* submit("fast")]
    yield* TestClock.adjust(2495)
    expect([started(slow), started(fast)]).toEqual([3, 247])
  }))
