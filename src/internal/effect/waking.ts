/**
 * A fiber that we wake goes on at once, inside the fiber that woke it. It must not end there: that one may be in the midst of being
 * forked by a concurrent `Effect.forEach`, which skips and repeats items if a sibling exits meanwhile.
 */
import * as Effect from "effect/Effect"
import { Scheduler } from "effect/Scheduler"

/** Yields, except under `runSync`, which would not wait for the turn of another fiber. */
export const nextTurn: Effect.Effect<void> = /* @__PURE__ */ Effect.withFiber((fiber) =>
  fiber.getRef(Scheduler).executionMode === "sync" ? Effect.void : Effect.yieldNow
)

let depth = 0
let steppedAside = 0

/** Runs code, on behalf of a fiber, that may wake others. */
export const waking = <A>(run: () => A): A => {
  depth++
  try {
    return run()
  } finally {
    depth--
  }
}

/** What a fiber that may have been woken must run before it ends, if anything. */
export const stepAside = (): Effect.Effect<void> | undefined => depth > 0 ? (steppedAside++, nextTurn) : undefined

/** Makes a change now, and gives its result once the fibers that it woke have had their turn. */
export const wakingFirst = <A>(run: () => A): Effect.Effect<A> => {
  const before = steppedAside
  const result = waking(run)
  return steppedAside > before ? Effect.as(nextTurn, result) : Effect.succeed(result)
}
