/** The functions of `Limiter` that run calls. */
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import { LimiterError } from "../../LimiterError.js"
import { unwatch, watch } from "../abort.js"
import { invalidCall } from "../errors.js"
import { FiberCall, refusable, underLimit, withCall } from "../fiberCall.js"
import type { Cost } from "../model/call.js"
import type { Limiter } from "../model/limiter.js"
import type { CallOptions, RetryOptions } from "../model/options.js"
import { callKeys, type CallSpec, readCall } from "../options/call.js"
import * as Retry from "../retry.js"
import { type Source, withHandle } from "./source.js"

type Settle<A> = (result: A) => Cost | undefined

const limitKeys = [...callKeys, "settle"]

const limitWith =
  <R2>(limiter: Source<R2>, options?: CallOptions & { readonly settle?: Settle<never> | undefined }) =>
  <A, E, R>(self: Effect.Effect<A, E, R>): Effect.Effect<A, E | LimiterError, R | R2> => {
    const settle = options?.settle as Settle<A> | undefined
    let spec: CallSpec
    try {
      spec = readCall(options, limitKeys)
      if (settle !== undefined && typeof settle !== "function") throw invalidCall("settle", settle, "a function")
    } catch (error) {
      return error instanceof LimiterError ? Effect.fail(error) : Effect.die(error)
    }
    if (settle !== undefined) {
      return withHandle(limiter, (handle) => withCall(handle, spec, (call) => call.settling(self, settle)))
    }
    return withHandle(limiter, (handle) => underLimit(handle, spec, self))
  }

/**
 * Runs an effect under a limiter. What is piped before it applies to the run alone; what is piped after it also
 * covers the wait. `settle` turns the result into the real cost; `undefined` keeps the estimate.
 *
 * @example
 * getRepo(name).pipe(Effect.timeout("5 seconds"), Limiter.limit(GitHub, { priority: 1 }))
 * ask(prompt).pipe(Limiter.limit(llm, { cost: { tokens: 2000 }, settle: (reply) => ({ tokens: reply.tokens }) }))
 */
export const limit: {
  <A, R2 = never>(
    limiter: Source<R2>,
    options: CallOptions & { readonly settle: Settle<NoInfer<A>> }
  ): <E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E | LimiterError, R | R2>
  <R2 = never>(
    limiter: Source<R2>,
    options?: CallOptions
  ): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E | LimiterError, R | R2>
} = limitWith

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
        const call = new FiberCall(yield* refusable(() => readCall(options)))
        // A scope of its own takes the finalizer off a long-lived parent when the permit ends early.
        const scope = yield* Scope.fork(yield* Effect.scope)
        yield* Scope.addFinalizerExit(scope, (exit) => Effect.sync(() => call.abandon(exit)))
        yield* Effect.onError(
          restore(call.enter(handle, Effect.void)),
          (cause) => Scope.close(scope, Exit.failCause(cause))
        )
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
 */
export const abortOn =
  (signal: AbortSignal) => <A, E, R>(self: Effect.Effect<A, E, R>): Effect.Effect<A, E | Aborted, R> => {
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

/**
 * Exponential back-off with jitter that never retries sooner than an error's `retryAfter` (a duration), and gives up
 * on refusals that waiting cannot mend. Throws `InvalidOptions`.
 *
 * @example
 * task.pipe(Limiter.limit(limiter, { maxWait: 0 }), Effect.retry(Limiter.retrySchedule({ times: 5 })))
 */
export const retrySchedule = (options: RetryOptions = {}): Schedule.Schedule<number> =>
  Retry.retrySchedule(Retry.decodeRetry(options, ""))
