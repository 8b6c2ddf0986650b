/**
 * Making a limiter, running effects under it, and controlling it.
 *
 * @example
 * class GitHub extends Context.Service<GitHub, Limiter.Limiter>()("GitHub") {}
 * const GitHubLive = Limiter.layer(GitHub, { concurrency: 10, rate: ["15/s", "5000/hour"] })
 * Effect.forEach(names, (name) => Limiter.limit(getRepo(name), GitHub), { concurrency: "unbounded" }).pipe(
 *   Effect.provide(GitHubLive)
 * )
 */
import type * as Config from "effect/Config"
import type * as Context from "effect/Context"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { dual } from "effect/Function"
import type * as Layer from "effect/Layer"
import type * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { awaiting, changing, decoding, refusable } from "./internal/effect/catching.js"
import { streamOf } from "./internal/effect/events.js"
import { underLimit } from "./internal/effect/fiberCall.js"
import { storesBehind } from "./internal/effect/flushing.js"
import { holdIn, streamUnderLimit } from "./internal/effect/held.js"
import { type RetryScheduleOptions, scheduleOf } from "./internal/effect/retrySchedule.js"
import {
  awaitFlush,
  awaitStores,
  type Configurable,
  layerFor,
  layerFromConfig,
  makeScoped
} from "./internal/effect/scoped.js"
import { combineSources, isSource, type Source, withHandle } from "./internal/effect/source.js"
import { unwatch, watch } from "./internal/engine/abort.js"
import * as Closing from "./internal/engine/closing.js"
import * as Control from "./internal/engine/control.js"
import { Handle } from "./internal/engine/handle.js"
import type { Gate } from "./internal/engine/state.js"
import { runningCalls, traced } from "./internal/inspect/debug.js"
import { estimate as estimateFor } from "./internal/inspect/estimate.js"
import * as Observe from "./internal/inspect/observe.js"
import { snapshotOf } from "./internal/inspect/snapshot.js"
import type { Cost, Running, Waiting } from "./internal/model/call.js"
import type { Limiter } from "./internal/model/limiter.js"
import type { Event, Stats } from "./internal/model/observation.js"
import type {
  AnyOptions,
  CallOptions,
  CloseOptions,
  DurationInput,
  Options,
  UpdateOptions
} from "./internal/model/options.js"
import type { Snapshot } from "./internal/model/snapshot.js"
import { callKeys, type CallSpec, readCall } from "./internal/options/call.js"
import { explained, invalidCall, naming } from "./internal/options/errors.js"
import { readPick } from "./internal/options/pick.js"
import { decodeRetry } from "./internal/options/retry.js"
import { decodeOptions } from "./internal/options/settings.js"
import { type InvalidOptions, LimiterError } from "./LimiterError.js"

export type { RetryScheduleOptions } from "./internal/effect/retrySchedule.js"
export type { Source } from "./internal/effect/source.js"
export type { CallInfo, Cost, Outcome, Running, Waiting } from "./internal/model/call.js"
export type { Limiter } from "./internal/model/limiter.js"
export type { Event, RateStats, Stats } from "./internal/model/observation.js"
export type {
  CallOptions,
  CloseOptions,
  DurationInput,
  Options,
  QueueOptions,
  Rate,
  RateOptions,
  RetryOptions,
  UpdateOptions
} from "./internal/model/options.js"
export type { Snapshot } from "./internal/model/snapshot.js"
export type { Store } from "./internal/model/store.js"

/**
 * A limiter with any mix of a cap, rates and queue options. Closing the scope refuses its waiters with `Closed` and
 * ends its timer; calls already running finish. With `drain`, it first waits at most that long until it is idle.
 *
 * @example
 * const limiter = yield* Limiter.make({ concurrency: 10, rate: ["15/s", "5000/hour"] })
 */
export const make = (options: Options = {}): Effect.Effect<Limiter, InvalidOptions, Scope.Scope> =>
  makeScoped(() => decodeOptions(options, ""))

/**
 * Provides a tag of your own. Provide it once, around all the calls that share the limits: each build of a Layer is a
 * new limiter.
 *
 * @example
 * class GitHub extends Context.Service<GitHub, Limiter.Limiter>()("GitHub") {}
 * program.pipe(Effect.provide(Limiter.layer(GitHub, { concurrency: 10, rate: "5000/hour" })))
 */
