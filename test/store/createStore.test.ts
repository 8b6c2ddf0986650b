import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { readFileSync } from "node:fs"
import { setImmediate } from "node:timers/promises"
import { createGuard } from "../../src/http/index.js"
import { createKeyed, createLimiter, type LimiterOptions } from "../../src/promise/index.js"
import { createStore, type StoreOptions, type StoreUpdate } from "../../src/store/index.js"
import { warnings } from "../redis/support/real.js"
import { onBench } from "../support/promises.js"

const outcome = (limiter: ReturnType<typeof createLimiter>, cost = 1) =>
  limiter.run(() => "ran", { cost }).catch((error) => `${error.reason._tag}: ${error.message}`)

/** Processes that share a Map, whose clock the test sets. */
const inMap = (entries: Record<string, string> = {}) => {
  const shared = { values: new Map(Object.entries(entries)), now: 1_800_000_000_000, writes: 0 }
  const update: StoreUpdate = (keys, change) => {
    for (const { key, value } of change(keys.map((key) => shared.values.get(key)), shared.now)) {
      shared.writes++
      if (value === undefined) shared.values.delete(key)
      else shared.values.set(key, value)
    }
  }
  const join = (options: LimiterOptions) =>
    createLimiter({ name: "a", maxWait: 0, ...options, store: createStore(update) })
  /** One call of a process that then ends. */
  const once = async (options: LimiterOptions) => {
    const limiter = join(options)
    return (await outcome(limiter).finally(() => limiter.close())).replace(/:.*/, "")
  }
  return Object.assign(shared, { join, once, update })
}

describe("the function", () => {
  const on = (update: StoreUpdate, options?: StoreOptions) =>
    createLimiter({ name: "a", rate: "2/day", store: createStore(update, options) })

  it("may try again after a conflict, and only its last try counts", async () => {
    const values = new Map<string, string | undefined>()
    let conflicts = 0
    const update: StoreUpdate = async ([key], change) => {
      for (;; conflicts++) {
        const before = values.get(key)
        const changes = change([before])
        await setImmediate()
        if (values.get(key) === before) return changes.forEach(({ value }) => values.set(key, value))
      }
    }
    const fleet = [1, 2, 3, 4].map(() =>
      createKeyed({ name: "a", rate: "5/day", maxWait: 0, store: createStore(update, { batch: false }) })
    )
    const calls = fleet.flatMap((keyed) => [..."xyxyxy"].map((key) => outcome(keyed.get(key))))
    expect((await Promise.all(calls)).filter((each) => each === "ran")).toHaveLength(10)
    expect(conflicts).toBeGreaterThan(0)
  })

  it.each<[StoreUpdate, string]>([
    [() => {}, "ended without a result from change()"],
    [(_, change) => change([]), "change() got [], expected a list with a string or nothing for each of 1 keys"],
    [(_, change) => change([{ version: 1 } as never]), "change() got [{\"version\":1}]"],
    [(_, change) => change([null], new Date(0) as never), "change() got the time \"1970"],
    [(_, change) => (change([null]), Promise.reject(new Error("no commit"))), "no commit"],
    [() => Promise.reject(), "failed without a reason"],
    [() => new Promise(() => {}), "did not finish within 50 ms"]
  ])("admits nothing when it goes wrong: %#", async (update, message) => {
    expect(await outcome(on(update, { timeout: 50 }))).toSatisfy((text) =>
      text.startsWith("StoreUn") && text.includes(message)
    )
  })

  it("decides nothing once nobody waits for it", async () => {
    let late: () => unknown
    await outcome(on((_, change) => new Promise(() => late = () => change([null])), { timeout: 20 }))
    expect(late!).toThrow("did not finish")
  })

  it("must be one", () =>
    expect(() => createStore(new Map() as never)).toThrow("Invalid update: got {}, expected a function"))

  it("gets the reports that came while it was busy all at once, with their keys sorted", async () => {
    const [shared, seen, gate] = [inMap(), [] as Array<string>, Promise.withResolvers<void>()]
    const store = createStore(
      (keys, change) => (seen.push(keys.join()), gate.promise.then(() => shared.update(keys, change))),
      { prefix: "p" }
    )
    const [keyed, calls] = [createKeyed({ name: "n", rate: "1/day", store }), []]
    for (const key of "cba") {
      calls.push(outcome(keyed.get(key)))
      await setImmediate().then(() => setImmediate())
    }
    expect(seen).toEqual(["p:n/c"])
    gate.resolve()
    await Promise.all(calls)
    expect(seen[1]).toMatch(/^p:n\/a,p:n\/b/)
  })
})

