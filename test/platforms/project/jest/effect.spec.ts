import { expect, test } from "@jest/globals"
import { Clock, Effect, Fiber } from "effect"
import { Limiter } from "effect-limits"
import { TestClock } from "effect/testing"

test("a rate follows the TestClock", async () => {
  const starts = Effect.gen(function*() {
    const limiter = yield* Limiter.make({ rate: "1/minute" })
    const calls = yield* Effect.forkChild(Effect.forEach([1, 2], () => Limiter.limit(limiter)(Clock.currentTimeMillis)))
    yield* TestClock.adjust("1 minute")
    return yield* Fiber.join(calls)
  })
  expect(await Effect.runPromise(starts.pipe(Effect.scoped, Effect.provide(TestClock.layer())))).toEqual([0, 60_000])
})
