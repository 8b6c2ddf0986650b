import { SqliteClient } from "@effect/sql-sqlite-node"
import { Effect, Layer } from "effect"
import { SqlClient } from "effect/sql/SqlClient"
import { once } from "node:events"
import { readFileSync } from "node:fs"
import { type AddressInfo, connect, createServer, type Socket } from "node:net"
import { setTimeout } from "node:timers/promises"
import pg from "pg"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { Limiter } from "../../src/index.js"
import { createKeyed, createLimiter, type LimiterOptions } from "../../src/promise/index.js"
import { SqlStore } from "../../src/store/effect.js"
import { postgresStore, type SqlStoreOptions } from "../../src/store/index.js"
import { warnings } from "../redis/support/real.js"
import { uniqueName } from "../redis/support/server.js"
import { hasPooler, startPooler } from "../support/postgres.js"
import { describePostgres, pgLayer, poolAt, useFiles, usePostgres } from "./support/places.js"

const outcome = (limiter: ReturnType<typeof createLimiter>) =>
  limiter.run(() => "ran").catch((error) => `${error.reason._tag}: ${error.message}`)

/** Two limiters hand one slot back and forth through a layer each, and then spend the rest of a quota. */
const shareOver = (client: () => Layer.Layer<SqlClient, unknown>) =>
  Effect.gen(function*() {
    const options = { name: uniqueName(), concurrency: 1, rate: "10/day", maxWait: "20s" }
    const join = Effect.suspend(() =>
      Layer.build(Layer.provide(SqlStore.layer({ lease: "1h", timeout: "5s" }), client()))
    ).pipe(
      Effect.flatMap((context) =>
        Effect.provide(Effect.flatMap(SqlStore, (store) => Limiter.make({ ...options, store })), context)
      )
    )
    const limiters = [yield* join, yield* join]
    let [running, peak] = [0, 0]
    const task = Effect.promise(() => (peak = Math.max(peak, ++running), setTimeout(30).then(() => running--)))
    const results = yield* Effect.forEach(
      Array.from({ length: 14 }, (_, i) => limiters[i % 2]),
      (limiter) => Effect.isSuccess(Limiter.limit(task, limiter)),
      { concurrency: 2 }
    )
    expect([results.filter(Boolean).length, peak]).toEqual([10, 1])
  }).pipe(Effect.scoped, Effect.runPromise)

describe("SqlStore", () => {
  const file = useFiles()

  it("shares a limit over SQLite", async () => {
    const filename = file()
    await shareOver(() => SqliteClient.layer({ filename }))
  })

  it("fails for a bad option, and for another kind of database", async () => {
    const messageOf = (layer: Layer.Layer<SqlStore, Error>) =>
      Effect.runPromise(Effect.flip(Effect.scoped(Layer.build(layer)))).then(({ message }) => message)
    const mysql = Layer.succeed(SqlClient, { driver: "mysql2", onDialectOrElse: ({ orElse }) => orElse() } as SqlClient)
    expect(await messageOf(Layer.provide(SqlStore.layer(), mysql))).toMatch(
      "got \"mysql2\", expected a client of SQLite or"
    )
    expect(await messageOf(Layer.provide(SqlStore.layer({ table: "" }), SqliteClient.layer({ filename: ":memory:" }))))
      .toMatch("Invalid table")
  })
})