export const layer = <I>(tag: Context.Key<I, Limiter>, options?: Options): Layer.Layer<I, InvalidOptions> =>
  layerFor(tag, make(options))

/**
 * Like `layer`, with a `Config` in place of any option, or of them all.
 *
 * @example
 * const GitHubLive = Limiter.layerConfig(GitHub, { concurrency: 10, rate: Config.String("GITHUB_RATE") })
 */
export const layerConfig = <I>(
  tag: Context.Key<I, Limiter>,
  options: Configurable<Options>
): Layer.Layer<I, InvalidOptions | Config.ConfigError> => layerFromConfig(tag, make, options)

/** The services that a source needs. */
type ServicesOf<S> = S extends Effect.Effect<unknown, never, infer R> ? R : never

/** An effect if some member is sure to be one. */
type Combined<Members extends ReadonlyArray<Source<unknown>>> = true extends
  { [K in keyof Members]: Members[K] extends Effect.Effect<Limiter, never, unknown> ? true : false }[number]
  ? Effect.Effect<Limiter, never, ServicesOf<Members[number]>>
  : Source<ServicesOf<Members[number]>>

/** The type of `all`. A call takes the first signature that fits, and `pipe` or `map` the last. */
type Combine = {
  (limiters: ReadonlyArray<Limiter>): Limiter
  <const Members extends ReadonlyArray<Source<unknown>>>(limiters: Members): Combined<Members>
  (limiters: ReadonlyArray<Limiter>): Limiter
}

/** `any` also takes options. An intersection with `Combine` would drop its last signature as a duplicate. */
type CombineAny = {
  (limiters: ReadonlyArray<Limiter>, options: AnyOptions | undefined): Limiter
  <const Members extends ReadonlyArray<Source<unknown>>>(
    limiters: Members,
    options: AnyOptions | undefined
  ): Combined<Members>
  (limiters: ReadonlyArray<Limiter>): Limiter
  <const Members extends ReadonlyArray<Source<unknown>>>(limiters: Members): Combined<Members>
  (limiters: ReadonlyArray<Limiter>): Limiter
}

/**
 * A limiter that takes from every member at one instant, and from none while it waits. It needs no scope and is cheap
 * enough to make per call. Its controls act on the calls made through it, not on its members. With a tag among the
 * members it is an effect, which goes wherever a tag does. Throws `InvalidOptions` for an empty list.
 *
 * @example
 * request.pipe(Limiter.limit(Limiter.all([Keyed.get(PerUser, userId), GitHub])))
 */
export const all = ((limiters: ReadonlyArray<Source<unknown>>) => combineSources("all", limiters)) as Combine

/**
 * A limiter that takes from whichever member admits first; on a tie, the first listed, or with `pick: "in-turn"` each
 * in turn. `Permit.limiter` says which. Members may be tags, as in `all`. Throws `InvalidOptions`.
 *
 * @example
 * const { limiter } = yield* Limiter.acquire(Limiter.any([firstApiKey, secondApiKey]))
 */
export const any =
  ((limiters: ReadonlyArray<Source<unknown>>, options?: AnyOptions) =>
    combineSources("any", limiters, readPick(options))) as CombineAny

type Settle<A> = (result: A) => Cost | null | undefined

/** A call's options, and how to read its real cost from an `A`. */
export interface LimitOptions<A> extends CallOptions {
  /** Gives the real cost. `null` or `undefined` keeps the estimate. */
  readonly settle?: Settle<A> | undefined
}

const limitKeys = [...callKeys, "settle"]

/** Throws `InvalidCall`. */
const readLimit = (options: LimitOptions<never> | undefined): CallSpec => {
  const spec = readCall(options, limitKeys)
  const settle = options?.settle
  if (settle !== undefined && typeof settle !== "function") throw invalidCall("settle", settle, "a function")
  return spec
}

/** A tag is an effect too, so the first argument cannot tell the forms apart. Options are never a source. */
const isDataFirst = (args: IArguments): boolean => isSource(args[1])

