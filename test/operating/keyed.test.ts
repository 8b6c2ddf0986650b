import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { TestClock } from "effect/testing"
import { Keyed, Limiter } from "../../src/index.js"
import { all, any, createKeyed, createLimiter } from "../../src/promise/index.js"
import { fleetOf } from "../redis/support/fleet.js"
import { describeStores } from "../store/support/places.js"
import { failed, gave, later, onBench } from "../support/promises.js"

const randomOf = (seed: number) => (most: number) => (seed = seed * 48271 % 2147483647) % most

describe("stats", () => {
  it.each([1, 2, 3])(
    "equal what the callers saw, through eviction, deletion and maxKeys (seed %i)",
    onBench(async ({ advance, clock, sleep }, seed: number) => {
      const below = randomOf(seed * 7919)
      const keyed = createKeyed({
        clock,
        concurrency: 2,
        rate: "3/s",
        queue: { capacity: 2 },
        maxWait: 600,
        maxKeys: 6
      })
      const seen = { started: 0, finished: 0, failed: 0, refused: 0, cancelled: 0 }
      let made = 0
      for (let step = 0; step < 400; step++) {
        const [key, stop, fails, takes] = [
          `${below(below(2) ? 2 : 12)}`,
          new AbortController(),
          below(5) === 0,
          below(500)
        ]
        let began = false
        made++
        keyed.get(key).run(async () => {
          began = true
          seen.started++
          await sleep(takes)
          seen.finished++
          if (fails) throw seen.failed++
        }, { signal: stop.signal }).catch(() => began || seen[stop.signal.aborted ? "cancelled" : "refused"]++)
        await advance(0)
        if (!began && below(6) === 0) stop.abort()
        if (below(20) === 0) await keyed.delete(`${below(3)}`)
        if (below(40) === 0) keyed.get(key).clear()
        await advance(below(30) === 0 ? 5000 : below(80))
        expect(keyed.stats()).toEqual({
          keys: keyed.keys().length,
          running: seen.started - seen.finished,
          waiting: made - seen.started - seen.refused - seen.cancelled,
          totals: seen
        })
      }
      expect(Math.min(...Object.values(seen))).toBeGreaterThan(5)
    })
  )
})

describe("top", () => {
  it(
    "finds the heavy keys among a million, and counts them nearly in full",
    { timeout: 120_000 },
    onBench(async ({ clock }) => {
      const keyed = createKeyed({ clock, concurrency: 1 })
      const [below, exact, task] = [randomOf(1), new Map<string, number>(), () => {}]
      for (let i = 0; i < 1_050_000; i++) {
        // The last of them begins only when the counts are long since full.
        const dice = below(1000)
        const key = dice < 30 ? "hog" : dice < 40 ? "second" : dice < 44 && i > 500_000 ? "late" : `${i}`
        if (key.length < 7 && /\D/.test(key)) exact.set(key, (exact.get(key) ?? 0) + 1)
        await keyed.get(key).run(task)
      }
      expect(keyed.top(3).map(({ key }) => key)).toEqual(["hog", "second", "late"])
      for (const { calls, key } of keyed.top(3)) {
        expect(exact.get(key)! - calls).toSatisfy((lost) => lost >= 0 && lost <= 1050)
      }
      expect([keyed.size, keyed.top(Infinity).length <= 4096, keyed.top().length]).toEqual([0, true, 10])
    })
  )

  it(
    "covers the last one to two minutes",
    onBench(async ({ advance, clock }) => {
      const keyed = createKeyed({ clock })
      const seen = []
      for (
        const [key, wait] of [["a", 59_999], ["a", 1], ["b", 59_999], [undefined, 1], [undefined, 60_000]] as const
      ) {
        if (key) await keyed.get(key).run(() => {})
        await advance(wait)
        seen.push(keyed.top().map(({ calls, key }) => key + calls).join())
      }
      expect(seen).toEqual(["a1", "a2", "a2,b1", "b1", ""])
    })
  )

  it(
    "counts calls as they come, a pool's for the key that takes them, and only a key's own refusals",
    onBench(async ({ clock, sleep }) => {
      const keyed = createKeyed({ clock, concurrency: 1 })
      const shut = createLimiter({ clock, paused: true, maxWait: 0 })
      for (let i = 0; i < 5; i++) void later(keyed.get("queued").run(() => sleep(1000)))
      for (let i = 0; i < 4; i++) await all([keyed.get("innocent"), shut]).run(() => {}).catch(() => {})
      for (let i = 0; i < 3; i++) await any([keyed.get("first"), keyed.get("unused")]).run(() => {})
      await keyed.get("queued").run(() => {}, { maxWait: 0 }).catch(() => {})
      expect(keyed.top()).toEqual([
        { key: "queued", calls: 6, refusals: 1 },
        { key: "innocent", calls: 4, refusals: 0 },
        { key: "first", calls: 3, refusals: 0 }
      ])
      expect(() => keyed.top(-1)).toThrow("Invalid count: got -1")
    })
  )
})

it(
  "top counts a tenant's calls as they come, also within a pool",
  onBench(async ({ clock, limiter }) => {
    const keyed = createKeyed({ clock, concurrency: 1 })
    const pool = any([limiter(), limiter()])
    for (let i = 0; i < 5; i++) {
      void later(all([keyed.get("hog"), pool]).run(() => new Promise(() => {}), { maxWait: i % 2 ? 0 : Infinity }))
    }
    expect(keyed.top()).toEqual([{ key: "hog", calls: 5, refusals: 2 }])
  })
)

