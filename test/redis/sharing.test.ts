import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { all, any, createLimiter } from "../../src/promise/index.js"
import { describeDecisions } from "../store/support/places.js"
import { fleetOf } from "./support/fleet.js"
import { uniqueName } from "./support/server.js"

describeDecisions("limits shared by processes", (place) => {
  it.effect("decides several rates, weights and the cap all or nothing", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, {
        concurrency: 3,
        rate: ["5/s", { limit: 100, window: 60_000, unit: "tokens" }]
      })
      const [a, b] = [t.join(), t.join()]
      yield* t.call(a, "first", 500, { cost: { tokens: 60 }, permits: 2 })
      yield* t.call(b, "too many tokens", 0, { cost: { tokens: 50 }, maxWait: 0 })
      yield* t.call(b, "too many permits", 0, { cost: { tokens: 1 }, permits: 2, maxWait: 0 })
      const stats = yield* Effect.promise(() => b.stats({ fresh: true }))
      expect(stats).toMatchObject({ available: 1, running: 0, shared: { reachable: true, inUse: 2, waiting: 0 } })
      expect(stats.rates).toMatchObject([{ remaining: 4, resetIn: 1000 }, { remaining: 40, resetIn: 60_000 }])
      yield* t.call(b, "waits for the release", 0, { cost: { tokens: 40 }, permits: 2 })
      yield* t.advance(1000)
      expect(t.log).toEqual({
        "first": 0,
        "too many tokens": "WaitExceeded at 0",
        "too many permits": "WaitExceeded at 0",
        "waits for the release": 500
      })
    }))

  it.effect("holds a slot that was granted in no time at all", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1, rate: "10/s" })
      const [a, b] = [t.join(), t.join()]
      yield* t.call(a, "first")
      yield* t.call(a, "second", 500)
      yield* t.call(b, "third")
      yield* t.advance(1000)
      expect(t.log).toEqual({ first: 0, second: 0, third: 500 })
    }))

  it.effect("answers each try of one burst by its own cost, with retryAfter", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "10/s", maxWait: 0 })
      const [a, b] = [t.join(), t.join()]
      yield* t.call(a, "most", 0, { cost: 8 })
      yield* t.advance(400)
      const tries = Promise.allSettled([5, 2, 1].map((cost) => b.run(() => cost, { cost })))
      yield* t.advance(0)
      expect(yield* Effect.promise(() => tries)).toMatchObject([
        { reason: { retryAfter: 600 } },
        { value: 2 },
        { reason: { retryAfter: 600 } }
      ])
    }))

  it.effect("wakes another process with a refund, and makes it pay an overrun", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: { limit: 100, window: 1000, algorithm: "token-bucket" } })
      const [a, b] = [t.join(), t.join()]
      const permit = yield* Effect.promise(() => a.acquire({ cost: 100 }))
      yield* t.call(b, "refunded", 0, { cost: 80 })
      yield* t.advance(100)
      permit.settle(30)
      yield* t.advance(0)
      permit.settle(130)
      yield* t.advance(0)
      yield* t.call(b, "in debt", 0, { cost: 10 })
      yield* t.advance(2000)
      expect(t.log).toEqual({ "refunded": 100, "in debt": 1200 })
    }))

  it.effect("counts from the finish of another process's call", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: { limit: 1, window: 1000, countFrom: "finish" } })
      yield* t.call(t.join(), "a", 2500)
      yield* t.call(t.join(), "b")
      yield* t.advance(5000)
      expect(t.log).toEqual({ a: 0, b: 3500 })
    }))

  it.effect("counts a call from its start, however late the grant arrived", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "1/s" })
      const [a, b] = [t.join(), t.join()]
      a.wire.fault = (send) => send().then((reply) => t.sleep(400).then(() => reply))
      yield* t.call(a, "slow link")
      yield* t.call(b, "fast link")
      yield* t.advance(3000)
      expect(t.log).toEqual({ "slow link": 400, "fast link": 1400 })
    }))

  it.effect("holds and resets every process", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "1/min" })
      const [a, b] = [t.join(), t.join()]
      a.holdFor(5000)
      yield* t.advance(1000)
      expect((yield* Effect.promise(() => b.stats({ fresh: true }))).heldFor).toBe(4000)
      yield* t.call(b, "held")
      yield* t.advance(5000)
      a.holdFor("1 hour")
      yield* t.call(a, "reset")
      yield* t.advance(1000)
      b.reset()
      yield* t.advance(0)
      expect(t.log).toEqual({ held: 5000, reset: 7000 })
    }))

  it.effect("keeps what was spent through an update", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "2/s" })
      const a = t.join()
      for (const label of "abcde") yield* t.call(a, label)
      a.update({ rate: "3/s" })
      yield* t.advance(0)
      a.update({ rate: "3/2s" })
      yield* t.advance(3000)
      expect(t.log).toEqual({ a: 0, b: 0, c: 0, d: 2000, e: 2000 })
    }))

  it.effect("shares each key apart", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "1/s" })
      const [a, b] = [t.joinKeyed(), t.joinKeyed()]
      yield* t.call(a.get("x"), "x1")
      expect((yield* Effect.promise(() => b.get("x").stats({ fresh: true }))).rates[0].remaining).toBe(0)
      yield* t.call(b.get("x"), "x2")
      yield* t.call(b.get("y"), "y1")
      yield* t.advance(4000)
      expect(t.log).toEqual({ x1: 0, x2: 1000, y1: 0 })
      expect([a.size, b.size]).toEqual([0, 0])
    }))

  it.effect("returns a grant that arrives for a cancelled call", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1, rate: "1/min" })
      const [a, b] = [t.join(), t.join()]
      const controller = new AbortController()
      a.wire.fault = (send) => send().then((reply) => t.sleep(100).then(() => reply))
      yield* t.call(a, "cancelled", 0, { signal: controller.signal })
      yield* t.call(b, "next")
      controller.abort("gone")
      yield* t.advance(1000)
      expect(t.log).toEqual({ cancelled: "gone at 0", next: 100 })
    }))

  for (const [kind, options, duration] of [["rate", { rate: "4/s" }, 0], ["cap", { concurrency: 4 }, 1000]] as const) {
    it.effect(`gives busy processes equal shares of a ${kind}, and a quiet one its turn`, () =>
      Effect.gen(function*() {
        const t = yield* fleetOf(place.client, options)
        const [a, b, quiet] = [t.join(), t.join(), t.join()]
        for (let i = 0; i < 50; i++) t.call(a, `a${i}`, duration)
        yield* t.advance(0)
        for (let i = 0; i < 50; i++) t.call(b, `b${i}`, duration)
        yield* t.advance(4500)
        yield* t.call(quiet, "quiet", duration, { permits: 3, cost: 3 })
        yield* t.advance(5500)
        const started = (process: string) => Object.keys(t.log).filter((label) => label[0] === process).length
        expect(t.log.quiet).toBeLessThanOrEqual(6000)
        expect(Math.abs(started("a") - 4 - started("b"))).toBeLessThanOrEqual(2)
        // Of 44, the heavy call takes 3, and up to 2 lie idle while it gathers them, as they would in one process.
        expect(started("a") + started("b")).toBeGreaterThanOrEqual(44 - 3 - 2)
      }))
  }

  it.effect("sends no more for 5000 waiters than for 300", () =>
    Effect.gen(function*() {
      const reports = Effect.fnUntraced(function*(waiters: number) {
        const t = yield* fleetOf(place.client, { rate: "20/s" })
        const a = t.join()
        for (let i = 0; i < waiters; i++) t.call(a, `${i}`)
        yield* t.advance(10_000)
        expect(Object.keys(t.log)).toHaveLength(220)
        const sent = t.traffic.reports
        a.clear()
        yield* t.advance(0)
        return sent
      })
      const few = yield* reports(300)
      expect(few).toBeLessThanOrEqual(24)
      expect(yield* reports(5000)).toBe(few)
    }))

  it.effect("lets each process apply its own limit to the shared count, and starves neither", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 4 })
      const [old, lowered] = [t.join(), t.join({ concurrency: 1 })]
      for (let i = 0; i < 4; i++) yield* t.call(old, `old${i}`, 1000 + i * 100)
      yield* t.call(lowered, "lowered", 1000)
      yield* t.call(old, "later", 1000)
      yield* t.advance(3000)
      expect(t.log).toEqual({ old0: 0, old1: 0, old2: 0, old3: 0, lowered: 1300, later: 1300 })
    }))

  it.effect("goes on from where it was when the server's clock steps back", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "1/s" })
      const a = t.join()
      t.traffic.skew = 3_600_000
      yield* t.call(a, "before")
      t.traffic.skew = 0
      yield* t.call(a, "after")
      yield* t.advance(2000)
      expect(t.log).toEqual({ before: 0, after: 1000 })
    }))

  it.effect("all: spends nothing on a refusal by a local or a shared member", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "1/min" })
      const [shared, other] = [t.join(), t.join({ name: uniqueName(), rate: "2/min" })]
      const local = createLimiter({ clock: t.clock, rate: "2/min" })
      const remaining = Effect.promise(() =>
        Promise.all([shared, other, local].map(async (each) => (await each.stats({ fresh: true })).rates[0].remaining))
      )
      local.pause()
      yield* t.call(all([other, shared, local]), "local refuses", 0, { maxWait: 0 })
      local.resume()
      expect(yield* remaining).toEqual([1, 2, 2])
      yield* t.call(all([other, shared, local]), "admitted", 0, { maxWait: 0 })
      yield* t.call(all([other, shared, local]), "shared refuses", 0, { maxWait: 0 })
      yield* t.call(all([other, shared, local]), "waits")
      expect(yield* remaining).toEqual([0, 1, 1])
      const sent = t.traffic.reports
      yield* t.advance(60_000)
      expect(t.traffic.reports - sent).toBeLessThan(8)
      expect(t.log).toEqual({
        "local refuses": "WaitExceeded at 0",
        "admitted": 0,
        "shared refuses": "WaitExceeded at 0",
        "waits": 60_000
      })
    }))

  for (const [kind, options, duration] of [["rate", { rate: "1/s" }, 0], ["cap", { concurrency: 1 }, 1000]] as const) {
    it.effect(`all: does not starve between a busy local cap and a busy shared ${kind}`, () =>
      Effect.gen(function*() {
        const t = yield* fleetOf(place.client, options)
        const [shared, rival] = [t.join(), t.join()]
        const local = createLimiter({ clock: t.clock, concurrency: 1 })
        yield* t.call(rival, "rival", duration)
        yield* t.advance(300)
        yield* t.call(local, "local", 1000)
        yield* t.call(all([local, shared]), "both")
        for (let i = 0; i < 20; i++) {
          t.call(rival, `rival${i}`, duration)
          t.call(local, `local${i}`, 1000)
        }
        yield* t.advance(8000)
        expect(t.log.both).toBeLessThanOrEqual(5000)
      }))
  }

  it.effect("any: takes the shared member that admits", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "1/s" })
      const pool = any([t.join(), t.join({ name: uniqueName() })])
      for (const label of "abc") yield* t.call(pool, label, 0, { maxWait: 0 })
      yield* t.call(pool, "d")
      yield* t.call(pool, "e")
      yield* t.advance(1000)
      expect(t.log).toEqual({ a: 0, b: 0, c: "WaitExceeded at 0", d: 1000, e: 1000 })
    }))
})
