import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { all, createLimiter } from "../../src/promise/index.js"
import { describeDecisions } from "../store/support/places.js"
import { fleetOf, silence } from "./support/fleet.js"
import { uniqueName } from "./support/server.js"

const range = (length: number) => Array.from({ length }, (_, index) => index)

describeDecisions("the line of waiting processes", (place) => {
  for (const [kind, options, duration] of [["rate", { rate: "1/s" }, 0], ["cap", { concurrency: 1 }, 1000]] as const) {
    it.effect(`urgent calls go first in the whole fleet, and equals take turns: ${kind}`, () =>
      Effect.gen(function*() {
        const t = yield* fleetOf(place.client, options)
        const [holder, a, b, c, d] = range(5).map(() => t.join())
        yield* t.call(holder, "holder", duration)
        yield* t.call(d, "idle", duration, { priority: -0.5 })
        for (const label of ["a1", "a2"]) yield* t.call(a, label, duration)
        for (const label of ["b1", "b2"]) yield* t.call(b, label, duration)
        yield* t.call(c, "urgent", duration, { priority: 1 })
        yield* t.advance(500)
        yield* t.call(holder, "most urgent", duration, { priority: Infinity })
        yield* t.advance(8000)
        expect(t.log).toEqual({
          holder: 0,
          "most urgent": 1000,
          urgent: 2000,
          a1: 3000,
          b1: 4000,
          a2: 5000,
          b2: 6000,
          idle: 7000
        })
      }))

    it.effect(`a call costs no more reports with 40 processes in line than with 5: ${kind}`, () =>
      Effect.gen(function*() {
        const reportsPerCall = Effect.fnUntraced(function*(processes: number) {
          const t = yield* fleetOf(place.client, options, { lease: "1h" })
          const limiters = range(processes).map(() => t.join())
          for (const [i, limiter] of limiters.entries()) {
            for (const n of range(4)) t.call(limiter, `${i}.${n}`, duration)
          }
          yield* t.advance(500)
          const before = t.traffic.reports
          yield* t.advance(10_000)
          expect(Object.keys(t.log)).toHaveLength(11)
          return (t.traffic.reports - before) / 10
        })
        // A grant and its end. Under a cap, the next in line also looks whether the last offer was taken.
        const expected = kind === "cap" ? 3 : 2
        expect([yield* reportsPerCall(5), yield* reportsPerCall(40)]).toEqual([expected, expected])
      }))
  }

  it.effect("a waiting process moves up when it gets an urgent call", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "1/s" })
      const [a, b] = [t.join(), t.join()]
      for (const label of ["a1", "a2", "a3"]) yield* t.call(a, label)
      yield* t.call(b, "b1")
      yield* t.call(b, "urgent", 0, { priority: 1 })
      yield* t.advance(5000)
      expect(t.log).toEqual({ a1: 0, urgent: 1000, a2: 2000, b1: 3000, a3: 4000 })
    }))

  it.effect("a call is as urgent as the most urgent one that stands behind it", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "1/s" })
      const [rival, a] = [t.join(), t.join({ queue: { order: "lifo", aging: 1000 } })]
      yield* t.advance(100)
      yield* t.call(a, "first")
      // Both are on one level here, so the newer goes first. Only the older has aged by 1100.
      yield* t.call(a, "older")
      yield* t.advance(500)
      yield* t.call(a, "newer")
      yield* t.call(rival, "rival", 0, { priority: 0.5 })
      yield* t.advance(4000)
      expect(t.log).toEqual({ first: 100, newer: 1100, older: 2100, rival: 3100 })
    }))

  it.effect("aging lifts a call past the urgent calls of other processes", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "1/s" }, { lease: 2400 })
      const [busy, old] = [t.join(), t.join({ queue: { aging: 1000 } })]
      for (const i of range(20)) yield* t.call(busy, `busy${i}`, 0, { priority: 1 })
      yield* t.call(old, "old")
      yield* t.advance(5000)
      expect(t.log.old).toBe(3000)
    }))

  it.effect("room for more processes than one script deals to is all used at once", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "40/s" })
      yield* t.call(t.join(), "all", 0, { cost: 40 })
      for (const i of range(45)) t.call(t.join(), `${i}`)
      yield* t.advance(2000)
      expect(Object.values(t.log).sort()).toEqual([0, ...range(40).map(() => 1000), ...range(5).map(() => 2000)])
    }))

  it.effect("the next in line takes over from a first that has died waiting for a rate", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "1/s" }, { timeout: 200 })
      const [a, dead, b] = range(3).map(() => t.join())
      yield* t.call(a, "a")
      yield* t.call(dead, "dead")
      yield* t.call(b, "b")
      dead.wire.fault = silence
      yield* t.advance(2000)
      expect(t.log.b).toBe(1200)
    }))

  it.effect("a process does not wait behind one that lacks something it does not use", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "1/min" })
      const [old, changed] = [t.join(), t.join({ rate: "1/s" })]
      for (const label of ["old1", "old2"]) yield* t.call(old, label)
      for (const label of ["new1", "new2"]) yield* t.call(changed, label)
      yield* t.advance(2000)
      expect(t.log).toEqual({ old1: 0, new1: 0, new2: 1000 })
    }))

  it.effect("without pub/sub, a freed slot is found within 50 ms", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1 })
      yield* t.call(t.join(), "holder", 520)
      yield* t.call(t.join({ store: t.process({}, false).store }), "waiter")
      yield* t.advance(1000)
      expect(t.log).toEqual({ holder: 0, waiter: 550 })
    }))
})

