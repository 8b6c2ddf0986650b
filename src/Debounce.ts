/** A function that runs once its calls have stopped for a while. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { Debouncer } from "./internal/pacing/merging.js"
import type { DebounceOptions, PacingState } from "./internal/pacing/model.js"
import { type Controls, makePaced } from "./internal/pacing/scoped.js"
import { expandWait, type Wait } from "./internal/pacing/shorthand.js"
import type { InvalidOptions, LimiterError } from "./LimiterError.js"

export type { DebounceOptions as Options, PacingState as State } from "./internal/pacing/model.js"

/** A debounced function. A call that a later one replaces gets the outcome of that one's run. */
export interface Debounced<Args extends Array<unknown>, A, E = never>
  extends Controls<Args, A, E, DebounceOptions, PacingState<Args, A>>
{
  (...args: Args): Effect.Effect<A, E | LimiterError>
}

/**
 * Runs `f` with the latest arguments after `wait` without a call. A run is dropped or interrupted when all its callers
 * are. Closing the scope interrupts runs and fails their callers with `Closed`.
 *
 * @example
 * const save = yield* Debounce.make((text: string) => saveDraft(text), { wait: 300, maxWait: "5 seconds" })
 * const revision = yield* save("Dear Ada")
 */
export const make = <Args extends Array<unknown>, A, E, R>(
  f: (...args: Args) => Effect.Effect<A, E, R>,
  options: DebounceOptions | Wait
): Effect.Effect<Debounced<Args, A, E>, InvalidOptions, R | Scope.Scope> => makePaced(Debouncer, f, expandWait(options))
