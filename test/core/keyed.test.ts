import { describe, expect, it } from "@effect/vitest"
import { Config, ConfigProvider, Effect, Exit, Scope, Stream } from "effect"
import { TestClock } from "effect/testing"
import { Keyed, Limiter } from "../../src/index.js"
import { variants } from "../model/arbitraries.js"
import { call, calls, fates, fatesAfter, pendingSleeps, remaining, times } from "../support/probes.js"

const { get } = Keyed

it.effect("keys are independent, and are plain text", () =>
  Effect.gen(function*() {
    const keyed = yield* Keyed.make<string | number>({ rate: "1/s", perKey: {} })
    const keys = ["a", "A", "", "__proto__", "constructor", 7, "7", "a"]
    const probes = yield* Effect.forEach(keys, (key) => call(get(keyed, key)))
    expect(yield* fatesAfter(1000, probes)).toEqual([...times(6, 0), 1000, 1000])
  }))

it.effect.each([
  { concurrency: 1, rate: "1/s", perKey: { vip: { rate: "9/s" } } },
  { concurrency: 1, rate: "1/s", perKey: (key: string) => key === "vip" ? { rate: "9/s" } : undefined },
  (key: string) => ({ concurrency: 1, rate: key === "vip" ? "9/s" : "1/s" })
].map((options) => ({ options })))("options by key lie over the defaults: %#", ({ options }) =>
  Effect.gen(function*() {
    const keyed = yield* Keyed.make(options)
    const probes = yield* Effect.forEach(["vip", "other"], (key) => calls(get(keyed, key), 2, { takes: 100 }))
    expect(yield* fatesAfter(1000, ...probes)).toEqual([0, 100, 0, 1000])
  }))

it.effect("a bad key, or bad options for a key, fail only that call", () =>
  Effect.gen(function*() {
    const keyed = yield* Keyed.make((key) => ({ rate: key === "bad" ? "fast" : "1/s" }))
    const probes = yield* Effect.forEach(["bad", undefined, {}, NaN, "good"], (key) => call(get(keyed, key as string)))
    expect(fates(probes)).toEqual([...times(4, "InvalidCall@0"), 0])
    expect(probes[0].error!.message).toMatch(/rate.*"fast"/)
    expect(yield* Keyed.keys(keyed)).toEqual(["good"])
  }))

