import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Limiter } from "../../src/index.js"
import { all } from "../../src/promise/index.js"
import { sqliteStore } from "../../src/store/index.js"
import { fleetOf } from "../redis/support/fleet.js"
import { describeDecisions, describeFunction } from "./support/places.js"

const range = (length: number) => Array.from({ length }, (_, index) => index)
const down = () => Promise.reject(new Error("down"))

it.live.each(["limit", "acquire"])(
  "Effect.forEach visits each item once when a store refuses many calls together: %s",
  (kind) =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ name: "a", rate: "20/day", maxWait: "20s", store: sqliteStore(":memory:") })
      const call = kind === "limit"
        ? Limiter.limit(Effect.sleep(1), limiter)
        : Effect.scoped(Effect.andThen(Limiter.acquire(limiter), Effect.sleep(1)))
      const visited: Array<number> = []
      const results = yield* Effect.forEach(range(40), (item) => (visited.push(item), Effect.isSuccess(call)), {
        concurrency: 4
      })
      expect([visited, results.length, results.filter(Boolean).length]).toEqual([range(40), 40, 20])
    })
)

describeDecisions("a fleet", (place) => {
  it.effect.each(["all", "a Keyed"])("has heard of each release when %s is closed", (kind) =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 2 })
      const [shared, other] = [t.join(), t.join()]
      const users = t.joinKeyed({
        name: `${t.name} users`,
        concurrency: undefined,
        rate: "9/day",
        store: shared.wire.store
      })
      const joint = all([users.get("ada"), shared])
      yield* Effect.promise(() => shared.stats({ fresh: true }))
      yield* t.call(joint, "call", 100, { maxWait: 0 })
      void (kind === "all" ? joint : users).close().then(() => shared.wire.fault = down)
      yield* t.advance(100)
      expect((yield* Effect.promise(() => other.stats({ fresh: true }))).shared!.inUse).toBe(0)
    }))

  it.effect("hears at once that the quota is spent, also those in line for the cap", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1, rate: "2/day", maxWait: "1 minute" })
      for (const label of "abcde") yield* t.call(t.join(), label, 100)
      yield* t.advance(20_000)
      expect(t.log).toEqual({
        a: 0,
        b: 100,
        c: "WaitExceeded at 100",
        d: "WaitExceeded at 100",
        e: "WaitExceeded at 100"
      })
    }))

  it.effect.each(["close", "flush"])("reports what a failure left owed on %s", (how) =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1, rate: "100/day" })
      const keyed = t.joinKeyed()
      const permits = yield* Effect.promise(() => Promise.all(range(300).map((key) => keyed.get(`${key}`).acquire())))
      yield* t.advance(0)
      keyed.wire.fault = down
      for (const permit of permits) {
        permit.settle(50)
        permit.release()
      }
      yield* t.advance(2000)
      keyed.wire.fault = undefined
      // The keys are evicted, and another limiter keeps the store busy.
      keyed.stats()
      void t.join({ store: keyed.wire.store }).run(() => {})
      yield* Effect.promise(() => how === "close" ? keyed.close() : keyed.wire.store.flush())
      keyed.wire.fault = down
      const other = t.joinKeyed()
      const seen = yield* Effect.promise(() =>
        Promise.all(range(300).map((key) => other.get(`${key}`).stats({ fresh: true })))
      )
      expect(new Set(seen.map(({ rates, shared }) => `${rates[0].remaining} ${shared!.inUse}`))).toEqual(
        new Set(["50 0"])
      )
    }))
})

describeFunction("a backlog", (place) => {
  it.effect("lets a lease be renewed first", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1 }, { lease: 3000 })
      const keyed = t.joinKeyed({ concurrency: undefined, rate: "1/day" })
      const job = t.join({ store: keyed.wire.store })
      yield* t.call(job, "job", 8000)
      keyed.wire.fault = (send) => t.sleep(300).then(send)
      for (const key of range(2000)) void keyed.get(`${key}`).run(() => {})
      yield* t.advance(30_000)
      expect([t.log, keyed.stats().totals.started]).toEqual([{ job: 0 }, 2000])
    }))

  it.effect("keeps a reset that was never sent", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "1/day" })
      const keyed = t.joinKeyed()
      yield* t.call(keyed.get("a"), "spends")
      keyed.wire.fault = () => t.sleep(100).then(down)
      yield* t.call(keyed.get("b"), "fails")
      keyed.get("a").reset()
      yield* t.advance(100)
      keyed.wire.fault = undefined
      yield* Effect.promise(() => keyed.wire.store.flush())
      expect((yield* Effect.promise(() => t.joinKeyed().get("a").stats({ fresh: true }))).rates[0].remaining).toBe(1)
    }))
})

describeDecisions("a limiter", (place) => {
  it.effect("reports what a failure left owed when it is closed", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1 })
      const limiter = t.join()
      yield* t.call(limiter, "call", 100)
      limiter.wire.fault = down
      yield* t.advance(2000)
      limiter.wire.fault = undefined
      yield* Effect.promise(() => limiter.close())
      expect((yield* Effect.promise(() => t.join().stats({ fresh: true }))).shared!.inUse).toBe(0)
    }))
})

describeDecisions("a close while a task runs", (place) => {
  const closes = {
    "close": (limiter) => limiter.close(),
    "Limiter.close": (limiter) => Effect.runPromise(Limiter.close(limiter.effect)),
    "Limiter.close of all": (_, joint) => Effect.runPromise(Limiter.close(joint.effect))
  }

  it.effect.each(
    Object.entries(closes).flatMap(([name, close]) => [false, true].map((fails) => ({ name, close, fails })))
  )(
    "writes its settlement and its release: $name, after a failure: $fails",
    ({ close, fails }) =>
      Effect.gen(function*() {
        const t = yield* fleetOf(place.client, { concurrency: 1, rate: "100/day" })
        const limiter = t.join()
        const joint = all([limiter])
        void joint.run(({ settle }) => t.sleep(5000).then(() => settle(50)))
        yield* t.advance(3000)
        if (fails) limiter.wire.fault = down
        void close(limiter, joint).then(() => limiter.wire.fault = down)
        yield* t.advance(1950)
        limiter.wire.fault = undefined
        yield* t.advance(50)
        const { rates, shared } = yield* Effect.promise(() => t.join().stats({ fresh: true }))
        expect([rates[0].remaining, shared!.inUse]).toEqual([50, 0])
      })
  )
})
