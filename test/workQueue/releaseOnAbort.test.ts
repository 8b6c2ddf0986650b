import { expect, it } from "@effect/vitest"
import { Clock, Effect, Exit, Fiber, Scope } from "effect"
import { TestClock } from "effect/testing"
import { WorkQueue } from "../../src/index.js"
import { createWorkQueue } from "../../src/promise/index.js"
import { makeTime } from "../pacing/time.js"

it.each([
  [{ timeout: 10 }, 100],
  [{ timeout: 10, releaseOnAbort: true }, 10],
  [{ timeout: 10, releaseOnAbort: true, perItem: () => ({ releaseOnAbort: false }) }, 100],
  [{}, 100],
  [{ releaseOnAbort: true }, 30],
  [{ releaseOnAbort: true, retry: 1 }, 30],
  [{ perItem: () => ({ releaseOnAbort: true }) }, 30]
])("under %o, and an abort at 30, the item behind a deaf handler starts at %i", async (options, at) => {
  const time = makeTime()
  const starts: Array<number> = []
  const queue = createWorkQueue((millis: number) => (starts.push(time.now()), time.sleep(millis)), {
    clock: time.clock,
    concurrency: 1,
    onError: () => {},
    ...options
  })
  for (const millis of [100, 1]) queue.add(millis)
  await time.to(30)
  queue.abort()
  await time.to(1000)
  expect([starts, queue.getState().status]).toEqual([[0, at], "idle"])
})

it.effect.each([[false, 130], [true, 30]] as const)(
  "in Effect, with %s the item behind a slow finalizer starts, and closing still waits for that",
  ([releaseOnAbort, at]) =>
    Effect.gen(function*() {
      const scope = yield* Scope.make()
      const handler = (slow: boolean) =>
        slow ? Effect.ensuring(Effect.never, Effect.sleep(100)) : Clock.currentTimeMillis
      const queue = yield* Scope.provide(WorkQueue.make(handler, { concurrency: 1, releaseOnAbort }), scope)
      yield* WorkQueue.add(queue, true)
      const next = yield* WorkQueue.run(queue, false).pipe(
        Effect.zip(Effect.andThen(Scope.close(scope, Exit.void), Clock.currentTimeMillis)),
        Effect.forkChild
      )
      yield* TestClock.adjust(30)
      yield* WorkQueue.abort(queue)
      yield* TestClock.adjust(1000)
      expect(yield* Fiber.join(next)).toEqual([at, 130])
    })
)
