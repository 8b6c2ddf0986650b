import { describe, expect, it } from "@effect/vitest"
import { Config, ConfigProvider, Context, Effect, Exit, Layer, Scope } from "effect"
import { TestClock } from "effect/testing"
import { FixedWindow, Limiter, PriorityQueue, Semaphore, SlidingWindow, TokenBucket } from "../../src/index.js"
import { call, calls, fates, fatesAfter, pendingSleeps } from "../support/probes.js"

interface Module {
  make(options: never): ReturnType<typeof Limiter.make>
  layer(options: never): Layer.Layer<never, unknown>
  layerConfig(options: never): Layer.Layer<never, unknown>
}

const kind = (
  name: string,
  module: Module,
  tag: Limiter.Source<unknown>,
  options: Record<string, number | string>,
  starts: Array<number>
) => ({ name, module, tag: tag as Effect.Effect<Limiter.Limiter>, options, starts })

const env = (variables: Record<string, string>) => ConfigProvider.layer(ConfigProvider.fromEnvRecord(variables))

describe.each([
  kind("Semaphore", Semaphore, Semaphore.Semaphore, { permits: 2 }, [0, 0, 100, 100]),
  kind("TokenBucket", TokenBucket, TokenBucket.TokenBucket, { capacity: 2, refill: 4, interval: "1s" }, [
    0,
    0,
    250,
    500
  ]),
  kind("SlidingWindow", SlidingWindow, SlidingWindow.SlidingWindow, { limit: 2, window: "300 ms" }, [0, 0, 300, 300]),
  kind("FixedWindow", FixedWindow, FixedWindow.FixedWindow, { limit: 2, window: 400 }, [0, 0, 400, 400]),
  kind("PriorityQueue", PriorityQueue, PriorityQueue.PriorityQueue, { concurrency: 1, order: "lifo" }, [
    0,
    300,
    200,
    100
  ])
])("$name", ({ module, options, starts, tag }) => {
  const limits = Effect.gen(function*() {
    expect(yield* fatesAfter(1000, yield* calls(yield* tag, 4, { takes: 100 }))).toEqual(starts)
  })
  const keys = Object.keys(options)
  const configs = Object.fromEntries(keys.map((key) => [key, Config.String(key)])) as never
  const texts = Object.fromEntries(keys.map((key) => [key, ` ${options[key]}\r`.toUpperCase()]))

  it.effect("layer provides its tag", () => Effect.provide(limits, module.layer(options as never)))

  it.effect("layerConfig reads each option as an env file spells it", () =>
    Effect.provide(limits, Layer.provide(module.layerConfig(configs), env(texts))))

  it.effect("layerConfig takes one Config for all options", () =>
    Effect.provide(limits, module.layerConfig(Config.succeed(options) as never)))

  it.effect("layerConfig fails for a missing or unreadable variable", () =>
    Effect.gen(function*() {
      const failure = (variables: Record<string, string>) =>
        Effect.flip(Layer.build(Layer.provide(module.layerConfig(configs), env(variables))))
      expect(yield* failure({})).toMatchObject({ _tag: "ConfigError" })
      expect(yield* failure({ ...texts, [keys[0]]: "many" }))
        .toMatchObject({ _tag: "InvalidOptions", option: keys[0], value: "many" })
    }))

  it.effect("names a missing, zero or misspelt option as the caller wrote it", () =>
    Effect.gen(function*() {
      const { [keys[0]]: _, ...without } = options
      for (const bad of [without, { ...options, [keys[0]]: 0 }]) {
        expect((yield* Effect.flip(module.make(bad as never))).option).toBe(keys[0])
      }
      expect((yield* Effect.flip(module.make({ ...options, maxwait: 1 } as never))).option).toBe("maxwait")
    }))

  it.effect("takes the common options", () =>
    Effect.gen(function*() {
      const limiter = yield* module.make({ ...options, rate: "1/min", maxWait: "1s" } as never)
      expect(fates(yield* calls(limiter, 2))).toEqual([0, "WaitExceeded@0"])
    }))

  it.effect("closing the scope answers every waiter, ends the timer and lets running calls finish", () =>
    Effect.gen(function*() {
      const scope = yield* Scope.make()
      const limiter = yield* Effect.provide(tag, yield* Layer.buildWithScope(module.layer(options as never), scope))
      const probes = yield* calls(limiter, 4, { takes: 100, maxWait: "1h" })
      yield* TestClock.adjust(50)
      yield* Scope.close(scope, Exit.void)
      expect(fates(probes)).toEqual(starts.map((start) => start === 0 ? 0 : "Closed@50"))
      expect((yield* call(limiter)).fate).toBe("Closed@50")
      yield* TestClock.adjust(50)
      expect([probes[0].finished, yield* pendingSleeps]).toEqual([true, 0])
      expect(yield* Limiter.stats(limiter)).toMatchObject({ closed: true, running: 0, waiting: 0 })
    }))
})

it.effect("a tag stands for its limiter, and two tags are two budgets", () => {
  class GitHub extends Context.Service<GitHub, Limiter.Limiter>()("GitHub") {}
  class Stripe extends Context.Service<Stripe, Limiter.Limiter>()("Stripe") {}
  const make = Limiter.make({ rate: "5/s" })
  return Effect.gen(function*() {
    yield* Limiter.limit(GitHub)(Effect.void)
    yield* Limiter.acquire(GitHub)
    expect((yield* Limiter.stats(GitHub)).rates[0].remaining).toBe(3)
    expect((yield* Limiter.stats(Stripe)).rates[0].remaining).toBe(5)
  }).pipe(Effect.provide([Layer.effect(GitHub, make), Layer.effect(Stripe, make)]))
})

it.effect("a Config may stand at any depth", () =>
  Effect.gen(function*() {
    const probes = yield* calls(yield* Semaphore.Semaphore, 3)
    expect(yield* fatesAfter(1000, probes)).toEqual([0, 1000, "QueueFull@0"])
  }).pipe(
    Effect.provide(Semaphore.layerConfig({
      permits: 5,
      rate: [{ limit: Config.String("LIMIT"), window: Config.Duration("WINDOW") }],
      queue: { capacity: Config.String("LIMIT") }
    })),
    Effect.provide(env({ LIMIT: "1", WINDOW: "1 second" }))
  ))

it.effect("a limiter outlives the fiber whose call set its timer", () =>
  Effect.gen(function*() {
    const [, first, second] = yield* calls(yield* Limiter.make({ rate: "1/s" }), 3)
    yield* first.interrupt
    expect(yield* fatesAfter(1000, second)).toEqual([1000])
  }))