describePostgres("Postgres", () => {
  const postgres = usePostgres()
  const open = (config?: pg.PoolConfig) => {
    const pool = poolAt(postgres.port, config)
    onTestFinished(() => pool.end())
    return pool
  }
  const quotaOn = (pool: pg.Pool, options?: SqlStoreOptions, limits?: LimiterOptions) => {
    const store = postgresStore(pool, { timeout: "5s", ...options })
    const limiter = createLimiter({ name: uniqueName(), rate: "2/day", maxWait: 0, ...limits, store })
    onTestFinished(() => limiter.close())
    return limiter
  }

  it.each([1, 10])("SqlStore shares a limit over a pool of %i", async (maxConnections) => {
    const log = vi.spyOn(console, "log")
    onTestFinished(() => log.mockRestore())
    await shareOver(() => pgLayer(postgres.port, { maxConnections }))
    expect(log.mock.calls).toEqual([])
  })

  it("needs no right to create once the table of the manual is there, and names a missing right", async () => {
    const admin = open()
    await admin.query("CREATE ROLE app LOGIN; CREATE SCHEMA guarded; GRANT USAGE ON SCHEMA guarded TO app")
    const limiter = quotaOn(open({ user: "app" }), { table: "guarded.effect_limits" })
    expect(await outcome(limiter)).toMatch(
      /^StoreUnavailable.*table guarded.effect_limits: permission denied for schema/
    )
    const [, migration] = /```sql\n(.*?)```/s.exec(readFileSync("docs/stores.md", "utf8"))!
    await admin.query(`BEGIN; SET LOCAL search_path = guarded; ${migration} COMMIT`)
    expect(await outcome(limiter)).toMatch(/permission denied for table/)
    await admin.query("GRANT SELECT, INSERT, UPDATE, DELETE ON guarded.effect_limits TO app")
    expect(await outcome(limiter)).toBe("ran")
  })

  it("makes its table once when twenty stores need it at the same instant", async () => {
    const pool = open({ max: 20 })
    await Promise.all(Array.from({ length: 20 }, () => pool.query("SELECT pg_sleep(0.05)")))
    const limiters = Array.from({ length: 20 }, () => quotaOn(pool, { table: "Raced-Table" }))
    expect(await Promise.all(limiters.map(outcome))).toEqual(limiters.map(() => "ran"))
  })

  it("is not reachable for a health check if it can only be read", async () => {
    await outcome(quotaOn(open()))
    const limiter = quotaOn(open({ options: "-c default_transaction_read_only=on" }))
    for (let look = 0; look < 2; look++) expect((await limiter.stats({ fresh: true })).shared!.reachable).toBe(false)
  })

  it("leaves another program's table alone", async () => {
    const pool = open()
    await pool.query("CREATE TABLE cache (key text PRIMARY KEY, expires_at bigint); INSERT INTO cache VALUES ('a', 0)")
    expect(await outcome(quotaOn(pool, { table: "cache" }))).toMatch(/^StoreUnavailable.*not this store's/)
    expect((await pool.query("SELECT key FROM cache")).rows).toEqual([{ key: "a" }])
  })

  /** A pool on which `meddle` runs before each statement. */
  const watched = (meddle: (sql: string, values: Array<string>) => unknown, config?: pg.PoolConfig) =>
    open(config).on("connect", (client) => {
      const query = client.query.bind(client)
      client.query = async (statement) => (await meddle(statement.text, statement.values), query(statement))
    })

  it.each(["read\\ committed", "serializable"])(
    "locks a row that others keep changing, and then reads the clock, under %s",
    async (isolation) => {
      const [admin, name, statements] = [open(), uniqueName(), [] as Array<string>]
      const rival = quotaOn(admin, {}, { name, rate: "10/day" })
      await outcome(rival)
      let released: Promise<number> | undefined
      const holdLock = async () => {
        const other = await admin.connect()
        await other.query("BEGIN; UPDATE effect_limits SET state = state")
        released = vi.waitFor(
          async () => expect((await admin.query("SELECT FROM pg_locks WHERE NOT granted")).rowCount).toBe(1),
          4000
        )
          .then(() => other.query("SELECT extract(epoch FROM clock_timestamp()) * 1000 AS time"))
          .then(({ rows }) => other.query("COMMIT").then(() => (other.release(), Number(rows[0].time))))
      }
      let written = ""
      const pool = watched(async (sql, values) => {
        if (statements.includes("COMMIT")) return
        statements.push(sql.trim().split(" ")[0])
        if (statements.length === 2 || statements.length === 4) {
          await outcome(rival).then(() => rival.stats({ fresh: true }))
        }
        if (sql.startsWith("BEGIN")) await holdLock()
        if (statements.length === 7) written = JSON.parse(values[0])[0][1]
      }, { options: `-c default_transaction_isolation=${isolation}` })
      const limiter = quotaOn(pool, {}, { name, rate: "10/day" })
      expect(await outcome(limiter)).toBe("ran")
      expect(statements).toEqual(["SELECT", "INSERT", "SELECT", "INSERT", "BEGIN", "INSERT", "INSERT", "COMMIT"])
      expect(JSON.parse(written).time).toBeGreaterThan(await released!)
      expect((await limiter.stats({ fresh: true })).rates[0].remaining).toBe(6)
    }
  )

  it("a row that stays locked fails its own calls alone", async () => {
    const [pool, name, onStatus] = [open(), uniqueName(), vi.fn()]
    const keyed = createKeyed({ name, rate: "9/day", store: postgresStore(pool, { timeout: "2s", onStatus }) })
    await outcome(keyed.get("stuck"))
    await keyed.idle()
    const other = await pool.connect()
    await other.query(`BEGIN; DELETE FROM effect_limits WHERE limit_key = 'effect-limits:${name}/stuck'`)
    const results = await Promise.all(["a", "stuck", "z"].map((key) => outcome(keyed.get(key))))
    await other.query("ROLLBACK").finally(() => other.release())
    expect([results, onStatus.mock.calls]).toEqual([["ran", expect.stringContaining("keeps the row"), "ran"], []])
    await keyed.close()
  })

  it("more locked rows than fit in a transaction fail too", async () => {
    const [pool, name] = [open(), uniqueName()]
    const keyed = createKeyed({ name, rate: "9/day", store: postgresStore(pool, { timeout: "2s" }) })
    const calls = () => Promise.all(Array.from({ length: 300 }, (_, key) => outcome(keyed.get(`${key}`))))
    await calls()
    await keyed.idle()
    const other = await pool.connect()
    await other.query(`BEGIN; DELETE FROM effect_limits WHERE limit_key LIKE 'effect-limits:${name}/%'`)
    const results = await calls()
    await other.query("ROLLBACK").finally(() => other.release())
    expect(results.filter((each) => !each.includes("keeps the row"))).toEqual([])
    await keyed.close()
  })

  it.each(["SELECT", "INSERT"])("a connection that drops before %s fails no call", async (before) => {
    const [admin, application_name] = [open(), uniqueName()]
    let drops = 0
    const drop = () =>
      admin.query("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE application_name = $1", [
        application_name
      ])
    await outcome(quotaOn(admin))
    const limiter = quotaOn(
      watched((sql) => sql.trim().startsWith(before) && drops++ === 0 && drop(), { application_name })
    )
    expect([await outcome(limiter), (await limiter.stats({ fresh: true })).rates[0].remaining]).toEqual(["ran", 1])
  })

  it("holds no lock between statements otherwise, so a slow process holds up nobody", async () => {
    const [name, resume] = [uniqueName(), Promise.withResolvers<void>()]
    const quick = quotaOn(open(), {}, { name })
    await quick.stats({ fresh: true })
    const paused = Promise.withResolvers<void>()
    const slow = outcome(
      quotaOn(watched((sql) => sql.includes("INSERT") && (paused.resolve(), resume.promise)), {}, { name })
    )
    await paused.promise
    expect([await outcome(quick), await outcome(quick)]).toEqual(["ran", "ran"])
    resume.resolve()
    expect(await slow).toMatch(/^WaitExceeded/)
  })

  it("goes by the database's clock", async () => {
    const [pool, name] = [open(), uniqueName()]
    const limiter = quotaOn(pool, {}, { name, rate: "1/day" })
    await outcome(limiter)
    await limiter.close()
    const now = vi.spyOn(Date, "now").mockReturnValue(Date.now() + 3 * 86_400_000)
    onTestFinished(() => now.mockRestore())
    expect(await outcome(quotaOn(pool, {}, { name, rate: "1/day" }))).toMatch(/^WaitExceeded/)
  })

  it("deletes expired rows a few hundred at a time", async () => {
    const pool = open()
    await outcome(quotaOn(pool, { table: "swept" }))
    await pool.query("INSERT INTO swept SELECT i, '', 1 FROM generate_series(1, 1000) AS i")
    const keyed = createKeyed({
      name: "visitors",
      rate: "1/day",
      store: postgresStore(pool, { table: "swept", timeout: "5s" })
    })
    const left = async () => (await pool.query("SELECT count(*)::int FROM swept WHERE expires_at = 1")).rows[0].count
    await outcome(keyed.get("first"))
    expect(await left()).toBe(1000 - 258)
    await Promise.all(Array.from({ length: 600 }, (_, key) => outcome(keyed.get(`${key}`))))
    await keyed.close()
    expect([await left(), (await pool.query("SELECT FROM swept")).rowCount]).toEqual([0, 602])
  })

  it.each([[1, "ran"], [2, "keeps stalling for over 1000 ms"]])(
    "a process that stalls with a row locked, %i times, holds up nobody",
    async (times, expected) => {
      const name = uniqueName()
      const limits = { name, rate: "100/day" }
      const rival = quotaOn(open(), {}, limits)
      let [spent, stalls, isLocking] = [0, 0, false]
      const spend = async () => (expect(await outcome(rival)).toBe("ran"), spent++, rival.stats({ fresh: true }))
      await spend()
      const pool = watched(async (sql) => {
        if (sql.startsWith("BEGIN") || sql === "ROLLBACK") isLocking = sql !== "ROLLBACK"
        // The rival gets its answer only when the server has ended this connection.
        if (stalls < times && (isLocking ? sql === "COMMIT" : sql.includes("INSERT"))) await spend()
        if (sql === "COMMIT") stalls++
      })
      const limiter = quotaOn(pool, { timeout: "2s" }, { ...limits, maxWait: "20s" })
      expect(await outcome(limiter)).toContain(expected)
      expect((await limiter.stats({ fresh: true })).rates[0].remaining).toBe(100 - spent - (times === 1 ? 1 : 0))
    }
  )

  it("gives up a connection that has gone silent", async () => {
    const sockets: Array<Socket> = []
    const proxy = createServer((near) => {
      const far = connect(postgres.port, "127.0.0.1")
      sockets.push(near.on("error", () => {}), far.on("error", () => {}))
      near.pipe(far).pipe(near)
    }).listen(0, "127.0.0.1")
    await once(proxy, "listening")
    onTestFinished(() => void (sockets.forEach((socket) => socket.destroy()), proxy.close()))
    const limiter = quotaOn(open({ port: (proxy.address() as AddressInfo).port, max: 1 }), { timeout: 300 })
    await vi.waitFor(async () => expect((await limiter.stats({ fresh: true })).shared!.reachable).toBe(true), 5000)
    for (const socket of sockets) socket.unpipe()
    expect(await outcome(limiter)).toMatch("Postgres did not answer within 300 ms")
    await vi.waitFor(async () => expect(await outcome(limiter)).toBe("ran"), 5000)
  })

  it.skipIf(!hasPooler())("works behind PgBouncer, where waiters ask instead of listening", async () => {
    const pooler = await startPooler(postgres.port)
    onTestFinished(pooler.stop)
    const [warn, name] = [warnings(), uniqueName()]
    const [a, b] = [1, 2].map(() =>
      quotaOn(open({ port: pooler.port }), { lease: "1h", timeout: "1s" }, { name, concurrency: 1, maxWait: "20s" })
    )
    const permit = await a.acquire()
    const waiter = outcome(b)
    await vi.waitFor(() => expect(warn.mock.calls).toEqual([[expect.stringContaining("as behind a pooler")]]), 5000)
    permit.release()
    expect(await waiter).toBe("ran")
  })

  it("keeps its counts and its waiters through a crash of the server", async () => {
    warnings()
    const [name, statuses] = [uniqueName(), [] as Array<boolean>]
    const limits = { name, concurrency: 1, maxWait: "25s" }
    const a = quotaOn(open(), { onOutage: "wait", lease: "1m" }, limits)
    const b = quotaOn(
      open(),
      { onOutage: "wait", lease: "1m", onStatus: ({ reachable }) => statuses.push(reachable) },
      limits
    )
    const permit = await a.acquire()
    const waiter = outcome(b)
    await vi.waitFor(async () => expect((await a.stats({ fresh: true })).shared!.waiting).toBe(1), 5000)
    const restart = await postgres.crash()
    await vi.waitFor(() => expect(statuses).toEqual([false]), 5000)
    await restart()
    permit.release()
    expect([await waiter, statuses]).toEqual(["ran", [false, true]])
    expect(await outcome(b)).toMatch(/^WaitExceeded/)
  })
})

it.each([
  ["postgres://ada:secret@db/app", "a string"],
  [new pg.Client({ password: "secret" }), "an instance of Client"]
])("postgresStore refuses what is no pool, and shows no password", (pool, shown) => {
  expect(() => postgresStore(pool as never)).toThrow(`Invalid pool: got ${shown}, expected a Pool of the package pg`)
  expect(() => createLimiter({ name: "a", store: pool as never })).toThrow(
    `Invalid store: got ${shown}, expected a store`
  )
})
