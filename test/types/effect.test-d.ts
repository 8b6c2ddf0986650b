import { Config, Context, Effect, type Layer, pipe, type Scope, type Stream } from "effect"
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

// Layers for tags of one's own.
class PerUser extends Context.Service<PerUser, Keyed.Keyed<number>>()("PerUser") {}
expectTypeOf(layerPartsOf(Limiter.layer(GitHub, { rate: "1/s" }))).toEqualTypeOf<Provides<GitHub>>()
expectTypeOf(layerPartsOf(Limiter.layerConfig(GitHub, { rate: Config.String("RATE") })))
  .toEqualTypeOf<Provides<GitHub, Config.ConfigError>>()
expectTypeOf(layerPartsOf(Keyed.layer(PerUser, (id) => ({ concurrency: id + 1 })))).toEqualTypeOf<Provides<PerUser>>()
expectTypeOf(layerPartsOf(Keyed.layer((key) => ({ concurrency: key.length })))).toEqualTypeOf<Provides<Keyed.Keyed>>()
expectTypeOf(layerPartsOf(Keyed.layerConfig(PerUser, { rate: Config.String("RATE") })))
  .toEqualTypeOf<Provides<PerUser, Config.ConfigError>>()
// @ts-expect-error: this service is no limiter
Limiter.layer(Database, {})
// @ts-expect-error: this service has no keys
Keyed.layer(GitHub, {})

// Data first.
expectTypeOf(partsOf(Limiter.limit(task, limiter))).toEqualTypeOf<Limited>()
expectTypeOf(partsOf(Limiter.limit(task, GitHub, { settle: (reply) => reply.tokens }))).toEqualTypeOf<Limited<GitHub>>()
expectTypeOf(partsOf(Limiter.abortOn(task, signal))).toEqualTypeOf<[Reply, "down" | Limiter.Aborted, Database]>()

// Tags as members.
expectTypeOf(pipe([limiter], Limiter.all)).toEqualTypeOf<Limiter.Limiter>()
expectTypeOf(partsOf(Limiter.all([limiter, GitHub, Limiter.any([Keyed.get(PerUser, 1), Semaphore.Semaphore])])))
  .toEqualTypeOf<[Limiter.Limiter, never, GitHub | PerUser | Semaphore.Semaphore]>()
declare const sources: Array<Limiter.Source<GitHub>>
expectTypeOf(Limiter.any(sources)).toEqualTypeOf<Limiter.Source<GitHub>>()
expectTypeOf(partsOf(Keyed.size(PerUser))).toEqualTypeOf<[number, never, PerUser]>()
// @ts-expect-error: this service is no limiter
Limiter.all([GitHub, Database])
// @ts-expect-error: the keys are numbers
Keyed.get(PerUser, "a")

// A stream keeps its elements, and settle sees them.
declare const replies: Stream.Stream<Reply, "down", Database>
type LimitedStream = Stream.Stream<Reply, "down" | LimiterError, Database | GitHub>
expectTypeOf(Limiter.limitStream(replies, GitHub)).toEqualTypeOf<LimitedStream>()
const counted = replies.pipe(Limiter.limitStream(GitHub, { settle: (reply) => reply.tokens }))
expectTypeOf(counted).toEqualTypeOf<LimitedStream>()

// while sees the effect's error, and may need services.
const retried = task.pipe(
  Limiter.limit(limiter),
  Effect.retry(($) => $(Limiter.retrySchedule({
    while: (error) => {
      expectTypeOf(error).toEqualTypeOf<"down" | LimiterError>()
      return Effect.as(GitHub, true)
    }
  })))
)
expectTypeOf(partsOf(retried)).toEqualTypeOf<Limited<GitHub>>()
Effect.retry(task, Limiter.retrySchedule({ while: (error: string) => error.length > 0 }))
// @ts-expect-error: while is for another error
Effect.retry(task, Limiter.retrySchedule({ while: (error: number) => error > 0 }))