/**
 * Runs an effect under a limiter. What is piped before it applies to the run alone; what is piped after it also
 * covers the wait. `settle` turns the result into the real cost; `null` or `undefined` keeps the estimate.
 *
 * @example
 * const repo = yield* Limiter.limit(getRepo(name), GitHub)
 * getRepo(name).pipe(Effect.timeout("5 seconds"), Limiter.limit(GitHub, { priority: 1 }))
 * ask(prompt).pipe(Limiter.limit(llm, { cost: { tokens: 2000 }, settle: (reply) => ({ tokens: reply.tokens }) }))
 */
export const limit: {
  <A, R2 = never>(
    limiter: Source<R2>,
    options: CallOptions & { readonly settle: Settle<NoInfer<A>> }
  ): <E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E | LimiterError, R | R2>
  <A, E, R, R2 = never>(
    self: Effect.Effect<A, E, R>,
    limiter: Source<R2>,
    options?: LimitOptions<NoInfer<A>>
  ): Effect.Effect<A, E | LimiterError, R | R2>
  <R2 = never>(
    limiter: Source<R2>,
    options?: CallOptions
  ): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E | LimiterError, R | R2>
} = /* @__PURE__ */ dual(
  isDataFirst,
  <A, E, R, R2>(self: Effect.Effect<A, E, R>, limiter: Source<R2>, options?: LimitOptions<A>) => {
    let spec: CallSpec
    try {
      spec = traced(readLimit(options), limiter instanceof Handle ? limiter : undefined)
    } catch (error) {
      if (!(error instanceof LimiterError)) return Effect.die(error)
      return withHandle(limiter, (handle) => Effect.fail(explained(error, handle.label)))
    }
    const settle = options?.settle
    return withHandle(limiter, (handle) => underLimit(handle, spec, self, settle))
  }
)

/**
 * Runs a whole stream as one call: it waits for its turn at the first pull, and holds its permits until it ends, fails
 * or loses its reader. `settle` sees each element, and the last cost that it gives stands.
 *
 * @example
 * completion(prompt).pipe(
 *   Limiter.limitStream(llm, { cost: { tokens: 2000 }, settle: (part) => part.usage && { tokens: part.usage.total } }),
 *   Stream.runForEach(show)
 * )
 */
export const limitStream: {
  <A, R2 = never>(
    limiter: Source<R2>,
    options: CallOptions & { readonly settle: Settle<NoInfer<A>> }
  ): <E, R>(self: Stream.Stream<A, E, R>) => Stream.Stream<A, E | LimiterError, R | R2>
  <A, E, R, R2 = never>(
    self: Stream.Stream<A, E, R>,
    limiter: Source<R2>,
    options?: LimitOptions<NoInfer<A>>
  ): Stream.Stream<A, E | LimiterError, R | R2>
  <R2 = never>(
    limiter: Source<R2>,
    options?: CallOptions
  ): <A, E, R>(self: Stream.Stream<A, E, R>) => Stream.Stream<A, E | LimiterError, R | R2>
} = /* @__PURE__ */ dual(
  isDataFirst,
  <A, E, R, R2>(self: Stream.Stream<A, E, R>, limiter: Source<R2>, options?: LimitOptions<A>) =>
    Stream.unwrap(
      withHandle(
        limiter,
        (handle) =>
          refusable(() =>
            streamUnderLimit(handle, naming(() => handle.label, () => readLimit(options)), self, options?.settle)
          )
      )
    )
)

/** The right to run, held until it is released or its scope closes. */
export interface Permit {
  /** Milliseconds spent in the queue. */
  readonly waited: number
  /** Under `any`, the member that admitted the call. Otherwise the limiter itself. */
  readonly limiter: Limiter
  /** Replaces the estimate with the real cost. A refund wakes waiters, and an overrun makes later calls wait. */
  readonly settle: (actual: Cost) => Effect.Effect<void, LimiterError>
  /** Frees the permits before the scope closes. Safe to repeat. */
  readonly release: Effect.Effect<void>
}

/**
 * Waits for a turn and holds it for the rest of the scope. If its lease in a store is lost, the fiber that acquired it
 * is interrupted.
 *
 * @example
 * const permit = yield* Limiter.acquire(llm, { cost: { tokens: 2000 } })
 * const reply = yield* ask(prompt)
 * yield* permit.settle({ tokens: reply.tokens })
 */
