import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Redis } from "ioredis"
import { onTestFinished, vi } from "vitest"
import { MOST_IN_DOUBT, Outage } from "../../src/internal/sharing/outage.js"
import { createKeyed } from "../../src/promise/index.js"
import { type RedisAdapter, redisStore, type StoreStatus } from "../../src/redis/index.js"
import { fleetOf, silence } from "./support/fleet.js"
import { warnings } from "./support/real.js"
import { describeRedis, uniqueName, useRedis } from "./support/server.js"

const range = (length: number) => Array.from({ length }, (_, index) => index)

describeRedis("errors of the whole server", () => {
  const redis = useRedis()
  const set = (name: string, value: string) => () => redis.client.config("SET", name, value)

  it.each([
    [
      "READONLY",
      () => redis.client.replicaof("127.0.0.1", redis.server.port),
      () => redis.client.replicaof("NO", "ONE")
    ],
    ["OOM", set("maxmemory", "1"), set("maxmemory", "0")],
    ["NOREPLICAS", set("min-replicas-to-write", "1"), set("min-replicas-to-write", "0")]
  ])("%s reaches the client and onStatus, also from a call that is refused", async (code, begin, end) => {
    const [seen, statuses]: [Array<string>, Array<StoreStatus>] = [[], []]
    const reconnectOnError = ({ message }: Error) => (seen.push(message), false)
    const client = new Redis({ host: "127.0.0.1", port: redis.server.port, reconnectOnError })
    onTestFinished(() => client.disconnect())
    const store = redisStore(client, { timeout: "5s", onStatus: (status) => statuses.push(status) })
    const keyed = createKeyed({ name: uniqueName(), rate: "1/hour", maxWait: 0, store })
    const attempt = (key: string) => keyed.get(key).run(() => "ran").catch((error) => error.reason._tag)
    await attempt("spent")
    await store.flush()

    await begin()
    const meanwhile = [await attempt("new"), await attempt("spent")]
    await end()
    expect([meanwhile, await attempt("new")]).toEqual([["StoreUnavailable", "StoreUnavailable"], "ran"])
    expect(seen.filter((message) => message.startsWith(code))).toHaveLength(2)
    await vi.waitFor(() =>
      expect(statuses).toMatchObject([
        { reachable: false, cause: { message: expect.stringContaining(code) } },
        { reachable: true }
      ])
    )
  })

  const adapter = (meddle: (command: string, keys: Array<string>) => void): RedisAdapter => ({
    async evaluate(command, script, keys, args) {
      meddle(command, keys)
      return redis.client.call(command, script, keys.length, ...keys, ...args)
    }
  })
  const burst = (store, count: number) => {
    const keyed = createKeyed({ name: uniqueName(), rate: "1/hour", maxWait: 0, store })
    return Promise.all(range(count).map((key) => keyed.get(`${key}`).run(() => {})))
  }

  it("a flushed script is sent once, however many reports are under way", async () => {
    let uploads = 0
    await redis.client.script("FLUSH")
    await burst(redisStore(adapter((command) => command === "EVAL" && uploads++), { batch: false, timeout: "5s" }), 500)
    expect(uploads).toBe(1)
  })

  it("a server that keeps no script still gets every report, in a few rounds", async () => {
    let misses = 0
    const forgetful = adapter((command) => {
      if (command === "EVAL") return
      misses++
      throw new Error("NOSCRIPT No matching script")
    })
    await burst(redisStore(forgetful, { batch: false, timeout: "5s" }), 60)
    expect(misses).toBeLessThan(2 * 60 * 7)
  })

  it("a cluster that wants every key declared gets them all", async () => {
    const counts: Array<number> = []
    const strict = adapter((_, keys) => {
      counts.push(keys.length)
      if (keys.length > 3) throw new Error("CROSSSLOT Keys in request don't hash to the same slot")
      if (keys.length === 1) throw new Error("ERR script tried accessing undeclared key")
    })
    const store = redisStore(strict, { timeout: "5s" })
    await burst(store, 2)
    await store.flush()
    expect(counts.slice(0, 3)).toEqual([6, 1, 1])
    expect(new Set(counts.slice(3))).toEqual(new Set([3]))
  })
})

it("keeps a bounded number of the keys whose calls fail in an outage", () => {
  const outage = new Outage({ onOutage: "fail" } as never)
  const gates = range(MOST_IN_DOUBT + 50).map(() => ({ marked: false }))
  for (const gate of gates) for (const waits of [true, false]) outage.remember(gate as never, waits, true)
  expect(outage["sleepers"].size).toBe(MOST_IN_DOUBT)
})

