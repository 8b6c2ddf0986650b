import { expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber } from "effect"
import { Limiter } from "../../src/index.js"
import { any, createLimiter } from "../../src/promise/index.js"
import { describeDecisions } from "../store/support/places.js"
import { fleetOf, silence } from "./support/fleet.js"

describeDecisions("leases", (place) => {
  it.effect("a live holder keeps its slot past the lease; a silent one loses it within a lease", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1 }, { lease: 6000 })
      const [a, b] = [t.join(), t.join()]
      let signalledAt: number | undefined
      const holder = a.run(({ signal }) => {
        signal.addEventListener("abort", () => signalledAt = t.clock.currentTimeMillisUnsafe())
        return silence()
      }).catch((error) => error.reason._tag)
      yield* t.advance(0)
      yield* t.call(b, "waiter")
      yield* t.advance(20_500)
      expect(t.log).toEqual({})
      a.wire.fault = silence
      yield* t.advance(10_000)
      expect(signalledAt).toBe(25_400)
      expect(t.log).toEqual({ waiter: 26_000 })
      expect(yield* Effect.promise(() => holder)).toBe("StoreUnavailable")
    }))

  it.effect("a fiber that loses its lease is interrupted", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 2 }, { lease: 1000 })
      const a = t.join()
      let interrupted = false
      const task = Effect.onInterrupt(Effect.never, () => Effect.sync(() => interrupted = true))
      const limited = yield* Effect.forkChild(Limiter.limit(a.effect)(task))
      const holder = yield* Effect.forkChild(Effect.scoped(Effect.andThen(Limiter.acquire(a.effect), Effect.never)))
      yield* t.advance(0)
      a.wire.fault = silence
      yield* t.advance(900)
      expect(interrupted).toBe(true)
      expect((yield* Effect.flip(Fiber.join(limited))).reason._tag).toBe("StoreUnavailable")
      expect(Exit.hasInterrupts(yield* Fiber.await(holder))).toBe(true)
      expect(a.stats().running).toBe(0)
    }))

  it.effect("a grant is not used once a stall has outlasted its lease", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 2 }, { lease: 3000 })
      let stall = 0n
      const clock = Object.create(t.clock, {
        monotonicTimeNanosUnsafe: { value: () => t.clock.monotonicTimeNanosUnsafe() + stall }
      })
      const a = t.join({ clock })
      void a.run(() => {
        stall = 3_000_000_000n
        a.wire.fault = silence
      }).catch(() => {})
      yield* t.call(a, "second")
      yield* t.advance(1000)
      expect(t.log).toEqual({ second: "StoreUnavailable at 1000" })
    }))

  it.effect("a dead waiter's place in line is passed over after the store timeout", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1 }, { timeout: 200, onOutage: "wait" })
      const [a, dead, b] = [t.join(), t.join(), t.join()]
      yield* t.call(a, "holder", 1000)
      yield* t.call(dead, "dead")
      yield* t.call(b, "next")
      dead.wire.fault = silence
      yield* t.advance(2000)
      expect(t.log).toEqual({ holder: 0, next: 1200 })
    }))

  it.effect("a notice that overtakes its refusal is heard, also by a process that had stopped waiting", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1 })
      const [a, b] = [t.join(), t.join()]
      yield* t.call(a, "first", 100)
      yield* t.call(b, "subscribes")
      yield* t.advance(100)
      yield* t.call(a, "holder", 100)
      b.wire.fault = (send) => (b.wire.fault = undefined, send().then((reply) => t.sleep(200).then(() => reply)))
      yield* t.call(b, "waiter")
      yield* t.advance(20_000)
      expect(t.log).toEqual({ first: 0, subscribes: 100, holder: 100, waiter: 300 })
    }))

  it.effect("a waiter that misses its notice still starts within a lease", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1 }, { lease: 3000 })
      const [a, b] = [t.join(), t.join()]
      b.wire.deaf = true
      yield* t.call(a, "holder", 500)
      yield* t.call(b, "deaf")
      yield* t.advance(4000)
      expect(t.log).toEqual({ holder: 0, deaf: 3000 })
    }))
})

