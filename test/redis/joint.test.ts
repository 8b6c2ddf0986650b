import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { all, type LimiterOptions } from "../../src/promise/index.js"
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

const seeds = Array.from({ length: Number(process.env.RUNS ?? 6) }, (_, index) => index + 1)

describeDecisions("a burst from several processes through the same shared limits", (place) => {
  const both = { concurrency: 1, rate: "5/s" }
  const kinds: Array<[string, number, Array<LimiterOptions>, Array<number>]> = [
    ["two caps with rates", 2, [both, both], [1]],
    ["two caps with rates", 3, [both, both], [1]],
    ["a cap, and a cap with a rate", 3, [{ concurrency: 1 }, both], [1]],
    ["two rates", 5, [{ rate: "4/s" }, { rate: "4/s" }], [1, 2, 3]],
    ["a cap and two rates", 4, [{ rate: "4/s" }, { concurrency: 1 }, { rate: "5/s" }], [1, 2]]
  ]

  it.effect.each(kinds.flatMap((kind) => seeds.map((seed) => [kind[0], kind[1], seed, kind] as const)))(
    "never stalls for long: %s, %i processes (seed %i)",
    ([, size, seed, [, , limits, costs]]) =>
      Effect.gen(function*() {
        let state = seed * 7919
        const pick = <T>(...choices: Array<T>) => choices[(state = state * 48271 % 2147483647) % choices.length]
        const t = yield* fleetOf(place.client, {})
        const processes = Array.from({ length: size }, () => {
          const wire = t.process()
          wire.fault = (send) => t.sleep(pick(1, 2)).then(send).then((reply) => t.sleep(1).then(() => reply))
          return all(limits.map((options, index) => t.join({ ...options, name: t.name + index, store: wire.store })))
        })
        for (let call = 0; call < 20; call++) {
          yield* t.call(pick(...processes), `${call}`, pick(5, 30), { cost: pick(...costs) })
          yield* t.advance(pick(0, 0, 1, 3, 20, 100))
        }
        yield* t.advance(30_000)
        const starts = [0, ...Object.values(t.log) as Array<number>].sort((a, b) => a - b)
        expect(starts).toHaveLength(21)
        expect(Math.max(...starts.slice(1).map((start, index) => start - starts[index]))).toBeLessThan(3500)
      })
  )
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

  const oneIn = (window: number) => ({ rate: { limit: 1, window } })
  const rivalries: Array<[LimiterOptions, LimiterOptions, number]> = [
    [oneIn(200), oneIn(1000), 0],
    [oneIn(1000), oneIn(200), 0],
    [oneIn(600), oneIn(1000), 0],
    [{ concurrency: 1 }, oneIn(200), 1500]
  ]

  it.effect.each(rivalries)(
    "starts though two others keep each busy: %j and %j",
    ([first, second, duration]) =>
      Effect.gen(function*() {
        const t = yield* fleetOf(place.client, {})
        const limits = [first, second].map((options, index) => ({ ...options, name: t.name + index }))
        for (const rival of [...limits, ...limits].map((options) => t.join(options))) {
          for (let call = 0; call < 100; call++) void rival.run(() => t.sleep(duration + call)).catch(() => {})
          yield* t.advance(30)
        }
        const members = limits.map((options) => t.join(options))
        for (const { wire } of members) wire.fault = (send) => send().then((reply) => t.sleep(1).then(() => reply))
        yield* t.call(all(members), "joint")
        for (let second = 0; second < 10 && t.log.joint === undefined; second++) yield* t.advance(1000)
        expect(t.log.joint).toBeLessThan(10_000)
      })
  )

  it.effect("gives up its claim for a running task that needs it, however often the store refuses it", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1 }, { lease: 900 })
      const [first, second] = [{ name: `${t.name}0` }, { name: `${t.name}1` }]
      yield* t.call(t.join(first), "holder", 2000)
      const inner = t.join(first)
      void t.join(second).run(() => t.sleep(3000).then(() => inner.run(() => t.log.inner = "ran")))
      yield* t.advance(0)
      yield* t.call(all([t.join(first), t.join(second)]), "joint")
      yield* t.advance(2500)
      expect((yield* Effect.promise(() => inner.stats({ fresh: true }))).shared!.inUse).toBe(1)
      yield* t.advance(2500)
      expect(t.log).toEqual({ holder: 0, inner: "ran", joint: expect.any(Number) })
    }))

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