it(
  "top counts a call that a pool refuses for the key at fault, and forgets all after a long pause",
  onBench(async ({ advance, clock, limiter }) => {
    const [keyed, spare] = [createKeyed({ clock, rate: "2/hour", maxWait: 0 }), limiter({ rate: "1/day" })]
    for (let i = 0; i < 10; i++) await any([keyed.get("hog"), spare]).run(() => {}).catch(() => {})
    expect(keyed.top()).toEqual([{ key: "hog", calls: 9, refusals: 7 }])
    await advance(120_000)
    expect(keyed.top()).toEqual([])
  })
)

describe("delete", () => {
  it(
    "makes a key equal a new one, whatever was done to it, and asks perKey again",
    onBench(async ({ clock }) => {
      let rate = "1/hour"
      const keyed = createKeyed({ clock, maxWait: 0, perKey: () => ({ rate }) })
      const changes = [
        () => {},
        (key: string) => keyed.get(key).holdFor("1h"),
        (key: string) => keyed.get(key).pause(),
        (key: string) => keyed.get(key).update({ concurrency: 3, rate: "1/day" }),
        (key: string) => keyed.get(key).close()
      ]
      for (const [key, change] of changes.entries()) {
        for (let call = 0; call < 2; call++) await keyed.get(`${key}`).run(() => {}).catch(() => {})
        await change(`${key}`)
      }
      rate = "2/hour"
      for (const key of [...changes.keys(), "unknown"]) {
        await keyed.delete(`${key}`)
        expect(keyed.get(`${key}`).stats()).toEqual(keyed.get("new").stats())
      }
      expect([keyed.keys(), keyed.stats().totals.started]).toEqual([[], 5])
      await expect(keyed.delete(undefined as never)).rejects.toThrow("Invalid key: got undefined")
    })
  )

  it(
    "lets its calls go on, under its cap",
    onBench(async ({ clock, now, outcomes, sleep }) => {
      const keyed = createKeyed({ clock, concurrency: 1, rate: "1/hour" })
      const calls = [keyed.get("a").run(() => sleep(100).then(now)), keyed.get("a").run(now)]
      await keyed.delete("a")
      expect(await outcomes(...calls)).toEqual([gave(100), gave(100)])
    })
  )
})

describe("idle", () => {
  it(
    "waits for every key, for retries, and for keys that get busy meanwhile",
    onBench(async ({ clock, now, outcomes, sleep }) => {
      const keyed = createKeyed({ clock, concurrency: 1 })
      await keyed.idle()
      void keyed.get("a").run(() => sleep(100))
      void later(keyed.get("b").run(() => Promise.reject("down"), { retry: { times: 1, delay: 300, jitter: false } }))
      void sleep(250).then(() => keyed.get("c").run(() => sleep(200)))
      expect(await outcomes(keyed.idle().then(now))).toEqual([gave(450)])
    })
  )

  it(
    "is not held up by a call that was refused",
    onBench(async ({ clock, now, outcomes }) => {
      const keyed = createKeyed({ clock, paused: true, maxWait: 70 })
      const call = keyed.get("a").run(now)
      expect(await outcomes(call, keyed.idle().then(now))).toEqual([failed(70, "WaitExceeded"), gave(70)])
    })
  )
})

it.effect("all four work in Effect", () =>
  Effect.gen(function*() {
    const call = Effect.isSuccess(Limiter.limit(Effect.sleep(100), Keyed.get(Keyed.Keyed, "a")))
    const first = yield* Effect.forkChild(call, { startImmediately: true })
    const idle = yield* Effect.forkChild(Keyed.awaitIdle(Keyed.Keyed), { startImmediately: true })
    expect([yield* call, (yield* Keyed.stats(Keyed.Keyed)).running, idle.pollUnsafe()]).toEqual([false, 1, undefined])
    yield* TestClock.adjust(100)
    yield* Fiber.joinAll([first, idle])
    expect(yield* Keyed.top(Keyed.Keyed, 1)).toEqual([{ key: "a", calls: 2, refusals: 1 }])
    yield* Keyed.delete(Keyed.Keyed, "a")
    expect(yield* Keyed.keys(Keyed.Keyed)).toEqual([])
    expect((yield* Effect.flip(Keyed.delete(Keyed.Keyed, NaN as never)))._tag).toBe("InvalidOptions")
  }).pipe(Effect.provide(Keyed.layer({ rate: "1/hour", maxWait: 0 }))))

describeStores("a Keyed in a store", (place) => {
  it.effect("lists a key that has left the heap, and another process can delete it", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "1/hour", maxWait: 0 })
      const [server, admin] = [t.joinKeyed(), t.joinKeyed()]
      for (const label of ["first", "second"]) yield* t.call(server.get("hog"), label)
      server.get("hog").holdFor("1 day")
      yield* t.advance(5000)
      expect([server.keys(), server.top(), server.stats().totals.refused])
        .toEqual([[], [{ key: "hog", calls: 2, refusals: 1 }], 1])

      admin.wire.fault = () => Promise.reject(new Error("down"))
      yield* Effect.promise(() => expect(admin.delete("hog")).rejects.toThrow("The store is unavailable: down"))
      admin.wire.fault = undefined
      yield* Effect.promise(() => admin.delete("hog"))
      yield* t.call(server.get("hog"), "third")
      expect(t.log).toEqual({ first: 0, second: "WaitExceeded at 0", third: 5000 })
    }))

  it.effect("drains, and is idle once the store has heard", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1 })
      const keyed = t.joinKeyed()
      for (const label of "abc") yield* t.call(keyed.get("key"), label, 100)
      const inUse = keyed.close({ drain: 150 }).then(() => t.joinKeyed().get("key").stats({ fresh: true }))
      yield* t.advance(1000)
      expect([t.log, (yield* Effect.promise(() => inUse)).shared!.inUse]).toEqual([
        { a: 0, b: 100, c: "Closed at 150" },
        0
      ])
    }))
})
