import { describe, expect, it, onTestFinished, vi } from "vitest"
import { createKeyed, createLimiter } from "../../src/promise/index.js"
import { postgresStore, type SharedStore, sqliteStore, type SqlStoreOptions } from "../../src/store/index.js"
import { describePostgres, poolAt, useFiles, usePostgres } from "./support/places.js"
import { startWorker, timesOf } from "./support/processes.js"

let tables = 0

const suite = (
  newPlace: () => string | number,
  open: (place: never, options: SqlStoreOptions) => SharedStore,
  kills: Array<[string, number]>
) => {
  const setUp = (more: SqlStoreOptions = {}) => {
    const [place, options] = [newPlace(), { table: `limits_${tables++}`, timeout: "10s", lease: "30s", ...more }]
    return {
      start: (job: object) => startWorker({ place, options, ...job }),
      store: () => open(place as never, options)
    }
  }
  const runAll = async (workers: Array<ReturnType<typeof startWorker>>) => {
    const results = await Promise.all(workers.map(({ done }) => done))
    expect(results.map(({ ending }) => ending)).toEqual(workers.map(() => 0))
    return results.flatMap(({ lines }) => lines)
  }

  it("ten that start at once make one table, spend one quota for each key, and exit", { timeout: 90_000 }, async () => {
    const { start } = setUp()
    const keys = [..."abcdef"]
    const job = (i: number) => ({
      limits: { rate: "70/day", maxWait: 0 },
      calls: 10,
      keys: i % 2 ? keys : keys.toReversed()
    })
    const lines = await runAll(Array.from({ length: 10 }, (_, i) => start(job(i))))
    expect(keys.map((key) => lines.filter((line) => line.startsWith(`start ${key}`)).length)).toEqual(
      keys.map(() => 70)
    )
    expect(lines.filter((line) => !/^(start|end|WaitExceeded) /.test(line))).toEqual([])
  })

  it("three keep to one cap and one rate, and leave nothing held", { timeout: 60_000 }, async () => {
    const { start, store } = setUp()
    const limits = { concurrency: 2, rate: ["10/200ms", "1000/day"] }
    const lines = await runAll([1, 2, 3].map(() => start({ limits, calls: 30, duration: 3 })))
    const [starts, ends] = [timesOf("start", lines), timesOf("end", lines)]
    expect(starts).toHaveLength(90)
    expect(starts.filter((time, i) => time < ends[i - 2] || time - starts[i - 10] < 200)).toEqual([])
    const { rates, shared } = await createKeyed({ name: "fleet", ...limits, store: store() }).get("a").stats({
      fresh: true
    })
    expect([shared, rates[1].remaining]).toEqual([{ reachable: true, inUse: 0, waiting: 0 }, 910])
  })

  it.each(kills)(
    "one that is killed before %s number %i leaves nothing over or lost",
    async (before, nth) => {
      const { start } = setUp({ lease: "2s", timeout: "1s", onOutage: "wait" })
      const limits = { concurrency: 1, rate: "20/day", maxWait: "20s" }
      const killed = await start({ limits, calls: 20, duration: 2, signal: { name: "SIGKILL", before, nth } }).done
      expect(killed.ending).toBe("SIGKILL")
      const lines = await runAll([start({ limits, calls: 25 })])
      expect(timesOf("start", [...killed.lines, ...lines])).toHaveLength(20)
    }
  )

  it("a waiter is woken by a notice, and does not ask meanwhile", async () => {
    const { store } = setUp({ lease: "1h" })
    const [a, b] = [store(), store()].map((store) => createLimiter({ name: "one", concurrency: 1, store }))
    const permit = await a.acquire()
    const waiter = b.run(() => "started")
    const parse = vi.spyOn(JSON, "parse")
    onTestFinished(() => parse.mockRestore())
    // Each decision parses the limit's state, and without notices there is one every 50 ms.
    await vi.waitFor(async () => {
      parse.mockClear()
      await new Promise((resolve) => setTimeout(resolve, 300))
      expect(parse.mock.calls.filter(([text]) => text.includes("accounts"))).toEqual([])
    }, 10_000)
    expect(b.stats().waiting).toBe(1)
    permit.release()
    expect(await waiter).toBe("started")
    await Promise.all([a.close(), b.close()])
  })

  it("keys and names stay text, whatever they hold", async () => {
    const store = setUp({ prefix: "a'\"\\" }).store()
    const rate = { limit: 1, window: "1 day", unit: "to'k\"\\\0\ud800é" }
    const keys = [
      "",
      "a",
      "A",
      "a ",
      "a\0",
      "a\0b",
      "'; DROP TABLE x; --",
      "%0061",
      "\ud800",
      "\ud801",
      "\u00e9",
      "e\u0301",
      "$1"
    ]
    keys.push("__proto__", "x".repeat(10_000), `${"x".repeat(10_000)}y`)
    const spend = (keyed = createKeyed({ name: "n'\0", rate, maxWait: 0, store })) =>
      Promise.all(
        keys.map((key) =>
          keyed.get(key).run(() => "ran", { cost: { [rate.unit]: 1 } }).catch((error) => error.reason._tag)
        )
      ).finally(store.flush)
    expect(await spend()).toEqual(keys.map(() => "ran"))
    expect(await spend()).toEqual(keys.map(() => "WaitExceeded"))
  })
}

describe("processes on SQLite", () =>
  suite(useFiles(), sqliteStore, [["COMMIT", 4], ["COMMIT", 5], ["BEGIN", 6], ["INSERT", 1], ["COMMIT", 1]]))

describePostgres("processes on Postgres", () => {
  const postgres = usePostgres()
  suite(() => postgres.port, (port, options) => {
    const pool = poolAt(port, { max: 1 })
    onTestFinished(() => pool.end())
    return postgresStore(pool, options)
  }, [["INSERT", 1], ["INSERT", 4], ["INSERT", 5], ["COMMIT", 1], ["COMMIT", 4], ["COMMIT", 5]])
})
