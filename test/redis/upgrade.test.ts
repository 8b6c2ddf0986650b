import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import type { Redis } from "ioredis"
import { readFileSync } from "node:fs"
import { keysOf } from "../../src/redis/keys.js"
import { fleetOf } from "./support/fleet.js"
import { describeRedis, useRedis } from "./support/server.js"
import { replace } from "./support/virtual.js"

/** The script of the release that wrote format 1, with the time as an argument. */
const oldScript = replace(
  readFileSync(new URL("fixtures/format-1.lua", import.meta.url), "utf8"),
  `redis.call("TIME")`,
  "{ 0, ARGV[2] * 1000 }"
)

/** A process of that release, with one rate per minute. */
const oldProcess = (client: Redis, name: string, algorithm: string, limit: number, cap = 0) => {
  const id = `["${algorithm}",60000,null,false]0`
  let seq = 0
  return (time: number, { ask = 0, held = 0, hold = 0, permits = 0, spent = 0 }) => {
    const rate = { id, algorithm, limit, window: 60_000, burst: limit, held, spent, seed: 0, settlements: [] }
    const asks = ask > 0 ? [{ count: ask, permits: 1, costs: [1] }] : []
    const header = { id: "old.0", seq: ++seq, channel: "c", lease: 10_000, grace: 1000, waiting: ask, stay: false }
    const report = JSON.stringify({ ...header, cap, permits, hold, reset: false, rates: [rate], asks })
    return Effect.promise(async (): Promise<{ granted: number }> =>
      JSON.parse(await client.eval(oldScript, 1, keysOf("test", name)[2], report, time) as string)
    )
  }
}

describeRedis("state of format 1", () => {
  const redis = useRedis()

  for (
    const [algorithm, third] of [
      ["sliding-window", 60_000],
      ["fixed-window", 60_000],
      ["token-bucket", 20_000]
    ] as const
  ) {
    it.effect(`what was spent still counts, and frees up when it would have: ${algorithm}`, () =>
      Effect.gen(function*() {
        const t = yield* fleetOf(redis.client, { rate: { limit: 3, window: 60_000, algorithm } })
        const old = oldProcess(redis.client, t.name, algorithm, 3)
        yield* old(0, { spent: 1 })
        yield* old(5000, { spent: 1 })
        yield* t.advance(6000)
        const a = t.join()
        for (const label of "ab") yield* t.call(a, label)
        yield* t.advance(60_000)
        expect(t.log).toEqual({ a: 6000, b: third })
      }))
  }

  it.effect("a hold and a lease still count, and an unreported grant is charged at the lease's end", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { concurrency: 2, rate: "3/min" }, { lease: 12_000 })
      yield* oldProcess(redis.client, t.name, "sliding-window", 3, 2)(0, { permits: 1, held: 1, hold: 2000 })
      const a = t.join()
      for (const label of "abcde") yield* t.call(a, label, 20_000)
      yield* t.advance(90_000)
      expect(t.log).toEqual({ a: 2000, b: 10_000, c: 62_000, d: 70_000, e: 82_000 })
    }))

  it.effect("a log that is too long to copy counts in full, and never frees up early", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "5000/min" })
      const old = oldProcess(redis.client, t.name, "sliding-window", 5000)
      yield* Effect.all(Array.from({ length: 2500 }, (_, i) => old(i, { spent: 2 })), { concurrency: 100 })
      yield* t.advance(60_099)
      expect(yield* t.remaining).toEqual([200])
      yield* t.advance(1400)
      expect(yield* t.remaining).toEqual([3000])
    }))

  it.effect("a reset is not undone by the old key", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "3/min" })
      yield* oldProcess(redis.client, t.name, "sliding-window", 3)(0, { spent: 3 })
      t.join().reset()
      yield* t.advance(20_000)
      expect([yield* t.remaining, yield* t.remaining]).toEqual([[3], [3]])
    }))

  it.effect("in a rolling deploy both releases work, and together do twice the limit at most", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "10/min", maxWait: 0 })
      const [old, current] = [oldProcess(redis.client, t.name, "sliding-window", 10), t.join()]
      let byOld = 0
      for (let second = 0; second < 30; second++) {
        const { granted } = yield* old(second * 1000, { ask: 1 })
        yield* old(second * 1000, { spent: granted })
        byOld += granted
        if (second >= 3) yield* t.call(current, `${second}`)
        yield* t.advance(1000)
      }
      const outcomes = Object.values(t.log)
      expect([byOld, outcomes.filter((each) => typeof each === "number").length]).toEqual([10, 6])
      expect(outcomes.filter((each) => `${each}`.startsWith("WaitExceeded"))).toHaveLength(21)
    }))
})
