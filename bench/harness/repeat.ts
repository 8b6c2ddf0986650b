import * as Effect from "effect/Effect"
import type { Scope } from "effect/Scope"
import assert from "node:assert/strict"

/** Sets a limiter up, and gives the function that builds a call to it. */
export type Caller = Effect.Effect<() => Effect.Effect<unknown, unknown>, unknown, Scope>

/** Builds one call, and runs that each time. */
export const builtOnce = (caller: Caller): Caller =>
  Effect.map(caller, (build) => {
    const call = build()
    return () => call
  })

/** Makes so many calls in a row on one fiber. The loop is Effect's cheapest. */
export const repeat = async (caller: Caller, times: number) => {
  let done = 0
  await caller.pipe(
    Effect.flatMap((body) => Effect.whileLoop({ while: () => done < times, body, step: () => void done++ })),
    Effect.scoped,
    Effect.runPromise
  )
  assert.equal(done, times)
}
