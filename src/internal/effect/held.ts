/** Calls that last as long as a scope or a stream. */
import * as Channel from "effect/Channel"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { LimiterError } from "../../LimiterError.js"
import type { Handle } from "../engine/handle.js"
import type { CallSpec } from "../options/call.js"
import { FiberCall } from "./fiberCall.js"

/**
 * Waits for admission, and holds the permits until `scope` closes. A call that does not start closes it. To be run
 * uninterruptibly, with the mask's `restore`.
 */
export const holdIn = (
  scope: Scope.Closeable,
  handle: Handle,
  spec: CallSpec,
  restore: <A, E>(effect: Effect.Effect<A, E>) => Effect.Effect<A, E>
): Effect.Effect<FiberCall, LimiterError> => {
  const call = new FiberCall(spec)
  call.outlivesTask = true
  return Scope.addFinalizerExit(scope, (exit) => Effect.suspend(() => call.abandon(exit))).pipe(
    Effect.andThen(restore(call.enter(handle, Effect.succeed(call)))),
    Effect.onError((cause) => Scope.close(scope, Exit.failCause(cause)))
  )
}

/** Makes a pull fail, also in mid-wait, once the call has lost its slot in a store. */
const untilRevoked = <A, E, R>(
  call: FiberCall,
  pull: Effect.Effect<A, E, R>
): Effect.Effect<A, E | LimiterError, R> => {
  if (call.route!.gates.every((gate) => gate.remote === undefined)) return pull
  const revoked = Deferred.makeUnsafe<never, LimiterError>()
  call.onRevoke = (error) => void Deferred.doneUnsafe(revoked, Exit.fail(error))
  return Effect.raceFirst(Deferred.await(revoked), pull)
}

/** One call for each run of a stream. The stream's own resources are freed before its permits. */
export const streamUnderLimit = <A, E, R>(
  handle: Handle,
  spec: CallSpec,
  self: Stream.Stream<A, E, R>,
  costOf: ((element: A) => unknown) | undefined
): Stream.Stream<A, E | LimiterError, R> =>
  Stream.fromChannel(Channel.fromTransformBracket((upstream, _, scope) =>
    Effect.gen(function*() {
      const own = yield* Scope.fork(scope)
      const call = yield* Effect.uninterruptibleMask((restore) => holdIn(own, handle, spec, restore))
      const settled = costOf ? Stream.tap(self, (element) => call.settling(Effect.succeed(element), costOf)) : self
      // Unwrapped, the stream opens in its first pull, where a lost slot stops it too.
      const opening = Stream.toChannel(Stream.unwrap(Effect.succeed(settled)))
      return untilRevoked(call, yield* Channel.toTransform(opening)(upstream, scope))
    })
  ))
