import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Batch, Limiter } from "../../src/index.js"
import { createStore } from "../../src/store/index.js"

const items = Array.from({ length: 100 }, (_, index) => index)

/** Each makes a function whose call can wake the fibers of earlier items. */
const kinds = {
  "a batch that sometimes answers at once": Effect.map(
    Effect.suspend(() => {
      let runs = 0
      return Batch.make((ids: ReadonlyArray<number>) => Effect.as(runs++ % 2 ? Effect.void : Effect.sleep(1), ids), {
        wait: 5,
        maxSize: 5
      })
    }),
    (load) => (item: number) => load(item)
  ),
  "clear": Effect.map(
    Limiter.make({ concurrency: 1 }),
    (limiter) => (item: number) =>
      Effect.andThen(item % 7 ? Effect.void : Limiter.clear(limiter), Limiter.limit(Effect.sleep(1), limiter))
  ),
  "holdFor": Effect.map(
    Limiter.make({ concurrency: 1, maxWait: "10s" }),
    (limiter) => (item: number) =>
      Effect.andThen(
        item === 50 ? Limiter.holdFor(limiter, "1h") : Effect.void,
        Limiter.limit(Effect.sleep(1), limiter)
      )
  )
}

it.live.each(Object.entries(kinds))(
  "a concurrent Effect.forEach visits each item once: %s",
  ([, make]) =>
    Effect.gen(function*() {
      const [call, visited] = [yield* make, [] as Array<number>]
      const results = yield* Effect.forEach(
        items,
        (item) => (visited.push(item), Effect.as(Effect.ignore(call(item)), item)),
        { concurrency: 10 }
      )
      expect([visited, results]).toEqual([items, items])
    })
)

it("runSync still ends a scope that has cleared its children, or has a store that it never used", () => {
  const program = Effect.gen(function*() {
    yield* Limiter.make({ name: "unused", concurrency: 1, store: createStore(() => {}) })
    const limiter = yield* Limiter.make({ concurrency: 1 })
    for (let i = 0; i < 3; i++) {
      yield* Effect.forkChild(Limiter.limit(Effect.never, limiter), { startImmediately: true })
    }
    return yield* Limiter.clear(limiter)
  })
  expect(Effect.runSync(Effect.scoped(program))).toBe(2)
})
