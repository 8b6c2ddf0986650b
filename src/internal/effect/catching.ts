/** From engine code that throws to the error channel. */
import * as Effect from "effect/Effect"
import { InvalidOptions, LimiterError } from "../../LimiterError.js"
import { waking, wakingFirst } from "./waking.js"

/** Any other error is a defect. */
const catching = <A, E>(kind: new(...args: never) => E, run: () => A): Effect.Effect<A, E> =>
  Effect.suspend(() => {
    try {
      return wakingFirst(run)
    } catch (error) {
      return error instanceof kind ? Effect.fail(error) : Effect.die(error)
    }
  })

/** Runs engine code that cannot fail. */
export const changing = <A>(run: () => A): Effect.Effect<A> => Effect.suspend(() => wakingFirst(run))

/** Runs the effect of a user's callback whose failure must harm no call, and logs the failure. */
export const logFailure = (effect: Effect.Effect<unknown, unknown>): Effect.Effect<unknown> =>
  Effect.catchCause(effect, (cause) => Effect.logError("effect-limits: a callback failed", cause))

/** Runs code that may throw `InvalidOptions`. */
export const decoding = <A>(run: () => A): Effect.Effect<A, InvalidOptions> => catching(InvalidOptions, run)

/** Starts something that may throw `InvalidOptions`, and waits until it calls back. */
export const awaiting = <A, E = never>(
  start: (resume: (result: Effect.Effect<A, E>) => void) => void
): Effect.Effect<A, E | InvalidOptions> =>
  Effect.callback((resume) => {
    try {
      waking(() => start(resume))
    } catch (error) {
      resume(error instanceof InvalidOptions ? Effect.fail(error) : Effect.die(error))
    }
  })

/** Runs code that may throw a `LimiterError`. */
export const refusable = <A>(run: () => A): Effect.Effect<A, LimiterError> => catching(LimiterError, run)