export const acquire = <R = never>(
  limiter: Source<R>,
  options?: CallOptions
): Effect.Effect<Permit, LimiterError, R | Scope.Scope> =>
  withHandle(limiter, (handle) =>
    Effect.uninterruptibleMask((restore) =>
      Effect.gen(function*() {
        const spec = yield* refusable(() => naming(() => handle.label, () => readCall(options)))
        // A scope of its own takes the finalizer off a long-lived parent when the permit ends early.
        const scope = yield* Scope.fork(yield* Effect.scope)
        const call = yield* holdIn(scope, handle, spec, restore)
        const holder = yield* Effect.fiber
        call.onRevoke = () => holder.interruptUnsafe()
        return {
          waited: call.waited,
          limiter: call.route!.chosen ?? handle,
          settle: (actual) => call.settle(actual),
          release: Scope.close(scope, Exit.void)
        } satisfies Permit
      })
    ))

/** The failure of an effect that `abortOn` stopped. */
export class Aborted extends Data.TaggedError("Aborted")<{
  /** The signal's own reason. */
  readonly reason: unknown
}> {}

/**
 * Interrupts an effect, waiting or running, when a signal fires, and fails with `Aborted`.
 *
 * @example
 * task.pipe(Limiter.limit(limiter), Limiter.abortOn(request.signal))
 * Limiter.abortOn(Limiter.limit(task, limiter), request.signal)
 */
export const abortOn: {
  <A, E, R>(self: Effect.Effect<A, E, R>, signal: AbortSignal): Effect.Effect<A, E | Aborted, R>
  (signal: AbortSignal): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E | Aborted, R>
} = /* @__PURE__ */ dual(
  (args) => Effect.isEffect(args[0]),
  <A, E, R>(self: Effect.Effect<A, E, R>, signal: AbortSignal) => {
    const fired = Effect.callback<never, Aborted>((resume) => {
      const target = {
        abort(reason: unknown): void {
          unwatch(signal, target)
          resume(Effect.fail(new Aborted({ reason })))
        }
      }
      if (signal.aborted) return target.abort(signal.reason)
      watch(signal, target)
      return Effect.sync(() => unwatch(signal, target))
    })
    // The signal is the first contestant, so that one which has already fired keeps the effect from starting.
    return Effect.raceFirst(fired, self)
  }
)

/**
 * Exponential back-off with jitter that never retries sooner than an error's `retryAfter` (a duration), and gives up
 * on refusals that waiting cannot mend. A `budget` counts the calls that use this one value, so make it once. Throws
 * `InvalidOptions`.
 *
 * @example
 * task.pipe(Limiter.limit(limiter, { maxWait: 0 }), Effect.retry(Limiter.retrySchedule({ times: 5 })))
 * task.pipe(Effect.retry(Limiter.retrySchedule({ while: (error: ApiError) => error.status >= 500 })))
 * task.pipe(Effect.retry(($) => $(Limiter.retrySchedule({ while: (error) => error.status >= 500 })))) // inferred
 */
export const retrySchedule = <E = unknown, R = never, RO = R>(
  options: RetryScheduleOptions<E, R, RO> = {}
): Schedule.Schedule<number, E, never, R | RO> => scheduleOf(decodeRetry(options, ""))

const run = <A, R>(limiter: Source<R>, act: (handle: Handle) => A): Effect.Effect<A, never, R> =>
  withHandle(limiter, (handle) => changing(() => act(handle)))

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
  withHandle(limiter, (handle) => decoding(() => Control.update(handle, options)))

/**
 * Starts nothing until `resume`. Calls still queue, and running ones finish.
 *
 * @example
 * yield* Limiter.pause(GitHub)
 * yield* renewToken.pipe(Effect.ensuring(Limiter.resume(GitHub)))
 */
export const pause = <R = never>(limiter: Source<R>): Effect.Effect<void, never, R> =>
  run(limiter, (handle) => Control.pause(handle, true))

