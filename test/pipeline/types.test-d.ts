import { Context, Effect, type Scope, Stream } from "effect"
import { expectTypeOf } from "vitest"
import { type InvalidOptions, type Limiter, type LimiterError, Memo, Pipeline, WorkQueue } from "../../src/index.js"
import * as P from "../../src/promise/index.js"

class Api extends Context.Service<Api, Limiter.Limiter>()("Api") {}
declare const limiter: Limiter.Limiter
declare const work: (n: number) => Effect.Effect<string, "work", "db">
declare const source: Stream.Stream<number, "source", "file">

expectTypeOf(Pipeline.forEach([1], work, { limiter }))
  .toEqualTypeOf<Effect.Effect<Array<string>, "work" | LimiterError, "db">>()
expectTypeOf(Pipeline.forEach(source, work, { limiter: Api, discard: true }))
  .toEqualTypeOf<Effect.Effect<void, "work" | "source" | LimiterError, "db" | "file" | Api>>()
expectTypeOf(Pipeline.forEach([1], work, { limiter: (n) => n > 0 ? limiter : limiter, errors: "settled" }))
  .toEqualTypeOf<Effect.Effect<Array<Pipeline.Settled<number, string, "work" | LimiterError>>, LimiterError, "db">>()
expectTypeOf(source.pipe(Pipeline.mapStream((n) => work(n), { limiter, perItem: (n) => ({ cost: n }) })))
  .toEqualTypeOf<Stream.Stream<string, "work" | "source" | LimiterError, "db" | "file">>()
expectTypeOf(Pipeline.mapStream([1], work, { limiter: Api, errors: "settled" }))
  .toEqualTypeOf<Stream.Stream<Pipeline.Settled<number, string, "work" | LimiterError>, LimiterError, "db" | Api>>()

expectTypeOf(WorkQueue.make(work, { limiter: Api, onSuccess: (text) => Effect.log(text.length) }))
  .toEqualTypeOf<Effect.Effect<WorkQueue.WorkQueue<number, string, "work">, InvalidOptions, "db" | Api | Scope.Scope>>()
expectTypeOf(Memo.make(work))
  .toEqualTypeOf<Effect.Effect<Memo.Memoized<[n: number], string, "work">, InvalidOptions, "db">>()

const plain = P.createLimiter()
const text = async (n: number) => String(n)

expectTypeOf(plain.map([1], text)).toEqualTypeOf<Promise<Array<string>>>()
expectTypeOf(plain.map([1], text, { discard: true })).toEqualTypeOf<Promise<void>>()
expectTypeOf(plain.map([1], (n) => text(n), { errors: "collect", settle: (result) => result.length }))
  .toEqualTypeOf<Promise<{ readonly results: Array<string>; readonly errors: Array<P.Failed<number>> }>>()
expectTypeOf(P.pipeline([1], text, { limiter: plain })).toEqualTypeOf<AsyncGenerator<string, void, undefined>>()
expectTypeOf(P.createWorkQueue(text).run(1)).toEqualTypeOf<Promise<string>>()
expectTypeOf(P.memoize(plain.wrap(text))(1)).toEqualTypeOf<Promise<string>>()

// @ts-expect-error A stream has no end at which to hand over collected errors.
P.pipeline([1], text, { limiter: plain, errors: "collect" })
// @ts-expect-error The receiver would be no part of the key.
P.memoize(function(this: Date) {
  return this.getTime()
})

// A key may name only the first arguments.
declare const search: (text: string, signal: AbortSignal) => number
expectTypeOf(P.memoize(search, { key: (text) => text.trim() })).parameters.toEqualTypeOf<[string, AbortSignal]>()
expectTypeOf(P.memoize(search, { key: (text: string) => text })).parameters.toEqualTypeOf<[string, AbortSignal]>()