describeDecisions("all, with shared members", (place) => {
  const farFleet = Effect.fnUntraced(function*(perKey: string, global: string) {
    const t = yield* fleetOf(place.client, { rate: perKey, maxWait: 0 })
    const keyed = t.joinKeyed()
    const shared = createLimiter({ name: uniqueName(), rate: global, clock: t.clock, store: keyed.wire.store })
    keyed.wire.fault = (send) => send().then((reply) => t.sleep(20).then(() => reply))
    const burst = (key: string, calls: number) =>
      range(calls).forEach((i) => t.call(all([keyed.get(key), shared]), `${key}${i}`))
    const count = (outcome: number | RegExp) =>
      Object.values(t.log).filter((each) => typeof outcome === "number" ? each === outcome : outcome.test(`${each}`))
        .length
    return { ...t, burst, count, keyed, shared }
  })

  it.effect("100 calls of one key start after one round trip, and one script", () =>
    Effect.gen(function*() {
      const t = yield* farFleet("10000/min", "100000/min")
      t.burst("a", 100)
      yield* t.advance(19)
      expect(t.traffic.scripts).toBe(1)
      yield* t.advance(100)
      expect(t.count(20)).toBe(100)
    }))

  it.effect("calls of many keys share the round trip too", () =>
    Effect.gen(function*() {
      const t = yield* farFleet("10000/min", "100000/min")
      for (const key of "abcdefghij") t.burst(key, 10)
      yield* t.advance(100)
      expect(t.count(20)).toBe(100)
    }))

  it.effect("a burst that takes longer than the timeout to ask about is not refused for that", () =>
    Effect.gen(function*() {
      const t = yield* farFleet("10000/min", "100000/min")
      t.keyed.wire.fault = (send) => send().then((reply) => t.sleep(600).then(() => reply))
      for (let key = 0; key < 1100; key++) t.burst(`${key}.`, 1)
      yield* t.advance(4000)
      // A database takes one parcel at a time, and so needs longer.
      if ("transact" in place.client) yield* t.advance(20_000)
      else expect([600, 1200, 1800, 2400, 3000].map(t.count)).toEqual([256, 256, 256, 256, 76])
      expect(t.count(/^\d+$/)).toBe(1100)
    }))

  for (const [perKey, global, left] of [["30/min", "1000/min", [0, 970]], ["1000/min", "30/min", [970, 0]]] as const) {
    it.effect(`${perKey} within ${global}: 30 start, and the rest spend nothing`, () =>
      Effect.gen(function*() {
        const t = yield* farFleet(perKey, global)
        t.burst("a", 100)
        yield* t.advance(200)
        expect([t.count(20), t.count(/^WaitExceeded at (0|20|40|60)$/)]).toEqual([30, 70])
        t.keyed.wire.fault = undefined
        const stats = yield* Effect.promise(() =>
          Promise.all([t.keyed.get("a"), t.shared].map((each) => each.stats({ fresh: true })))
        )
        expect(stats.map(({ rates }) => rates[0].remaining)).toEqual(left)
      }))
  }

  it.effect("a key that is being refused takes nothing of the global limit from other keys", () =>
    Effect.gen(function*() {
      const t = yield* farFleet("20/min", "41/min")
      t.burst("flood", 20)
      yield* t.advance(100)
      t.burst("flood", 20)
      yield* t.advance(100)
      t.burst("flood", 20)
      t.burst("other", 20)
      yield* t.advance(100)
      expect(t.count(220)).toBe(20)
    }))
})