describeDecisions("outages", (place) => {
  it.effect("fails calls after the timeout, and uses Redis again once it is back", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "2/s" }, { timeout: 100 })
      const a = t.join()
      a.wire.fault = silence
      yield* t.call(a, "first")
      yield* t.call(a, "try", 0, { maxWait: 0 })
      yield* t.advance(500)
      expect(a.stats().shared?.reachable).toBe(false)
      expect(t.clock.stateUnsafe().sleeps).toEqual([])
      a.wire.fault = undefined
      yield* t.call(a, "back")
      expect(t.log).toEqual({ first: "StoreUnavailable at 100", try: "StoreUnavailable at 100", back: 500 })
      expect(a.stats().shared?.reachable).toBe(true)
    }))

  it.effect("waits when told to, as long as maxWait allows", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "2/s" }, { timeout: 100, onOutage: "wait" })
      const a = t.join()
      a.wire.fault = () => Promise.reject(new Error("down"))
      yield* t.call(a, "patient")
      yield* t.call(a, "impatient", 0, { maxWait: 200 })
      yield* t.advance(500)
      a.wire.fault = undefined
      yield* t.advance(1000)
      expect(t.log).toEqual({ patient: 750, impatient: "WaitExceeded at 200" })
    }))

  it.effect.each(["a limiter", "keys"])(
    "finds Redis again under \"wait\" though no call may wait: %s",
    (kind) =>
      Effect.gen(function*() {
        const t = yield* fleetOf(place.client, { rate: "100/s", maxWait: 0 }, { onOutage: "wait" })
        const [plain, keyed] = [t.join(), t.joinKeyed()]
        const call = (label: string) => t.call(kind === "keys" ? keyed.get(label) : plain, label)
        plain.wire.fault = keyed.wire.fault = () => Promise.reject(new Error("down"))
        yield* call("first")
        yield* t.advance(5000)
        expect(t.clock.stateUnsafe().sleeps).toEqual([])
        plain.wire.fault = keyed.wire.fault = undefined
        for (const label of ["tries", "back"]) yield* call(label)
        expect(t.log).toEqual({ first: "WaitExceeded at 0", tries: "WaitExceeded at 5000", back: 5000 })
      })
  )

  it.effect("falls back to the local limit, and returns to the shared one", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(
        place.client,
        { rate: "100/s" },
        { timeout: 100, onOutage: { rate: "1/s", concurrency: 1 } }
      )
      const a = t.join()
      a.wire.fault = silence
      yield* t.call(a, "a", 1500)
      for (const label of "bcde") yield* t.call(a, label)
      yield* t.advance(2700)
      expect(t.log).toEqual({ a: 100, b: 1600, c: 2600 })
      a.wire.fault = undefined
      yield* t.advance(1200)
      expect(t.log.e).toBe(t.log.d)
      expect(a.stats().shared?.reachable).toBe(true)
    }))

  it.effect("any: a call outlives the outage of one member", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "1/s" }, { timeout: 100 })
      const shared = t.join()
      const local = createLimiter({ clock: t.clock, rate: "1/s" })
      shared.wire.fault = silence
      yield* t.call(local, "first")
      yield* t.call(any([shared, local]), "second")
      yield* t.advance(1500)
      expect(t.log).toEqual({ first: 0, second: 1000 })
    }))

  it.effect("a hold whose report was lost is sent again", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "10/min" })
      const a = t.join()
      a.wire.fault = () => (a.wire.fault = undefined, silence())
      a.holdFor(5000)
      yield* t.advance(2000)
      yield* Effect.promise(() => a.stats({ fresh: true }))
      yield* t.call(t.join(), "held")
      yield* t.advance(5000)
      expect(t.log).toEqual({ held: 5000 })
    }))

  it.effect("a report that arrives twice refunds once", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "10/min" })
      const a = t.join()
      const permit = yield* Effect.promise(() => a.acquire({ cost: 10 }))
      yield* t.advance(0)
      a.wire.fault = (send) => (a.wire.fault = undefined, send().then(send))
      permit.settle(7)
      yield* t.advance(0)
      expect((yield* Effect.promise(() => a.stats({ fresh: true }))).rates[0].remaining).toBe(3)
    }))

  for (const seed of [1, 2, 3]) {
    it.effect(`lost, late and repeated messages never take the fleet over its limits (seed ${seed})`, () =>
      Effect.gen(function*() {
        let state = seed
        const random = () => (state = state * 48271 % 2147483647) / 2147483647
        const t = yield* fleetOf(place.client, { concurrency: 3, rate: "5/s" }, { timeout: 100, onOutage: "wait" })
        const starts: Array<number> = []
        let running = 0
        let peak = 0
        for (const limiter of [t.join(), t.join(), t.join()]) {
          limiter.wire.fault = (send) => {
            const dice = random()
            if (dice < 0.08) return silence()
            if (dice < 0.16) return send().then(silence)
            if (dice < 0.24) return send().then(send)
            if (dice < 0.32) return t.sleep(250).then(send)
            return dice < 0.6 ? send().then((reply) => t.sleep(dice * 100 | 0).then(() => reply)) : send()
          }
          for (let i = 0; i < 15; i++) {
            void limiter.run(async () => {
              starts.push(t.clock.currentTimeMillisUnsafe())
              peak = Math.max(peak, ++running)
              await t.sleep(1 + random() * 400 | 0)
              running--
            })
          }
        }
        yield* t.advance(90_000)
        expect(starts).toHaveLength(45)
        expect(peak).toBeLessThanOrEqual(3)
        expect(Math.min(...starts.slice(5).map((start, i) => start - starts[i]))).toBeGreaterThanOrEqual(1000)
      }))
  }
})