describe("eviction", () => {
  it.effect.each(Object.entries(variants))(
    "waits until the whole allowance is back: %j",
    ([, kind]) =>
      Effect.gen(function*() {
        const keyed = yield* Keyed.make({ rate: { ...kind, limit: 1, window: 1000 } })
        const kept = get(keyed, "a")
        yield* call(kept)
        expect(yield* pendingSleeps).toBe(0)
        yield* TestClock.adjust(999)
        expect(yield* Keyed.size(keyed)).toBe(1)
        yield* TestClock.adjust(1)
        expect(yield* Keyed.size(keyed)).toBe(0)
        expect(yield* fatesAfter(1000, yield* call(kept), yield* call(get(keyed, "a")))).toEqual([1000, 2000])
      })
  )

  it.effect("spares a key that runs, is paused, held, updated or watched", () =>
    Effect.gen(function*() {
      const keyed = yield* Keyed.make({ concurrency: 1 })
      yield* call(get(keyed, "done"))
      yield* call(get(keyed, "running"), { takes: 2000 })
      yield* Limiter.pause(get(keyed, "paused"))
      yield* Limiter.holdFor(get(keyed, "held"), 2000)
      yield* Limiter.update(get(keyed, "updated"), { concurrency: 5 })
      yield* Effect.forkChild(Effect.timeout(Stream.runDrain(Limiter.events(get(keyed, "watched"))), 2000))
      yield* TestClock.adjust(1999)
      expect(yield* Keyed.keys(keyed)).toEqual(["running", "paused", "held", "updated", "watched"])
      yield* TestClock.adjust(1)
      yield* Limiter.resume(get(keyed, "paused"))
      expect(yield* Keyed.keys(keyed)).toEqual(["updated"])
    }))

  it.effect("does not lose an overrun that is settled after the key has gone", () =>
    Effect.gen(function*() {
      const keyed = yield* Keyed.make({ rate: { limit: 1000, window: "1 minute", unit: "tokens" } })
      const permit = yield* Limiter.acquire(get(keyed, "a"), { cost: { tokens: 0 } })
      yield* permit.release
      yield* call(get(keyed, "b"))
      yield* permit.settle({ tokens: 900 })
      expect(yield* remaining(get(keyed, "a"))).toEqual([100])
    }))

  it.effect("does not drop one key of an all while the next is looked up", () =>
    Effect.gen(function*() {
      const keyed = yield* Keyed.make({ rate: "1/s" })
      yield* call(Limiter.all(["a", "b", "c"].map((key) => get(keyed, key))))
      expect(yield* fatesAfter(1000, yield* call(get(keyed, "a")))).toEqual([1000])
    }))

  it.effect("keeps nothing for keys that were only read, refused or cancelled", () =>
    Effect.gen(function*() {
      const [keyed, paused] = [yield* Keyed.make({ rate: "1/s" }), yield* Limiter.make({ paused: true })]
      yield* Limiter.stats(get(keyed, "read"))
      yield* call(get(keyed, "refused"), { cost: 2 })
      yield* (yield* call(Limiter.all([get(keyed, "cancelled"), paused]))).interrupt
      yield* call(Limiter.any([get(keyed, "used"), get(keyed, "passed over")]))
      expect(yield* Keyed.keys(keyed)).toEqual(["used"])
    }))

  it.effect("a million one-off keys never hold more than one window's worth", () =>
    Effect.gen(function*() {
      const keyed = yield* Keyed.make<number>({ rate: "1/s", maxKeys: 10_000 })
      const batch = times(10_000, 0)
      for (let second = 0; second < 100; second++) {
        yield* Effect.forEach(batch, (_, i) => Limiter.limit(get(keyed, second * 10_000 + i))(Effect.void), {
          discard: true
        })
        yield* TestClock.adjust(1000)
      }
      expect(yield* Keyed.size(keyed)).toBe(0)
    }), 120_000)
})

it.effect("maxKeys refuses a new key, serves the live ones, and recovers", () =>
  Effect.gen(function*() {
    const keyed = yield* Keyed.make({ rate: "1/s", maxKeys: 2 })
    const probes = yield* Effect.forEach(["a", "b", "c", "a"], (key) => call(get(keyed, key)))
    expect(probes[2].error!.reason).toMatchObject({ option: "maxKeys", capacity: 2 })
    expect(yield* fatesAfter(1000, probes)).toEqual([0, 0, "QueueFull@0", 1000])
    expect((yield* call(get(keyed, "c"))).fate).toBe(1000)
  }))

it.effect("closing the scope closes every key, old or new", () =>
  Effect.gen(function*() {
    const scope = yield* Scope.make()
    const keyed = yield* Scope.provide(Keyed.make({ rate: "1/s" }), scope)
    const probes = yield* calls(get(keyed, "a"), 2)
    yield* Scope.close(scope, Exit.void)
    expect(fates(probes, yield* call(get(keyed, "a")), yield* call(get(keyed, "new"))))
      .toEqual([0, ...times(3, "Closed@0")])
    expect(yield* pendingSleeps).toBe(0)
  }))

it.effect.each([
  Keyed.layer({ rate: "2/s" }),
  Keyed.layerConfig({ rate: Config.String("USER_RATE"), maxKeys: Config.String("USERS") })
])("is a Layer: %#", (layer) =>
  Effect.gen(function*() {
    expect(yield* fatesAfter(1000, yield* calls(get(yield* Keyed.Keyed, "a"), 3))).toEqual([0, 0, 1000])
  }).pipe(
    Effect.provide(layer),
    Effect.provide(ConfigProvider.layer(ConfigProvider.fromUnknown({ USER_RATE: "2 per second", USERS: "10,000" })))
  ))
