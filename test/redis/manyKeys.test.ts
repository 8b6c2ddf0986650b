import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { createKeyed, createLimiter } from "../../src/promise/index.js"
import { redisStore } from "../../src/redis/index.js"
import { keysOf } from "../../src/redis/keys.js"
import { fleetOf, silence } from "./support/fleet.js"
import { warnings } from "./support/real.js"
import { describeRedis, uniqueName, useRedis } from "./support/server.js"

describeRedis("many keys", () => {
  const redis = useRedis()

  it.effect("the keys of a turn share a script, and a quick grant needs no second report", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "2/s", maxWait: 0 })
      const keyed = t.joinKeyed()
      yield* t.call(keyed.get("first"), "first")
      Object.assign(t.traffic, { scripts: 0, reports: 0 })
      for (let i = 0; i < 20; i++) t.call(keyed.get(`${i}`), `${i}`)
      yield* t.advance(5000)
      expect(t.traffic).toMatchObject({ scripts: 1, reports: 20 })
      expect(new Set(Object.values(t.log))).toEqual(new Set([0]))
    }))

  it.effect("keys that share a script keep their own counts, whether they had state or not", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "5/day", maxWait: 0 })
      const keyed = t.joinKeyed()
      yield* t.call(keyed.get("c"), "before", 0, { cost: 2 })
      keyed.wire.fault = (send) => (keyed.wire.fault = undefined, send().then(send))
      const permits = yield* Effect.promise(() =>
        Promise.all([..."abcdef"].map((key) => keyed.get(key).acquire({ cost: key === "e" ? 1 : 3 })))
      )
      permits[1].settle(0)
      yield* t.advance(0)
      const other = t.joinKeyed()
      const stats = yield* Effect.promise(() =>
        Promise.all([..."abcdef"].map((key) => other.get(key).stats({ fresh: true })))
      )
      expect(stats.map(({ rates }) => rates[0].remaining)).toEqual([2, 5, 0, 2, 4, 2])
    }))

  it.effect("a dated grant that arrives after its date is returned, and the call is asked about again", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "1/s" })
      const [a, b] = [t.join(), t.join()]
      yield* t.call(a, "first")
      yield* t.advance(1000)
      a.wire.fault = (send) => (a.wire.fault = undefined, send().then((reply) => t.sleep(400).then(() => reply)))
      yield* t.call(a, "late", 0, { maxWait: 0 })
      yield* t.advance(500)
      yield* t.call(b, "next")
      yield* t.advance(2000)
      expect(t.log).toEqual({ first: 0, late: 1400, next: 2400 })
    }))

  it.effect("calls whose grants came too late are not refused with those that got none", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "10/min", maxWait: 0 })
      const a = t.join()
      yield* t.call(a, "most", 0, { cost: 8 })
      a.wire.fault = (send) => send().then((reply) => t.sleep(100).then(() => reply))
      for (const label of "abc") t.call(a, label)
      yield* t.advance(150)
      yield* t.call(a, "d")
      yield* t.advance(500)
      expect(t.log).toEqual({ most: 0, a: 200, b: 200, c: "WaitExceeded at 200", d: "WaitExceeded at 200" })
    }))

  it.effect("idle keys leave the heap, and their counts, holds and late settlements still apply", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "10/day", maxWait: 0 })
      const keyed = t.joinKeyed()
      const [refunded, overrun] = yield* Effect.promise(() =>
        Promise.all(["refunded", "overrun"].map((key) => keyed.get(key).acquire({ cost: 5 })))
      )
      for (const permit of [refunded, overrun]) permit.release()
      keyed.get("held").holdFor("1 hour")
      for (let i = 0; i < 500; i++) t.call(keyed.get(`${i}`), `${i}`)
      yield* t.advance(0)
      expect(keyed.size).toBe(128)
      yield* t.advance(1000)
      expect(keyed.size).toBe(0)
      refunded.settle(1)
      overrun.settle(8)
      yield* t.advance(0)
      const read = (key: string) => keyed.get(key).stats({ fresh: true })
      expect(yield* Effect.promise(() => Promise.all(["0", "refunded", "overrun", "held"].map(read)))).toMatchObject([
        { rates: [{ remaining: 9 }] },
        { rates: [{ remaining: 9 }] },
        { rates: [{ remaining: 2 }] },
        { heldFor: 3_599_000 }
      ])
    }))

  it.effect("each of a burst of keys has its last answer in stats when its caller goes on", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "3/day", maxWait: 0 })
      const keyed = t.joinKeyed()
      const visit = (key: string) =>
        keyed.get(key).run(() => {}, { cost: 2 }).catch(() => {}).then(() => keyed.get(key).stats().rates[0].remaining)
      // Admitted, and then refused.
      for (let round = 0; round < 2; round++) {
        const seen = yield* Effect.promise(() => Promise.all(Array.from({ length: 400 }, (_, i) => visit(`${i}`))))
        expect(new Set(seen)).toEqual(new Set([1]))
      }
    }))

  it.effect("maxKeys counts only the keys that have calls", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "1000/day" })
      const keyed = t.joinKeyed({ maxKeys: 3 })
      yield* Effect.promise(() => Promise.all([..."abc"].map((key) => keyed.get(key).run(() => {}))))
      for (const key of "defga") t.call(keyed.get(key), key, 100)
      yield* t.advance(50)
      expect(t.log).toEqual({ d: 0, e: 0, f: 0, g: "QueueFull at 0", a: "QueueFull at 0" })
      expect(keyed.keys()).toEqual([..."def"])
    }))

  it.effect("only the first key waits to find an outage, which is told once each way", () =>
    Effect.gen(function*() {
      const warn = warnings()
      const statuses: Array<unknown> = []
      const t = yield* fleetOf(
        redis.client,
        { rate: "10/min" },
        { onOutage: { rate: "1/min" }, onStatus: (status) => statuses.push(status) }
      )
      const keyed = t.joinKeyed()
      keyed.wire.fault = silence
      for (const key of "abcd") {
        yield* t.call(keyed.get(key), key)
        yield* t.advance(1500)
      }
      yield* t.call(keyed.get("a"), "over the local limit", 0, { maxWait: 0 })
      keyed.get("d").holdFor("1 hour")
      yield* t.advance(3000)
      keyed.wire.fault = undefined
      yield* t.call(keyed.get("e"), "e")
      expect(t.log).toEqual({
        a: 1000,
        b: 1500,
        c: 3000,
        d: 4500,
        "over the local limit": "WaitExceeded at 6000",
        e: 9000
      })
      expect(statuses).toEqual([
        { reachable: false, cause: new Error("Redis did not answer within 1000 ms") },
        { reachable: true }
      ])
      expect(warn).toHaveBeenCalledOnce()
      expect((yield* Effect.promise(() => t.joinKeyed().get("d").stats({ fresh: true }))).heldFor).toBe(3_597_000)
    }))

  it.effect("in an outage, calls that are about to fail do not make later ones look over the rate", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "2/min", maxWait: 0 })
      const keyed = t.joinKeyed()
      keyed.wire.fault = silence
      yield* t.call(keyed.get("other"), "finds the outage")
      yield* t.advance(1000)
      for (const label of "abcd") yield* t.call(keyed.get("key"), label)
      yield* t.advance(1000)
      expect([..."abcd"].map((label) => t.log[label])).toEqual(Array(4).fill("StoreUnavailable at 2000"))
    }))

  it.effect("a key on a dead shard runs under the local limit, and the others stay under the shared one", () =>
    Effect.gen(function*() {
      warnings()
      const t = yield* fleetOf(
        redis.client,
        { rate: "1/min", maxWait: 0 },
        { onOutage: { rate: "5/min" }, batch: false }
      )
      const keyed = t.joinKeyed()
      keyed.wire.fault = (send, keys) => keys[0].endsWith("/dead") ? silence() : send()
      for (let second = 0; second < 8; second++) {
        for (const key of ["dead", "live"]) t.call(keyed.get(key), `${key}${second}`)
        yield* t.advance(500)
        yield* t.call(keyed.get("live"), `live${second}.5`)
        yield* t.advance(500)
      }
      const started = Object.keys(t.log).filter((label) => typeof t.log[label] === "number")
      expect(started).toEqual(["live0", "dead0", "dead1", "dead2", "dead3", "dead4"])
    }))

  it("20,000 new keys at once are no outage, and each takes under 250 bytes", async () => {
    const name = uniqueName()
    const store = redisStore(redis.client, { timeout: "2s" })
    const keyed = createKeyed({ name, rate: "100/hour", maxWait: 0, store })
    const calls = await Promise.allSettled(Array.from({ length: 20_000 }, (_, i) => keyed.get(`${i}`).run(() => {})))
    expect(calls.filter(({ status }) => status === "rejected").slice(0, 1)).toEqual([])
    await store.flush()
    expect(await redis.client.memory("USAGE", keysOf("effect-limits", `${name}/19999`)[0])).toBeLessThan(250)
  }, 60_000)

  it("a state that cannot be read fails its own calls only", async () => {
    const store = redisStore(redis.client, { timeout: "5s" })
    await redis.client.set(keysOf("effect-limits", "future")[0], "\u0003")
    const [future, fine] = ["future", "fine"].map((name) => createLimiter({ name, rate: "1/s", store }))
    expect(await Promise.allSettled([future.run(() => 1), fine.run(() => 2)])).toMatchObject([
      { reason: { reason: { _tag: "StoreUnavailable", message: expect.stringContaining("unknown state format 3") } } },
      { value: 2 }
    ])
  })
})