describe("a backlog", () => {
  const callsOn = (update: StoreUpdate) => {
    const keyed = createKeyed({ name: "a", rate: "1/day", store: createStore(update, { timeout: 200 }) })
    return Promise.all(Array.from({ length: 1000 }, (_, key) => outcome(keyed.get(`${key}`))))
  }

  it("goes one transaction at a time, and its wait is no outage", async () => {
    const [shared, open] = [inMap(), { now: 0, peak: 0 }]
    const results = await callsOn(async (keys, change) => {
      open.peak = Math.max(open.peak, ++open.now)
      await new Promise((resolve) => setTimeout(resolve, 40))
      shared.update(keys, change)
      open.now--
    })
    expect([new Set(results), open.peak]).toEqual([new Set(["ran"]), 1])
  })

  it("fails with the transaction before it", async () => {
    let transactions = 0
    const results = await callsOn(() => new Promise(() => transactions++))
    expect([results.filter((each) => each.startsWith("StoreUnavailable")).length, transactions]).toEqual([1000, 1])
  })
})

describe("a stored value", () => {
  const sample = JSON.parse(readFileSync(new URL("fixtures/rows-1.json", import.meta.url), "utf8"))

  it.effect("of format 1 opens whole", () =>
    Effect.gen(function*() {
      const clock = yield* TestClock.testClockWith(Effect.succeed)
      const shared = Object.assign(inMap(sample.rows), { now: sample.readAt })
      for (
        const [name, { expected, options }] of Object.entries<{ expected: object; options: object }>(sample.limits)
      ) {
        const { heldFor, rates, shared: fleet } = yield* Effect.promise(() =>
          shared.join({ name, clock, ...options }).stats({ fresh: true })
        )
        expect({
          heldFor: Math.round(heldFor),
          ...fleet,
          rates: rates.map(({ remaining, resetIn }) => [remaining, resetIn])
        }).toEqual(
          expected
        )
      }
    }))

  it.each([
    ["", "damaged"],
    ["null", "damaged"],
    ["{\"version\":1,\"time\":0,\"counts\":[]", "damaged"],
    ["{\"version\":1,\"time\":0,\"counts\":[{}],\"accounts\":[]}", "damaged"],
    ["{\"points\":3}", "damaged"],
    ["{\"version\":2}", "it has format 2, which needs a later release"]
  ])("that reads %j fails its own limit alone, and is kept", async (value, message) => {
    const shared = inMap({ "effect-limits:a/bad": value })
    const keyed = createKeyed({ name: "a", rate: "1/day", store: createStore(shared.update) })
    const [bad, good] = await Promise.all(["bad", "good"].map((key) => outcome(keyed.get(key))))
    expect(bad).toMatch(new RegExp(`^StoreUnavailable.*"effect-limits:a/bad".*${message}`))
    expect([good, shared.values.get("effect-limits:a/bad")]).toEqual(["ran", value])
  })

  it("is not written for a refusal, and goes when it equals none", async () => {
    const shared = inMap()
    await shared.once({ rate: "1/s" })
    const { writes } = shared
    expect([await shared.once({ rate: "1/s" }), shared.writes]).toEqual(["WaitExceeded", writes])
    shared.now += 1000
    await shared.join({ rate: "1/s" }).stats({ fresh: true })
    expect(shared.values.size).toBe(0)
  })

  it.each(
    [
      { limit: 100_000, window: "1 hour" },
      { limit: 1, window: "1 hour", algorithm: "token-bucket", burst: 100_000 }
    ] as const
  )("stays short through many calls and processes, and frees nothing early: %j", async (rate) => {
    const shared = inMap()
    const start = shared.now
    for (let run = 0; run < 1500; run++, shared.now += 100) await shared.once({ rate })
    const { accounts, counts } = JSON.parse(shared.values.get("effect-limits:a")!)
    expect(accounts.length).toBeLessThanOrEqual(257)
    expect(counts[0].state.length).toBeLessThan(rate.burst ? 80 : 1100)
    shared.now = start + 3_600_000 + 99_950
    const used = 100_000 - (await shared.join({ rate }).stats({ fresh: true })).rates[0].remaining
    // Exactly 500 calls are within the window, and 1/512 of it has 70.
    expect(used).toSatisfy((used) => rate.burst ? Math.round(used) === 1499 : used >= 500 && used <= 571)
  })

  it("lasts as long as a smaller bucket takes to earn back what was spent", async () => {
    const shared = inMap()
    const bucket = (limit: number) => ({ rate: { limit, window: 1000, algorithm: "token-bucket" as const } })
    await shared.join(bucket(100)).run(() => {}, { cost: 100 }).then(() => setImmediate())
    const seen = []
    for (const step of [0, 9099, 1]) {
      shared.now += step
      seen.push(await shared.once(bucket(10)))
    }
    expect(seen).toEqual(["WaitExceeded", "WaitExceeded", "ran"])
  })

  it("does not expire before what a dead process held has counted for a window", async () => {
    const [shared, expiries] = [inMap(), [] as Array<number>]
    const store = createStore((keys, change) =>
      void expiries.push(change(keys.map(() => null), shared.now)[0].expiresAt - shared.now)
    )
    await createLimiter({ name: "a", rate: "5/hour", store }).run(() => {})
    expect(expiries[0]).toBe(10_000 + 3_600_000 + 1)
  })

  it("takes rates that never end", async () => {
    const shared = inMap()
    const rate = [{ limit: 1, window: Number.MAX_VALUE, algorithm: "token-bucket", burst: 2 }, "5/s"] as const
    expect([await shared.once({ rate }), await shared.once({ rate }), await shared.once({ rate })]).toEqual([
      "ran",
      "ran",
      "WaitExceeded"
    ])
  })
})

