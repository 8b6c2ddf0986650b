import { Config, Context, Effect, type Layer, type Scope, type Stream } from "effect"
import { expectTypeOf } from "vitest"
import {
  FixedWindow,
  type InvalidOptions,
  Keyed,
  Limiter,
  type LimiterError,
  PriorityQueue,
  Semaphore,
  SlidingWindow,
  TokenBucket
} from "../../src/index.js"

class GitHub extends Context.Service<GitHub, Limiter.Limiter>()("GitHub") {}
class Database extends Context.Service<Database, { readonly url: string }>()("Database") {}

interface Reply {
  readonly tokens: number
}

declare const limiter: Limiter.Limiter
declare const task: Effect.Effect<Reply, "down", Database>
declare const signal: AbortSignal

/** The three parameters apart, since `toEqualTypeOf` compares effects by structure. */
declare const partsOf: <A, E, R>(effect: Effect.Effect<A, E, R>) => [A, E, R]
declare const layerPartsOf: <A, E, R>(layer: Layer.Layer<A, E, R>) => [A, E, R]

type Limited<R = never> = [Reply, "down" | LimiterError, Database | R]

// limit adds one error, and a tag adds one requirement.
expectTypeOf(partsOf(task.pipe(Limiter.limit(limiter)))).toEqualTypeOf<Limited>()
expectTypeOf(partsOf(Limiter.limit(limiter, { priority: 1 })(task))).toEqualTypeOf<Limited>()
expectTypeOf(partsOf(task.pipe(Limiter.limit(GitHub)))).toEqualTypeOf<Limited<GitHub>>()
expectTypeOf(partsOf(task.pipe(Limiter.limit(Limiter.all([limiter, Limiter.any([limiter])]))))).toEqualTypeOf<Limited>()
expectTypeOf(partsOf(task.pipe(Limiter.limit(GitHub), Limiter.limit(Semaphore.Semaphore))))
  .toEqualTypeOf<Limited<GitHub | Semaphore.Semaphore>>()
expectTypeOf(partsOf(task.pipe(Limiter.limit(GitHub), Effect.retry(Limiter.retrySchedule()))))
  .toEqualTypeOf<Limited<GitHub>>()
expectTypeOf(partsOf(task.pipe(Limiter.abortOn(signal)))).toEqualTypeOf<[Reply, "down" | Limiter.Aborted, Database]>()

// A stored limit stays generic.
const politely = Limiter.limit(GitHub, { cost: 2 })
expectTypeOf(partsOf(politely(Effect.succeed(1 as const)))).toEqualTypeOf<[1, LimiterError, GitHub]>()

// settle sees the result.
const settled = task.pipe(Limiter.limit(GitHub, {
  settle: (reply) => {
    expectTypeOf(reply).toEqualTypeOf<Reply>()
    return { tokens: reply.tokens }
  }
}))
expectTypeOf(partsOf(settled)).toEqualTypeOf<Limited<GitHub>>()

// Reasons narrow.
task.pipe(
  Limiter.limit(limiter),
  Effect.catchReason("LimiterError", "WaitExceeded", (reason) => {
    expectTypeOf(reason.retryAfter).toEqualTypeOf<number | undefined>()
    return Effect.void
  })
)
expectTypeOf<LimiterError["reason"]["_tag"]>().toEqualTypeOf<
  "QueueFull" | "WaitExceeded" | "CostTooLarge" | "InvalidCall" | "Cleared" | "Closed" | "StoreUnavailable"
>()

// Making, acquiring and controlling.
expectTypeOf(partsOf(Limiter.make())).toEqualTypeOf<[Limiter.Limiter, InvalidOptions, Scope.Scope]>()
expectTypeOf(partsOf(Limiter.acquire(limiter))).toEqualTypeOf<[Limiter.Permit, LimiterError, Scope.Scope]>()
expectTypeOf(partsOf(Limiter.acquire(GitHub))).toEqualTypeOf<[Limiter.Permit, LimiterError, GitHub | Scope.Scope]>()
expectTypeOf(partsOf(Limiter.stats(limiter))).toEqualTypeOf<[Limiter.Stats, never, never]>()
expectTypeOf(partsOf(Limiter.update(GitHub, {}))).toEqualTypeOf<[void, InvalidOptions, GitHub]>()
expectTypeOf(partsOf(Limiter.clear(GitHub))).toEqualTypeOf<[number, never, GitHub]>()
expectTypeOf(partsOf(Limiter.awaitIdle(limiter))).toEqualTypeOf<[void, never, never]>()
expectTypeOf(Limiter.events(GitHub)).toEqualTypeOf<Stream.Stream<Limiter.Event, never, GitHub>>()

// Each Layer provides its own tag and needs nothing.
type Provides<Tag, E = never> = [Tag, InvalidOptions | E, never]
const window = { limit: 1, window: "1 second" }
expectTypeOf(layerPartsOf(Semaphore.layer({ permits: 1 }))).toEqualTypeOf<Provides<Semaphore.Semaphore>>()
expectTypeOf(layerPartsOf(SlidingWindow.layer(window))).toEqualTypeOf<Provides<SlidingWindow.SlidingWindow>>()
expectTypeOf(layerPartsOf(FixedWindow.layer(window))).toEqualTypeOf<Provides<FixedWindow.FixedWindow>>()
expectTypeOf(layerPartsOf(PriorityQueue.layer({ concurrency: 1 }))).toEqualTypeOf<
  Provides<PriorityQueue.PriorityQueue>
>()
expectTypeOf(layerPartsOf(
  TokenBucket.layerConfig({
    capacity: Config.Int("BURST"),
    refill: Config.String("REFILL"),
    interval: Config.Duration("EVERY")
  })
)).toEqualTypeOf<Provides<TokenBucket.TokenBucket, Config.ConfigError>>()

// Keys keep their type.
const byId = Keyed.make((id: number) => ({ concurrency: id }))
expectTypeOf(partsOf(byId)).toEqualTypeOf<[Keyed.Keyed<number>, InvalidOptions, Scope.Scope]>()
// @ts-expect-error: the keys are numbers
Effect.map(byId, (keyed) => Keyed.get(keyed, "a"))

// @ts-expect-error: a misspelt option
Limiter.make({ concurency: 1 })
// @ts-expect-error: no such algorithm
Limiter.make({ rate: { ...window, algorithm: "leaky" } })
// @ts-expect-error: a misspelt call option
Limiter.limit(limiter, { prio: 1 })
// @ts-expect-error: this service is no limiter
Limiter.limit(Database)
// @ts-expect-error: settle is for another result
task.pipe(Limiter.limit(limiter, { settle: (text: string) => text.length }))
// @ts-expect-error: a name cannot change
Limiter.update(limiter, { name: "other" })
// @ts-expect-error: a Config of the wrong type
Semaphore.layerConfig({ permits: Config.Boolean("PERMITS") })
// @ts-expect-error: the layer provides another tag
Effect.runPromise(Effect.void.pipe(Limiter.limit(FixedWindow.FixedWindow), Effect.provide(SlidingWindow.layer(window))))
