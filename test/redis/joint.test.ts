import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { all } from "../../src/promise/index.js"
import { describeDecisions } from "../store/support/places.js"
import { fleetOf } from "./support/fleet.js"
import { uniqueName } from "./support/server.js"

describeDecisions("processes whose calls wait for the same two shared limits", (place) => {
  /** Seeded calls from two processes, which name the limits in opposite orders. Gives the longest time without a start. */
  const longestGap = Effect.fnUntraced(function*(seed: number, options, costs: Array<number>) {
    let state = seed * 7919
    const below = (most: number) => (state = state * 48271 % 2147483647) % most
    const t = yield* fleetOf(place.client, options)
    const [name, begin] = [uniqueName(), t.clock.currentTimeMillisUnsafe()]
    const processes = [0, 1].map((index) => {
      const a = t.join()
      const b = t.join({ name, store: a.wire.store })
      a.wire.fault = (send) => send().then((reply) => t.sleep(1).then(() => reply))
      return all(index && seed % 2 ? [b, a] : [a, b])
    })
    for (let call = 0; call < 12; call++) {
      yield* t.call(processes[below(2)], `${call}`, 30, { cost: costs[below(costs.length)] })
      yield* t.advance(below(20))
    }
    yield* t.advance(60_000)
    const starts = [begin, ...Object.values(t.log) as Array<number>].sort((a, b) => a - b)
    expect(starts).toHaveLength(13)
    return Math.max(...starts.slice(1).map((start, index) => start - starts[index]))
  })

  it.effect.each([1, 2, 3, 4, 5, 6, 7, 8])("leave neither idle for long (seed %i)", (seed) =>
    Effect.gen(function*() {
      expect(yield* longestGap(seed, { concurrency: 1 }, [1])).toBeLessThan(300)
      expect(yield* longestGap(seed, { rate: { limit: 10, window: 400 } }, [1, 3, 8])).toBeLessThan(1300)
    }))
})

describeDecisions("a call that needs two shared limits", (place) => {
  it.effect.each([["a", "b"], ["b", "a"]])(
    "starts though others keep both busy, whatever their names: %s",
    ([x, y]) =>
      Effect.gen(function*() {
        const t = yield* fleetOf(place.client, {})
        const prefix = uniqueName()
        const limits = [{ name: prefix + x, concurrency: 2 }, { name: prefix + y, rate: "5/s" }]
        for (const rival of limits.map((options) => t.join(options))) {
          for (let call = 0; call < 150; call++) void rival.run(() => t.sleep(70)).catch(() => {})
        }
        yield* t.advance(130)
        yield* t.call(all(limits.map((options) => t.join(options))), "joint")
        yield* t.advance(4000)
        expect(t.log.joint).toBeLessThan(4000)
      })
  )

  it.effect("keeps to its maxWait when aging puts another first", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1 })
      yield* t.call(t.join(), "holder", 5000)
      const both = all([t.join({ name: uniqueName(), queue: { aging: 100 } }), t.join()])
      yield* t.call(both, "older")
      yield* t.advance(1000)
      yield* t.call(both, "urgent", 0, { priority: 1, maxWait: 0 })
      yield* t.advance(5000)
      expect(t.log).toEqual({ holder: 0, urgent: "WaitExceeded at 1000", older: 5000 })
    }))
})
