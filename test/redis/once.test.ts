import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { keysOf } from "../../src/redis/keys.js"
import { describeStores } from "../store/support/places.js"
import { fleetOf, silence } from "./support/fleet.js"
import { warnings } from "./support/real.js"
import { describeRedis, useRedis } from "./support/server.js"

describeRedis("a call counts once", () => {
  const redis = useRedis()

  for (const mode of ["held", "dated"]) {
    for (const good of [0, 1]) {
      for (const [trouble, millis] of [["stall", 8000], ["lost replies", 6000], ["lost reports", 15_000]] as const) {
        it.effect(`through ${trouble} for ${millis} ms after ${good} good reports, when grants are ${mode}`, () =>
          Effect.gen(function*() {
            warnings()
            const t = yield* fleetOf(redis.client, { rate: "1000/day" }, { onOutage: "wait" })
            const a = t.join()
            if (mode === "dated") yield* Effect.promise(() => a.stats({ fresh: true }))
            let reports = 0
            a.wire.fault = (send) => {
              const left = millis - t.clock.currentTimeMillisUnsafe()
              if (reports++ < good || left <= 0) return send()
              return trouble === "stall"
                ? t.sleep(left).then(send)
                : trouble === "lost replies"
                ? send().then(silence)
                : silence()
            }
            yield* t.call(a, "call", 0, { cost: 100 })
            yield* t.advance(millis - 1)
            yield* t.remaining
            yield* t.advance(30_000)
            expect([typeof t.log.call, yield* t.remaining]).toEqual(["number", [900]])
          }))
      }
    }
  }

  it.effect("a call that failed for a lost reply is not counted once Redis is back", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "1000/day" })
      const keyed = t.joinKeyed()
      yield* t.call(keyed.get("other"), "before")
      keyed.wire.fault = (send) => send().then(silence)
      yield* t.call(keyed.get("a"), "failed", 0, { cost: 100 })
      yield* t.advance(5000)
      keyed.wire.fault = undefined
      yield* t.call(keyed.get("other"), "after")
      expect(t.log.failed).toBe("StoreUnavailable at 1000")
      expect((yield* Effect.promise(() => t.joinKeyed().get("a").stats({ fresh: true }))).rates[0].remaining).toBe(1000)
    }))

  for (const algorithm of ["sliding-window", "token-bucket", "fixed-window", "spaced"] as const) {
    it.effect(`a process that exits right after its call is charged at its lease's end: ${algorithm}`, () =>
      Effect.gen(function*() {
        const t = yield* fleetOf(redis.client, { rate: { limit: 1, window: 6000, algorithm } }, { lease: 1500 })
        const gone = t.join()
        gone.wire.fault = (send) => (gone.wire.fault = silence, send())
        yield* t.call(gone, "gone")
        yield* t.advance(5000)
        yield* t.call(t.join(), "next")
        yield* t.advance(10_000)
        expect(t.log).toEqual({ gone: 0, next: 7500 })
      }))
  }

  it.effect("a limit whose index is evicted goes on", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { concurrency: 6 }, { lease: 3000 })
      for (const label of "abcdefgh") yield* t.call(t.join(), label, 5000)
      expect(yield* Effect.promise(() => redis.client.del(keysOf("test", t.name)[1]))).toBe(1)
      yield* t.advance(20_000)
      expect(t.log).toMatchObject({ f: 0, g: 5000, h: 5000 })
      expect(yield* Effect.promise(() => redis.client.keys(`*${t.name}`))).toEqual([])
    }))
})

const seeds = Array.from({ length: Number(process.env.RUNS ?? 4) }, (_, index) => index + 1)

describeStores("reports that are dropped, delayed, repeated and reordered, and processes that are killed", (place) => {
  it.effect.each(seeds)(
    "never over, nothing charged twice, and full use afterwards (seed %i)",
    (seed) =>
      Effect.gen(function*() {
        warnings()
        let state = seed * 7919
        const random = () => (state = state * 48271 % 2147483647) / 2147483647
        const below = (most: number) => Math.floor(random() * most)
        const cap = seed % 2 ? 4 : Infinity
        const t = yield* fleetOf(
          place.client,
          { concurrency: cap, rate: ["6/s", { limit: 100_000, window: "1 day", unit: "tokens" }] },
          { timeout: 100, lease: 1500, onOutage: "wait" }
        )
        const starts: Array<number> = []
        const running = new Set<{ readonly process: object }>()
        let [spent, peak, open, troubled] = [0, 0, 0, true]

        const spawn = () => {
          const process = { limiter: t.join(), dead: false, open: 0 }
          process.limiter.wire.fault = (send) => {
            const dice = troubled ? random() : 1
            if (process.dead || dice < 0.06) return silence()
            if (dice < 0.12) return send().then(silence)
            if (dice < 0.18) return send().then(send)
            if (dice < 0.24) return send().then((reply) => (void t.sleep(1 + below(500)).then(send), reply))
            if (dice < 0.3) return t.sleep(1 + below(400)).then(send)
            return dice < 0.45 ? send().then((reply) => t.sleep(1 + below(150)).then(() => reply)) : send()
          }
          return process
        }
        const call = (process: ReturnType<typeof spawn>, duration: number) => {
          const [estimate, actual] = process === victim ? [0, 0] : [5 + below(10), 1 + below(20)]
          if (process !== victim) open++
          void process.limiter.run(async ({ settle, signal }) => {
            if (process.dead) return
            const task = { process }
            starts.push(t.clock.currentTimeMillisUnsafe())
            peak = Math.max(peak, running.add(task).size)
            signal.addEventListener("abort", () => running.delete(task))
            await t.sleep(duration)
            settle({ tokens: actual })
            spent += actual
            running.delete(task)
          }, { cost: { tokens: estimate }, priority: below(2) }).catch(() => {}).then(() => estimate > 0 && open--)
        }

        // What a dead process held cannot be known, so the one that gets killed spends no tokens.
        const survivors = Array.from({ length: 5 }, spawn)
        let victim = spawn()
        for (let i = 0; i < 70; i++) {
          call(below(4) ? survivors[below(5)] : victim, 1 + below(400))
          if (i % 20 === 19) {
            victim.dead = true
            victim.limiter.clear()
            for (const task of running) if (task.process === victim) running.delete(task)
            victim = spawn()
          }
          yield* t.advance(below(3) ? below(100) : below(700))
        }
        troubled = false
        yield* t.advance(20_000)
        expect(open).toBe(0)
        // An idle limiter keeps no timer, so one whose last report failed repeats it when the store is next used.
        yield* Effect.promise(() => Promise.all(survivors.map(({ limiter }) => limiter.stats({ fresh: true }))))
        yield* t.advance(1000)
        expect(yield* t.remaining).toEqual([6, 100_000 - spent])

        const calm = t.clock.currentTimeMillisUnsafe()
        for (let i = 0; i < 18; i++) call(survivors[i % 5], 1)
        yield* t.advance(2010)
        expect(starts.filter((start) => start >= calm)).toHaveLength(18)
        expect(peak).toBeLessThanOrEqual(cap)
        expect(Math.min(...starts.slice(6).map((start, i) => start - starts[i]))).toBeGreaterThanOrEqual(1000)
      })
  )
})
