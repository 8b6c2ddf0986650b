import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { all, createLimiter } from "../../src/promise/index.js"
import { fleetOf } from "./support/fleet.js"
import { warnings } from "./support/real.js"
import { describeRedis, useRedis } from "./support/server.js"

/** The names under which a script's reports about one key came. */
const namesFor = (key: string, keys: Array<string>, args: Array<string>): Array<string> =>
  JSON.parse(args[0]).at(-1).flatMap((row) => Array(row.at(-1)).fill(row[1]))
    .filter((_, place) => keys[place].endsWith(`/${key}`))

describeRedis("the names under which limiters report", () => {
  const redis = useRedis()

  it.effect("two Keyeds of one name on one store each hold their own slots", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { concurrency: 2 })
      const one = t.joinKeyed()
      const other = t.joinKeyed({ store: one.wire.store })
      yield* t.call(one.get("a"), "long", 1000)
      yield* t.call(other.get("b"), "elsewhere", 1000)
      yield* t.call(other.get("a"), "short", 500)
      yield* t.call(t.joinKeyed().get("a"), "two permits", 0, { permits: 2 })
      yield* t.advance(2000)
      expect(t.log).toEqual({ long: 0, elsewhere: 0, short: 0, "two permits": 1000 })
    }))

  it.effect("a key that comes and goes keeps one name, also after calls that cost nothing", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "100/day" })
      const keyed = t.joinKeyed()
      const local = createLimiter({ concurrency: 5, clock: t.clock })
      const names = new Set<string>()
      keyed.wire.fault = (send, keys, args) => (namesFor("a", keys, args).forEach((name) => names.add(name)), send())
      for (const cost of [1, 0, 1, 0, 1]) {
        yield* t.call(all([keyed.get("a"), local]), "call", 0, { cost })
        yield* t.advance(1000)
        expect(keyed.size).toBe(0)
      }
      expect(names.size).toBe(1)
    }))

  it.effect("the late refunds of many evicted keys need one name", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "100/day" })
      const keyed = t.joinKeyed()
      const keys = Array.from({ length: 100 }, (_, i) => `${i}`)
      const permits = yield* Effect.promise(() => Promise.all(keys.map((key) => keyed.get(key).acquire({ cost: 5 }))))
      for (const permit of permits) permit.release()
      yield* t.advance(2000)
      expect(keyed.size).toBe(0)
      const names: Array<string> = []
      keyed.wire.fault = (send, ...script) => (names.push(...keys.flatMap((key) => namesFor(key, ...script))), send())
      for (const permit of permits) permit.settle(1)
      yield* t.advance(0)
      expect([names.length, new Set(names).size]).toEqual([100, 1])
    }))

  it.effect("a key that is evicted between a reply and its return of the grant erases no later slot", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { concurrency: 1 }, { timeout: 3000 })
      const keyed = t.joinKeyed()
      keyed.wire.fault = (send) => send().then((reply) => t.sleep(1100).then(() => reply))
      void keyed.get("x").run(() => {
        t.log.keys = keyed.keys().join()
        keyed.wire.fault = (send) => (keyed.wire.fault = undefined, t.sleep(100).then(send))
      })
      const stop = new AbortController()
      yield* t.call(keyed.get("a"), "cancelled", 0, { signal: stop.signal })
      stop.abort()
      yield* t.advance(1150)
      yield* t.call(keyed.get("a"), "second", 2000)
      yield* t.advance(200)
      yield* t.call(t.joinKeyed().get("a"), "third")
      yield* t.advance(4000)
      expect(t.log).toMatchObject({ keys: "x", second: 1200, third: 3200 })
    }))

  it.effect("a key that is evicted with a release unreported does not share a name with its next limiter", () =>
    Effect.gen(function*() {
      warnings()
      const t = yield* fleetOf(redis.client, { concurrency: 1 }, { onOutage: "wait" })
      const keyed = t.joinKeyed()
      const slowly = (reply: unknown) => t.sleep(10).then(() => reply)
      const findOutage = () => {
        keyed.wire.fault = () => Promise.reject(new Error("down"))
        void keyed.get("b").stats({ fresh: true })
        return t.advance(0)
      }
      // A failure retires the name that it befell. Here that is an earlier one than "a" has.
      yield* t.call(keyed.get("b"), "b", 5000)
      yield* findOutage()
      keyed.wire.fault = undefined
      yield* t.advance(100)
      yield* t.call(keyed.get("a"), "first", 20)
      yield* findOutage()
      yield* t.advance(20)
      for (let i = 0; i < 200; i++) keyed.get(`${i}`).stats()
      yield* t.advance(0)
      expect(keyed.keys()).not.toContain("a")
      const names = new Set<string>()
      keyed.wire.fault = (
        send,
        keys,
        args
      ) => (namesFor("a", keys, args).forEach((name) => names.add(name)), send().then(slowly))
      yield* t.call(keyed.get("a"), "second", 1000)
      yield* t.advance(100)
      yield* t.call(t.joinKeyed().get("a"), "third")
      yield* t.advance(2000)
      expect(names.size).toBe(2)
      expect(t.log).toEqual({ b: 0, first: 100, second: 160, third: 1160 })
    }))
})