describe("the clock", () => {
  const rate = "1/10s"

  it("may be set back", async () => {
    const shared = inMap()
    await shared.once({ rate })
    const seen = []
    for (const step of [-3_600_000, 9999, 1]) {
      shared.now += step
      seen.push(await shared.once({ rate }))
    }
    expect(seen).toEqual(["WaitExceeded", "WaitExceeded", "ran"])
  })

  it("may differ a little between machines without making time race", async () => {
    const shared = inMap()
    const [start, seen] = [shared.now, [] as Array<string>]
    for (let turn = 0; turn < 20; turn++) {
      shared.now = start + turn % 2 * 2000
      seen.push(await shared.once({ rate: "15/10s" }))
    }
    expect(seen.filter((each) => each === "ran")).toHaveLength(15)
  })
})

it(
  "a guard logs why its store fails, once for a spell of failures",
  onBench(async ({ advance, clock }) => {
    const warn = warnings()
    const store = createStore(() => Promise.reject(new Error("no such database")))
    const guard = createGuard(createKeyed({ name: "a", clock, rate: "1/s", store }))
    const seen = []
    for (const wait of [0, 60_000, 60_001]) {
      await advance(wait)
      seen.push([
        (await guard(new Request("http://a.test/"), () => new Response(), "192.0.2.1")).status,
        warn.mock.calls.length
      ])
    }
    expect([seen, warn.mock.calls[0][0]]).toEqual([
      [[503, 1], [503, 1], [503, 2]],
      expect.stringContaining("no such database")
    ])
  })
)