/**
 * Ends a `pause`.
 *
 * @example
 * const limiter = yield* Limiter.make({ concurrency: 4, paused: true })
 * yield* Effect.andThen(connect, Limiter.resume(limiter))
 */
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
    (handle) => Effect.andThen(decoding(() => Control.holdFor(handle, duration)), synced(() => [handle.peek()]))
  )

/**
 * Forgets what the rates have spent, any hold, and what was learnt. Waiting and running calls stay.
 *
 * @example
 * yield* Effect.andThen(logIn(user), Limiter.reset(Keyed.get(attempts, user)))
 */
export const reset = <R = never>(limiter: Source<R>): Effect.Effect<void, never, R> =>
  withHandle(
    limiter,
    (handle) => Effect.andThen(changing(() => Control.reset(handle)), synced(() => [handle.peek()]))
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
  withHandle(limiter, (handle) => decoding(() => Control.setPriority(handle, which, priority)))

/**
 * Waits until nothing runs and nothing waits.
 *
 * @example
 * yield* Limiter.awaitIdle(uploads).pipe(Effect.timeout("30 seconds"))
 */
export const awaitIdle = <R = never>(limiter: Source<R>): Effect.Effect<void, never, R> =>
  withHandle(
    limiter,
    (handle) =>
      Effect.callback<void>((resume) => Effect.sync(Closing.whenIdle(handle.peek(), () => resume(Effect.void))))
  )

/**
 * Refuses later calls with `Closed`, and waiting ones too once `drain` is over. Then waits until the running ones have finished.
 *
 * @example
 * yield* Limiter.close(uploads, { drain: "10 seconds" })
 */
export const close = <R = never>(limiter: Source<R>, options?: CloseOptions): Effect.Effect<void, InvalidOptions, R> =>
  withHandle(
    limiter,
    (handle) =>
      Effect.andThen(
        awaiting<void>((resume) => Closing.close(handle, options, () => resume(Effect.void))),
        Effect.andThen(awaitIdle(handle), awaitFlush(storesBehind(handle)))
      )
  )

/**
 * Milliseconds until the last of that many further calls could start, going by the rates, a hold and the queue. It
 * spends nothing. `Infinity`: such a call can never start.
 *
 * @example
 * const millis = yield* Limiter.estimate(llm, prompts.length, { cost: { tokens: 2000 } })
 */
export const estimate = <R = never>(
  limiter: Source<R>,
  calls: number,
  options?: CallOptions
): Effect.Effect<number, LimiterError, R> =>
  withHandle(
    limiter,
    (handle) =>
      Effect.andThen(
        synced(() => handle.limits()),
        refusable(() => estimateFor(handle, calls, naming(() => handle.label, () => readCall(options))))
      )
  )

/**
 * What has been spent, as JSON for the option `restore`. It fails for `all`, `any` and a limiter with a store.
 *
 * @example
 * yield* Effect.addFinalizer(() => Effect.orDie(Effect.flatMap(Limiter.snapshot(quota), save)))
 */
export const snapshot = <R = never>(limiter: Source<R>): Effect.Effect<Snapshot, InvalidOptions, R> =>
  withHandle(limiter, (handle) => decoding(() => snapshotOf(handle)))

/**
 * The running calls, oldest first, with their age and origin. It fails unless the limiter has `debug: true`.
 *
 * @example
 * const stuck = (yield* Limiter.running(limiter)).filter((call) => call.age > 60_000)
 */
export const running = <R = never>(limiter: Source<R>): Effect.Effect<ReadonlyArray<Running>, InvalidOptions, R> =>
  withHandle(limiter, (handle) => decoding(() => runningCalls(handle)))

/**
 * What happens from the moment the stream is run until the limiter closes. A reader that falls 4096 events behind
 * loses the oldest, and never slows a call.
 *
 * @example
 * yield* Limiter.events(limiter).pipe(Stream.runForEach(Effect.log), Effect.forkScoped)
 */
export const events = <R = never>(limiter: Source<R>): Stream.Stream<Event, never, R> =>
  Stream.unwrap(run(limiter, (handle) =>
    streamOf<Event>((hear, end) => {
      if (handle.peek().closed) end()
      return Observe.listen(handle, (event) => {
        hear(event)
        if (event._tag === "Closed") end()
      })
    })))
