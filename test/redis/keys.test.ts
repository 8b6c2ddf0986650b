import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { readFileSync } from "node:fs"
import { describe, vi } from "vitest"
import { createKeyed, createLimiter } from "../../src/promise/index.js"
import { redisStore } from "../../src/redis/index.js"
import { addressOf, keysOf, rootOf } from "../../src/redis/keys.js"
import { fleetOf } from "./support/fleet.js"
import { describeRedis, useRedis } from "./support/server.js"

const awkward = [
  "a",
  "A",
  "a/b",
  "a:b",
  "a%002fb",
  "{a}",
  "*",
  "a b",
  "a\r\nb",
  "\0",
  "\ud800",
  "\ud801",
  "é",
  "e\u0301",
  "\"]]",
  "x".repeat(5000)
]

const keysFor = (prefix: string, name: string, key?: string) => keysOf(rootOf(prefix), addressOf(name, key))

describe("key names", () => {
  it("carry the prefix and the format version", () => {
    expect(keysFor("app:limits", "github")).toEqual([
      "app:limits:29zgithub",
      "app:limits:U%;github",
      "app:limits:v1:github"
    ])
    expect(keysFor("effect-limits", "users", "a b/c")[2]).toBe("effect-limits:v1:users/a%0020b%002fc")
  })

  it("never collide, and hold nothing that Redis would interpret", () => {
    const keys = awkward.flatMap((name) => [undefined, "", ...awkward].flatMap((key) => keysFor("p", name, key)))
    expect(new Set(keys).size).toBe(keys.length)
    for (const key of keys) expect(key).toMatch(/^p:(v1:|29z|U%;)[\w.@%#/-]{1,401}$/)
  })
})

describe("bad input", () => {
  const client = { duplicate() {}, on() {}, evalsha() {} }

  it.each([
    [() => redisStore("redis://user:secret@host" as never), "Invalid client: got \"a string\""],
    [() => redisStore(client, { lease: 0 }), "Invalid lease: got 0"],
    [
      () => redisStore(client, { lease: "1s", timeout: "900ms" }),
      "Invalid timeout: got \"900ms\", expected at most half"
    ],
    [() => redisStore(client, { onOutage: "ignore" as never }), "Invalid onOutage: got \"ignore\""],
    [() => redisStore(client, { onOutage: {} }), "Invalid onOutage: got {}"],
    [() => redisStore(client, { onOutage: { rate: "often" } }), "Invalid onOutage.rate: got \"often\""],
    [() => redisStore(new Map() as never), "or an adapter { evaluate, subscribe? }"],
    [() => redisStore({ evaluate() {}, subscribe: true } as never), "Invalid client.subscribe: got true"],
    [() => redisStore(client, { onStatus: "log" as never }), "Invalid onStatus: got \"log\""],
    [() => redisStore(client, { leese: 5 } as never), "Invalid leese"],
    [() => createLimiter({ store: redisStore(client) }), "Invalid name: got undefined"],
    [() => createLimiter({ name: "a", store: client as never }), "Invalid store"]
  ])("is refused by name: %#", (make, message) => expect(make).toThrow(message))
})

describeRedis("stored state", () => {
  const redis = useRedis()

  it("takes any text as a name, a key or a unit", async () => {
    const store = redisStore(redis.client, { prefix: "text", timeout: "5s" })
    const limiters = awkward.flatMap((text) => [
      createLimiter({ name: text, rate: { limit: 1, window: "1 min", unit: text }, store }),
      createKeyed({ name: "a", rate: "1/min", store }).get(text)
    ])
    const tryEach = () =>
      Promise.all(limiters.map((each) => each.run(() => "ran", { maxWait: 0 }).catch((e) => e.reason._tag)))
    expect(new Set(await tryEach())).toEqual(new Set(["ran"]))
    expect(new Set(await tryEach())).toEqual(new Set(["WaitExceeded"]))
    await Promise.all(limiters.map((each) => each.idle()))
  })

  it("expires once it equals no state", async () => {
    const store = redisStore(redis.client, { prefix: "expiry", timeout: "5s" })
    const limiter = createLimiter({ name: "idle", concurrency: 2, rate: "5/s", store })
    await limiter.run(() => {})
    await limiter.idle()
    expect(await redis.client.pttl(keysFor("expiry", "idle")[0])).toSatisfy((ttl) => ttl !== -1 && ttl <= 1001)
    await vi.waitFor(async () => expect(await redis.client.keys("expiry:*")).toEqual([]), 5000)
  })

  const everyRate = [
    { limit: 10, window: 60_000 },
    { limit: 10, window: 60_000, algorithm: "token-bucket" },
    { limit: 10, window: 60_000, algorithm: "fixed-window" },
    { limit: 10, window: 60_000, algorithm: "spaced" },
    { limit: 500, window: 60_000, unit: "tokens", countFrom: "finish" }
  ] as const

  // The fixture is what a process left at time 0: a hold of 8 s, and a running call of 2 permits and cost 3.
  it.effect("opens format 1", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { concurrency: 5, rate: everyRate })
      const key = keysFor("test", t.name)[2]
      const fields: Record<string, string> = JSON.parse(
        readFileSync(new URL("fixtures/format-1.json", import.meta.url), "utf8")
      )
      for (const [field, hex] of Object.entries(fields)) {
        yield* Effect.promise(() => redis.client.hset(key, field, Buffer.from(hex, "hex")))
      }
      yield* t.advance(6000)
      expect(yield* Effect.promise(() => t.join().stats({ fresh: true }))).toMatchObject({
        available: 3,
        heldFor: 2000,
        rates: [{ remaining: 7 }, { remaining: 8 }, { remaining: 7 }, { nextIn: 12_000 }, { remaining: 499 }]
      })
    }))
})
