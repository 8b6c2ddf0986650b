import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { createKeyed, createLimiter, type Limiter } from "../../src/promise/index.js"
import { describeDecisions } from "../store/support/places.js"
import { fleetOf } from "./support/fleet.js"
import { warnings } from "./support/real.js"

const remaining = (limiter: Limiter) =>
  Effect.promise(async () => (await limiter.stats({ fresh: true })).rates.map((rate) => rate.remaining))

describeDecisions("calls that outlast their rate or their key's limiter", (place) => {
  for (const where of ["local", "shared"]) {
    const limiterOf = Effect.fnUntraced(function*(rate) {
      const t = yield* fleetOf(place.client, { rate })
      return { ...t, limiter: where === "shared" ? t.join() : createLimiter({ rate, clock: t.clock }) }
    })

    for (const order of ["settle, wait, update", "settle, update", "update, settle", "update, wait, settle"]) {
      for (const countFrom of ["start", "finish"] as const) {
        it.effect(`an overrun counts under a new window, from the ${countFrom}: ${order}, ${where}`, () =>
          Effect.gen(function*() {
            const t = yield* limiterOf({ limit: 10, window: "1 minute", countFrom })
            const permit = yield* Effect.promise(() => t.limiter.acquire({ cost: 2 }))
            yield* t.advance(100)
            for (const step of order.split(", ")) {
              if (step === "settle") permit.settle(7)
              else if (step === "update") t.limiter.update({ rate: { limit: 10, window: "1 hour", countFrom } })
              else yield* t.advance(100)
            }
            permit.release()
            expect(yield* remaining(t.limiter)).toEqual([3])
          }))
      }
    }

    it.effect(`two updates in a row keep what was spent: ${where}`, () =>
      Effect.gen(function*() {
        const t = yield* limiterOf("10/min")
        yield* t.call(t.limiter, "call", 0, { cost: 4 })
        for (const rate of ["10/hour", "10/day"]) t.limiter.update({ rate })
        expect(yield* remaining(t.limiter)).toEqual([6])
      }))

    it.effect(`a running call goes on holding a rate that counts from the finish: ${where}`, () =>
      Effect.gen(function*() {
        const rate = { limit: 1, window: 1000, countFrom: "finish" } as const
        const t = yield* limiterOf(rate)
        yield* t.call(t.limiter, "long", 5000)
        yield* t.advance(100)
        t.limiter.update({ rate: { ...rate, window: 2000 } })
        yield* t.call(t.limiter, "next")
        yield* t.advance(9000)
        expect(t.log).toEqual({ long: 0, next: 7000 })
      }))

    it.effect(`an evicted key's overrun finds its rate among new ones: ${where}`, () =>
      Effect.gen(function*() {
        const tokens = { limit: 1000, window: 1000, unit: "tokens" }
        const t = yield* fleetOf(place.client, { rate: tokens })
        const keyed = where === "shared" ? t.joinKeyed() : createKeyed({ rate: tokens, clock: t.clock })
        const permit = yield* Effect.promise(() => keyed.get("a").acquire({ cost: { tokens: 1 } }))
        permit.release()
        yield* t.advance(2000)
        expect(keyed.size).toBe(0)
        keyed.get("a").update({ rate: ["100/day", tokens] })
        permit.settle({ tokens: 501 })
        yield* t.advance(0)
        expect(yield* remaining(keyed.get("a"))).toEqual([100, 500])
      }))
  }

  const evicted = Effect.gen(function*() {
    const t = yield* fleetOf(place.client, { rate: "10/day" }, { onOutage: { rate: "5/s" } })
    const keyed = t.joinKeyed()
    const permit = yield* Effect.promise(() => keyed.get("a").acquire())
    permit.release()
    yield* t.advance(2000)
    expect(keyed.size).toBe(0)
    return { ...t, keyed, permit }
  })

  it.effect("an evicted key's overrun in an outage is reported afterwards", () =>
    Effect.gen(function*() {
      warnings()
      const t = yield* evicted
      t.keyed.wire.fault = () => Promise.reject(new Error("down"))
      yield* t.call(t.keyed.get("b"), "b")
      t.permit.settle(9)
      yield* t.advance(100)
      t.keyed.wire.fault = undefined
      yield* t.advance(2000)
      yield* t.call(t.keyed.get("b"), "b")
      expect(yield* remaining(t.joinKeyed().get("a"))).toEqual([1])
    }))

  it.effect("closing a Keyed waits until an evicted key's settlement has been reported", () =>
    Effect.gen(function*() {
      const t = yield* evicted
      t.keyed.wire.fault = (send) => t.sleep(100).then(send)
      t.permit.settle(9)
      void t.keyed.close().then(() => t.log.closed = t.clock.currentTimeMillisUnsafe())
      yield* t.advance(200)
      expect(t.log).toEqual({ closed: 2100 })
      expect(yield* remaining(t.joinKeyed().get("a"))).toEqual([1])
    }))

  it.effect("an evicted key's overrun can be refunded", () =>
    Effect.gen(function*() {
      const t = yield* evicted
      for (const cost of [8, 2]) {
        t.permit.settle(cost)
        yield* t.advance(100)
      }
      expect(yield* remaining(t.joinKeyed().get("a"))).toEqual([8])
    }))
})