describeRedis("a sharded store", () => {
  const redis = useRedis()
  /** Stands for one shard of three. */
  const onThird = (key: string) => Number(/\d+$/.exec(key)) % 3 === 0

  const setUp = Effect.fnUntraced(function*(onOutage) {
    warnings()
    const statuses: Array<string> = []
    const onStatus = ({ reachable }: StoreStatus) =>
      statuses.push(`${reachable} at ${t.clock.currentTimeMillisUnsafe()}`)
    const t = yield* fleetOf(redis.client, { rate: "1/hour", maxWait: 0 }, { batch: false, onOutage, onStatus })
    const keyed = t.joinKeyed()
    yield* t.call(keyed.get("1"), "spent")
    return { ...t, keyed, statuses }
  })

  it.effect("is down only once its probes have failed too, and keeps to what answers when a part is back", () =>
    Effect.gen(function*() {
      const { keyed, statuses, ...t } = yield* setUp({ rate: "5/s" })
      keyed.wire.fault = silence
      yield* t.call(keyed.get("3"), "first")
      yield* t.advance(2000)
      yield* t.call(keyed.get("6"), "second")
      keyed.wire.fault = (send, keys) => onThird(keys[0]) ? silence() : send()
      for (const key of [9, 12, 15]) {
        yield* t.advance(1100).pipe(Effect.andThen(t.call(keyed.get(`${key}`), "on the dead shard")))
      }
      yield* t.call(keyed.get("1"), "spent again")
      expect(t.log).toMatchObject({ first: 1000, second: 2000, "spent again": "WaitExceeded at 5300" })
      expect(statuses).toEqual(["false at 1000"])
    }))

  it.effect("answers for its other shards at once, however many reports hang on one", () =>
    Effect.gen(function*() {
      const { keyed, ...t } = yield* setUp("fail")
      keyed.wire.fault = (send, keys) => onThird(keys[0]) ? silence() : send()
      for (const key of range(2400)) {
        void keyed.get(`${key % 100 ? 3 * key : 3 * key + 2}`).run(() => {}).catch(() => {})
      }
      yield* t.call(keyed.get("4"), "healthy")
      expect(t.log.healthy).toBe(0)
      yield* t.advance(3000)
    }))

  it.effect("reports a hold and a settlement after a long failure, and leaves the local limit at once", () =>
    Effect.gen(function*() {
      const { keyed, statuses, ...t } = yield* setUp({ rate: "5/s" })
      const permit = yield* Effect.promise(() => keyed.get("3").acquire())
      yield* t.call(keyed.get("9"), "spends")
      keyed.wire.fault = (send, keys) => onThird(keys[0]) ? Promise.reject(new Error("OOM")) : send()
      permit.settle(0)
      permit.release()
      keyed.get("6").holdFor("1 hour")
      for (let second = 0; second < 20; second++) {
        yield* Effect.andThen(t.call(keyed.get("9"), "meanwhile"), t.advance(1000))
      }
      keyed.wire.fault = undefined
      yield* t.call(keyed.get("2"), "elsewhere")
      yield* t.call(keyed.get("9"), "spent before")
      const other = t.joinKeyed()
      for (const key of "36") yield* t.call(other.get(key), key)
      expect(t.log).toMatchObject({ "spent before": "WaitExceeded at 20000", 3: 20_000, 6: "WaitExceeded at 20000" })
      expect(statuses).toEqual(["false at 0", "true at 20000"])
    }))

  it.effect("is not said to be back while a limit fails that no random probe meets", () =>
    Effect.gen(function*() {
      const { keyed, statuses, ...t } = yield* setUp("fail")
      keyed.wire.fault = (send, keys) => keys[0].endsWith("/alone") ? silence() : send()
      for (const key of ["alone", "1", "1", "1"]) yield* Effect.andThen(t.call(keyed.get(key), key), t.advance(2500))
      expect(statuses).toEqual(["false at 1000"])
    }))

  it.effect("returns the grant of a call whose reply was lost, once the shard is back", () =>
    Effect.gen(function*() {
      const { keyed, statuses, ...t } = yield* setUp("fail")
      keyed.wire.fault = (send, keys) => onThird(keys[0]) ? send().then(silence) : send()
      yield* t.call(keyed.get("3"), "lost")
      yield* t.advance(5000)
      keyed.wire.fault = undefined
      yield* t.call(keyed.get("2"), "elsewhere")
      yield* t.call(t.joinKeyed().get("3"), "again")
      expect(t.log).toMatchObject({ lost: "StoreUnavailable at 1000", again: 5000 })
      expect(statuses).toEqual(["false at 1000", "true at 5000"])
      expect(t.clock.stateUnsafe().sleeps).toEqual([])
    }))
})
