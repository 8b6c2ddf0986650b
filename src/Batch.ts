/** A function of one item that does its work for many at once. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { Batcher } from "./internal/pacing/batcher.js"
import type { BatchOptions, BatchResults, BatchState, ResultOf } from "./internal/pacing/model.js"
import { type Controls, makePaced } from "./internal/pacing/scoped.js"
import { expandWait, type Wait } from "./internal/pacing/shorthand.js"
import type { InvalidOptions, LimiterError } from "./LimiterError.js"

export type { BatchOptions as Options, BatchState as State } from "./internal/pacing/model.js"

/** A batching function. Each caller gets the result at its item's position, or the failure of the whole batch. */
export interface Batched<Item, Results, E = never>
  extends Controls<[item: Item], Results, E, BatchOptions<Item>, BatchState<Item, Results>>
{
  (item: Item): Effect.Effect<ResultOf<Results>, E | LimiterError>
}

/**
 * Gathers items until a batch is full or its oldest has waited `wait`. `f` gives a result per item, in order, or
 * nothing. An interrupted caller's item leaves the batch. Closing the scope fails waiting items with `Closed`, so
 * `flush` first to send them.
 *
 * @example
 * const getUser = yield* Batch.make((ids: Array<number>) => getUsers(ids), { wait: 10, maxSize: 100 })
 * const users = yield* Effect.forEach([1, 2, 3], (id) => getUser(id), { concurrency: "unbounded" })
 */
export const make = <Item, Results extends BatchResults, E, R>(
  f: (items: Array<Item>) => Effect.Effect<Results, E, R>,
  options: BatchOptions<Item> | Wait
): Effect.Effect<Batched<Item, Results, E>, InvalidOptions, R | Scope.Scope> =>
  makePaced(Batcher, f, expandWait(options))
