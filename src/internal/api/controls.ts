/** The functions of `Limiter` that steer and observe it. */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import * as Stream from "effect/Stream"
import type { InvalidOptions } from "../../LimiterError.js"
import * as Control from "../control.js"
import type { Gate } from "../engine/gate.js"
import type { Handle } from "../handle.js"
import type { Waiting } from "../model/call.js"
import type { Event, Stats } from "../model/observation.js"
import type { DurationInput, UpdateOptions } from "../model/options.js"
import * as Observe from "../observe.js"
import * as S from "../options/schema.js"
import { awaitStores } from "../scoped.js"
import { type Source, withHandle } from "./source.js"

const run = <A, R>(limiter: Source<R>, act: (handle: Handle) => A): Effect.Effect<A, never, R> =>
  withHandle(limiter, (handle) => Effect.sync(() => act(handle)))

/** Waits for the limiter's stores, if it has any. */
const synced = (gates: () => ReadonlyArray<Gate>): Effect.Effect<void> => Effect.suspend(() => awaitStores(gates()))

/**
 * Counts, each rate's remainder and next opening, and totals. Spends nothing. With a store, it asks the store.
 *
 * @example
 * const { running, waiting, rates } = yield* Limiter.stats(limiter)
 */
export const stats = <R = never>(limiter: Source<R>): Effect.Effect<Stats, never, R> =>
  withHandle(limiter, (handle) => Effect.map(synced(() => handle.limits()), () => Observe.stats(handle)))

/**
 * The waiting calls, next first.
 *
 * @example
 * const stale = (yield* Limiter.waiting(limiter)).filter((call) => call.waited > 5000)
 */
export const waiting = <R = never>(limiter: Source<R>): Effect.Effect<ReadonlyArray<Waiting>, never, R> =>
  run(limiter, Observe.waiting)

/**
 * Changes the given options. The change reaches waiting calls, keeps what was spent and lets running calls finish.
 *
 * @example
 * yield* Limiter.update(limiter, { concurrency: 20 })
 */
export const update = <R = never>(limiter: Source<R>, options: UpdateOptions): Effect.Effect<void, InvalidOptions, R> =>
  withHandle(limiter, (handle) => S.decoding(() => Control.update(handle, options)))

/** Starts nothing until `resume`. Calls still queue, and running ones finish. */
export const pause = <R = never>(limiter: Source<R>): Effect.Effect<void, never, R> =>
  run(limiter, (handle) => Control.pause(handle, true))

/** Ends a `pause`. */
export const resume = <R = never>(limiter: Source<R>): Effect.Effect<void, never, R> =>
  run(limiter, (handle) => Control.pause(handle, false))

/**
 * Starts nothing for a while, as after a 429. A longer hold already in place stays.
 *
 * @example
 * yield* Limiter.holdFor(limiter, "30s")
 */
export const holdFor = <R = never>(
  limiter: Source<R>,
  duration: DurationInput
): Effect.Effect<void, InvalidOptions, R> =>
  withHandle(
    limiter,
    (handle) => Effect.andThen(S.decoding(() => Control.holdFor(handle, duration)), synced(() => [handle.peek()]))
  )

/** Forgets what the rates have spent, any hold, and what was learnt. Waiting and running calls stay. */
export const reset = <R = never>(limiter: Source<R>): Effect.Effect<void, never, R> =>
  withHandle(
    limiter,
    (handle) => Effect.andThen(Effect.sync(() => Control.reset(handle)), synced(() => [handle.peek()]))
  )

/**
 * Fails waiting calls with `Cleared`: all, the one with an id, or those that pass a test. Gives their number.
 *
 * @example
 * yield* Limiter.clear(limiter, (call) => call.waited > 5000)
 */
export const clear = <R = never>(
  limiter: Source<R>,
  which?: number | ((call: Waiting) => boolean)
): Effect.Effect<number, never, R> => run(limiter, (handle) => Control.clear(handle, which))

/**
 * Gives another priority to the waiting call with an id, or to those that pass a test. Gives their number.
 *
 * @example
 * yield* Limiter.setPriority(limiter, (call) => call.meta === "report", 10)
 */
export const setPriority = <R = never>(
  limiter: Source<R>,
  which: number | ((call: Waiting) => boolean),
  priority: number
): Effect.Effect<number, InvalidOptions, R> =>
  withHandle(limiter, (handle) => S.decoding(() => Control.setPriority(handle, which, priority)))

/** Waits until nothing runs and nothing waits. */
export const awaitIdle = <R = never>(limiter: Source<R>): Effect.Effect<void, never, R> =>
  withHandle(
    limiter,
    (handle) =>
      Effect.callback<void>((resume) => Effect.sync(Observe.whenIdle(handle.peek(), () => resume(Effect.void))))
  )

/** Events that a reader may fall behind by. */
const EVENT_BUFFER = 4096

/**
 * What happens from the moment the stream is run until the limiter closes. A reader that falls 4096 events behind
 * loses the oldest, and never slows a call.
 *
 * @example
 * yield* Limiter.events(limiter).pipe(Stream.runForEach(Effect.log), Effect.forkScoped)
 */
export const events = <R = never>(limiter: Source<R>): Stream.Stream<Event, never, R> =>
  Stream.unwrap(withHandle(limiter, (handle) =>
    Effect.gen(function*() {
      if (handle.peek().closed) return Stream.empty
      const queue = yield* Queue.sliding<Event, Cause.Done>(EVENT_BUFFER)
      const offer = (event: Event): void => {
        Queue.offerUnsafe(queue, event)
        if (event._tag === "Closed") Queue.endUnsafe(queue)
      }
      yield* Effect.acquireRelease(Effect.sync(() => Observe.listen(handle, offer)), (stop) => Effect.sync(stop))
      return Stream.fromQueue(queue)
    }))) as Stream.Stream<Event, never, R>
