import { describe, expect, it } from "@effect/vitest"
import BetterSqlite from "better-sqlite3"
import { Clock, Effect, Fiber } from "effect"
import { TestClock } from "effect/testing"
import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { DatabaseSync } from "node:sqlite"
import { setTimeout } from "node:timers/promises"
import { pathToFileURL } from "node:url"
import { onTestFinished, vi } from "vitest"
import { Keyed, Limiter } from "../../src/index.js"
import { createKeyed, createLimiter } from "../../src/promise/index.js"
import { sqliteStore } from "../../src/store/index.js"
import { useFiles } from "./support/places.js"

const file = useFiles()
const quotaOn = (...args: Parameters<typeof sqliteStore>) =>
  createLimiter({ name: "quota", rate: "2/day", maxWait: 0, store: sqliteStore(...args) })
const outcome = (limiter: ReturnType<typeof createLimiter>) =>
  limiter.run(() => "ran").catch((error) => `${error.reason._tag}: ${error.message}`)
const valueOf = (database: DatabaseSync | BetterSqlite.Database, sql: string) =>
  Object.values(database.prepare(sql).get() as object)[0]

describe("the file", () => {
  it("is the same by any spelling of its path, and is made with its folder, in WAL mode", async () => {
    const home = dirname(file())
    vi.stubEnv("HOME", home)
    onTestFinished(() => void vi.unstubAllEnvs())
    const path = join(home, "new folder", "limits.db")
    const spellings = [path, pathToFileURL(path), pathToFileURL(path).href, `file:${path}`, "~/new folder/limits.db"]
    const seen = []
    for (const spelling of spellings) seen.push((await outcome(quotaOn(spelling))).slice(0, 4))
    expect(seen).toEqual(["ran", "ran", "Wait", "Wait", "Wait"])
    expect(valueOf(new DatabaseSync(path), "PRAGMA journal_mode")).toBe("wal")
  })

  it("is left alone if it is no database, and used once it is gone", async () => {
    const [path, text] = [file(), "name,quota\n".repeat(100)]
    writeFileSync(path, text)
    const limiter = quotaOn(path)
    expect(await outcome(limiter)).toMatch(
      `StoreUnavailable: The store is unavailable: The SQLite database ${path}: file is not`
    )
    expect(readFileSync(path, "utf8")).toBe(text)
    rmSync(path)
    expect(await outcome(limiter)).toBe("ran")
  })

  it("gives no fresh quota when its pages are damaged", async () => {
    const database = new DatabaseSync(file())
    const [path, limiter] = [database.location()!, quotaOn(database)]
    await outcome(limiter)
    await limiter.close()
    database.close()
    writeFileSync(path, readFileSync(path).fill(0xff, 4096))
    expect(await outcome(quotaOn(path))).toMatch(/^StoreUnavailable.*malformed/)
  })

  it("keeps another program's table, mode and patience as they are", async () => {
    const database = new BetterSqlite(file(), { timeout: 1234 })
    database.exec("CREATE TABLE effect_limits (key, expires_at); INSERT INTO effect_limits VALUES ('theirs', 0)")
    expect(await outcome(quotaOn(database))).toMatch(/^StoreUnavailable.*not this store's, so give the option table/)
    expect(await outcome(quotaOn(database, { table: "select" }))).toBe("ran")
    expect(
      ["PRAGMA journal_mode", "PRAGMA busy_timeout", "SELECT key FROM effect_limits"].map((sql) =>
        valueOf(database, sql)
      )
    )
      .toEqual(["delete", 1234, "theirs"])
  })

  it("admits nothing that it cannot write down", async () => {
    const database = new DatabaseSync(file())
    const keyed = createKeyed({ name: "quota", rate: "1/day", maxWait: 0, store: sqliteStore(database) })
    await outcome(keyed.get("first"))
    database.exec("PRAGMA max_page_count = 1")
    const seen = []
    for (let key = 0; key < 30; key++) seen.push(await outcome(keyed.get(`${key}`)))
    expect(seen.at(-1)).toMatch(/^StoreUnavailable.*disk is full/)
    expect(await outcome(quotaOn(new DatabaseSync(database.location()!, { readOnly: true })))).toMatch(
      /^StoreUn.*readonly/
    )
    database.exec("PRAGMA max_page_count = 1000")
    for (let key = 0; key < 30; key++) expect(await outcome(keyed.get(`${key}`)) === "ran").toBe(seen[key] !== "ran")
  })

  it.effect("does not grow with keys that are used once", () =>
    Effect.gen(function*() {
      const database = new DatabaseSync(file())
      const keyed = yield* Keyed.make({ name: "visitors", rate: "5/minute", store: sqliteStore(database) })
      const pages = []
      for (let round = 0; round < 30; round++) {
        const visit = (i: number) => Limiter.limit(Effect.void, Keyed.get(keyed, `${round % 10}/${round}/${i}`))
        yield* Effect.forEach(Array.from({ length: 500 }, (_, i) => i), visit, { concurrency: 100 })
        yield* TestClock.adjust("1 minute")
        pages.push(valueOf(database, "PRAGMA page_count"))
      }
      expect(valueOf(database, "SELECT count(*) FROM effect_limits")).toBe(1000)
      expect(pages[29]).toBeLessThan(pages[5] * 1.2)
    }))

  it.effect("loses a lump of expired rows a few hundred at a time, and no row that is needed", () =>
    Effect.gen(function*() {
      const database = new DatabaseSync(file())
      const call = Effect.scoped(
        Effect.flatMap(
          Effect.suspend(() =>
            Limiter.make({ name: "quota", rate: "2/day", maxWait: 0, store: sqliteStore(database) })
          ),
          (limiter) => Effect.isSuccess(Limiter.limit(Effect.void, limiter))
        )
      )
      yield* call
      database.exec(`WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1000)
        INSERT INTO effect_limits SELECT i, '', 1 FROM n`)
      yield* TestClock.adjust("23 hours")
      yield* call
      expect(valueOf(database, "SELECT count(*) FROM effect_limits")).toBe(1001 - 258)
      // Past the expiry that the first call alone would have had.
      yield* TestClock.adjust("23 hours")
      const other = yield* Limiter.make({ name: "other", rate: "1/s", store: sqliteStore(database) })
      database.exec("DELETE FROM effect_limits WHERE state = ''")
      yield* Limiter.limit(Effect.void, other)
      expect([yield* call, yield* call]).toEqual([true, false])
    }))
})

describe("the lock", () => {
  it.each(["a path", "better-sqlite3"])("is waited for without blocking: %s", async (kind) => {
    const path = file()
    const other = kind === "a path" ? new DatabaseSync(path) : new BetterSqlite(path)
    await outcome(quotaOn(other))
    const limiter = quotaOn(kind === "a path" ? path : new BetterSqlite(path, { timeout: 60_000 }), { timeout: "5s" })
    other.exec("BEGIN IMMEDIATE")
    const call = outcome(limiter)
    // A blocking wait would keep this timer from ringing, and so the lock from being released.
    expect(await Promise.race([call, setTimeout(100, "waiting")])).toBe("waiting")
    other.exec("COMMIT")
    expect(await call).toBe("ran")
  })

  it("fails calls after the timeout, and charges nothing for them later", async () => {
    const path = file()
    const [other, limiter] = [new DatabaseSync(path), quotaOn(path, { timeout: 50 })]
    other.exec("BEGIN IMMEDIATE")
    expect(await outcome(limiter)).toMatch(`The SQLite database ${path} stayed locked for 50 ms`)
    other.exec("COMMIT")
    await setTimeout(20)
    expect((await quotaOn(path).stats({ fresh: true })).rates[0].remaining).toBe(2)
  })

  it("of an open cursor is waited for", async () => {
    const database = new BetterSqlite(file())
    const cursor = database.prepare("VALUES (1), (2)").iterate()
    cursor.next()
    const call = outcome(quotaOn(database, { timeout: "5s" }))
    await setTimeout(30)
    cursor.return!()
    expect(await call).toBe("ran")
  })

  it("of the connection's owner is waited for too, so a rollback undoes no charge", async () => {
    const database = new DatabaseSync(file())
    const limiter = quotaOn(database, { timeout: "5s" })
    await outcome(limiter)
    await limiter.stats({ fresh: true })
    database.exec("BEGIN; CREATE TABLE theirs (a)")
    const call = outcome(limiter)
    await setTimeout(30)
    database.exec("INSERT INTO theirs VALUES (1); ROLLBACK")
    expect([await call, await outcome(limiter)]).toEqual(["ran", expect.stringMatching(/^WaitExceeded/)])
  })
})

it.effect("keeps time by the TestClock", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ name: "api", concurrency: 1, rate: "2/hour", store: sqliteStore(":memory:") })
    const calls = yield* Effect.forkChild(
      Effect.forEach([1, 2, 3, 4, 5], () => Limiter.limit(Clock.currentTimeMillis, limiter), { concurrency: 5 })
    )
    yield* Effect.repeat(Effect.yieldNow, { times: 100 })
    yield* TestClock.adjust("3 hours")
    expect(yield* Fiber.join(calls)).toEqual([0, 0, 3_600_000, 3_600_000, 7_200_000])
    expect(existsSync(":memory:")).toBe(false)
  }))

