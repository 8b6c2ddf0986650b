/** Every kind of store, each behind the interface that the tests of a fleet use. */
import { PgClient } from "@effect/sql-pg"
import { SqliteClient } from "@effect/sql-sqlite-node"
import BetterSqlite from "better-sqlite3"
import { Effect, type Layer, ManagedRuntime, Scope } from "effect"
import type { SqlClient } from "effect/sql/SqlClient"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import pg from "pg"
import { afterAll, beforeAll, describe } from "vitest"
import type { Database } from "../../../src/internal/sharing/transactions.js"
import { databaseOfClient } from "../../../src/store/effectClient.js"
import { readSqlOptions } from "../../../src/store/options.js"
import { postgresDatabase } from "../../../src/store/postgres.js"
import { postgresClientOf } from "../../../src/store/postgresPool.js"
import { sqliteDatabase } from "../../../src/store/sqlite.js"
import { sqliteClientOf } from "../../../src/store/sqliteClients.js"
import { describeRedis, useRedis } from "../../redis/support/server.js"
import type { Place } from "../../redis/support/virtual.js"
import { configAt, hasPostgres, startPostgres } from "../../support/postgres.js"

export const describePostgres = describe.skipIf(!hasPostgres())

/** A server for the tests of one `describe`. */
export const usePostgres = () => {
  const postgres = {} as Awaited<ReturnType<typeof startPostgres>>
  beforeAll(async () => void Object.assign(postgres, await startPostgres()))
  afterAll(() => postgres.stop())
  return postgres
}

/** Gives a new path each time, in a folder that goes with the `describe`. */
export const useFiles = () => {
  let [folder, files] = ["", 0]
  beforeAll(() => void (folder = mkdtempSync(join(tmpdir(), "effect-limits-sqlite-"))))
  afterAll(() => rmSync(folder, { recursive: true }))
  return () => join(folder, `limits-${files++}.db`)
}

export const poolAt = (port: number, config: pg.PoolConfig = {}) =>
  new pg.Pool({ ...configAt(port), ...config }).on("error", () => {})

export const pgLayer = (port: number, config: PgClient.PgPoolConfig = {}) =>
  PgClient.layer({ ...configAt(port), username: "postgres", ...config })

type Opened = readonly [Database, close: () => unknown]

/** The tests set their own timeouts, in virtual time. */
const patient = { timeout: "30s", lease: "1m" }
const settings = readSqlOptions(patient, "sqlite")

const overEffect = async (layer: Layer.Layer<SqlClient, unknown>): Promise<Opened> => {
  const runtime = ManagedRuntime.make(layer)
  const { database } = await runtime.runPromise(databaseOfClient(patient).pipe(Scope.provide(runtime.scope)))
  return [database, () => runtime.runPromise(Effect.void).then(runtime.dispose)]
}

const using = (open: () => Opened | Promise<Opened>) => {
  const place = {} as { client: Place }
  let close: () => unknown
  beforeAll(async () => void ([place.client, close] = await open()))
  afterAll(() => close())
  return place
}

const inMemory = (): Opened => {
  const values = new Map<string, string | undefined>()
  const transact: Database["transact"] = ({ decide, keys }) => {
    for (const { key, value } of decide(keys, keys.map((key) => values.get(key))).changes) values.set(key, value)
  }
  return [{ silence: "No answer", transact }, () => {}]
}

type Suite = (place: { readonly client: Place }) => void

/** Runs a suite on the two decisions: the script in Redis, and the function. */
export const describeDecisions = (title: string, suite: Suite) => {
  describeRedis(`${title}: Redis`, () => suite(useRedis()))
  describe(`${title}: the function`, () => suite(using(inMemory)))
}

/** Runs a suite on each client of SQLite and Postgres. */
export const describeDatabases = (title: string, suite: Suite) => {
  describe(title, () => {
    const file = useFiles()
    describe("node:sqlite", () => suite(using(() => [sqliteDatabase(sqliteClientOf(file()), settings), () => {}])))
    describe("better-sqlite3", () =>
      suite(using(() => {
        const database = new BetterSqlite(file())
        return [sqliteDatabase(sqliteClientOf(database), settings), () => database.close()]
      })))
    describe("Effect's SQLite", () => suite(using(() => overEffect(SqliteClient.layer({ filename: file() })))))
  })
  describePostgres(title, () => {
    const postgres = usePostgres()
    describe("pg", () =>
      suite(using(() => {
        const pool = poolAt(postgres.port)
        return [postgresDatabase(postgresClientOf(pool), settings), () => pool.end()]
      })))
    describe("Effect's Postgres", () => suite(using(() => overEffect(pgLayer(postgres.port)))))
  })
}

/** Runs a suite on every store. */
export const describeStores = (title: string, suite: Suite) => {
  describeDecisions(title, suite)
  describeDatabases(title, suite)
}

export const describeFunction = (title: string, suite: Suite) => describe(title, () => suite(using(inMemory)))