it("counts from the fraction of a millisecond", async () => {
  const path = file()
  const limiter = createLimiter({ name: "api", rate: "1/3ms", store: sqliteStore(path) })
  const starts: Array<number> = []
  // With no turn lost to a timer, a call is granted as soon as the store's clock allows.
  while (starts.length < 100) await limiter.run(() => starts.push(performance.now()), { maxWait: 0 }).catch(() => {})
  expect(starts.filter((start, i) => start - starts[i - 1] < 3)).toEqual([])
})

it.each([
  [[undefined], "Invalid database: got undefined, expected a file's path"],
  [[""], "Invalid database: got \"\""],
  [["postgres://ada:secret@db/app"], "Invalid database: got a string, expected"],
  [[{ prepare() {}, exec() {}, close() {}, parallelize() {} }], "Invalid database: got an instance of Object"],
  [["a.db", { table: "a\"; DROP" }], "Invalid table: got \"a\\\"; DROP\", expected a name"],
  [["a.db", { table: "main.limits" }], "Invalid table"],
  [["a.db", { tabel: "limits" }], "Invalid tabel"],
  [["a.db", { timeout: "1m" }], "Invalid timeout: got \"1m\", expected at most half of the lease"]
])("refuses %j", (args, message) => expect(() => sqliteStore(...args as [string])).toThrow(message))
