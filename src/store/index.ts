/** One limit across processes, with no Redis. For Effect's `SqlClient`, see `effect-limits/store/effect`. */
import * as S from "../internal/options/fields.js"
import { readStoreOptions, type SharedStore, storeOn } from "../internal/sharing/index.js"
import { backendOn, type Database, type StoreChange } from "../internal/sharing/transactions.js"
import { readSqlOptions, type SqlStoreOptions, type StoreOptions } from "./options.js"
import { postgresDatabase } from "./postgres.js"
import { postgresClientOf, type PostgresPool } from "./postgresPool.js"
import { sqliteDatabase } from "./sqlite.js"
import { sqliteClientOf, type SqliteDatabase } from "./sqliteClients.js"

export type { LocalLimit, SharedStore, StoreStatus } from "../internal/sharing/index.js"
export type { StoreChange } from "../internal/sharing/transactions.js"
export type { SqlStoreOptions, StoreOptions } from "./options.js"
export type { PostgresPool } from "./postgresPool.js"
export type { SqliteDatabase } from "./sqliteClients.js"

/**
 * Reads the values of `keys`, gives them to `change` in the same order, and writes what that returns, with nobody writing
 * those keys in between. If it returns a promise, that resolves once all is written.
 *
 * The keys are sorted. `change` may be called again after a conflict, and the last call counts. `now` is the time by the
 * storage's clock, in milliseconds since the epoch; without it, this process's is used.
 */
export type StoreUpdate = (
  keys: ReadonlyArray<string>,
  change: (values: ReadonlyArray<string | null | undefined>, now?: number) => Array<StoreChange>
) => unknown

/**
 * A store in a SQLite file, for the processes and threads of one machine. The file is made if it is missing. It also takes
 * an open database, which stays yours to close. Throws `InvalidOptions`.
 *
 * @example
 * const limiter = createLimiter({ name: "geocoder", rate: "2500/day", store: sqliteStore("limits.db") })
 */
export const sqliteStore = (database: string | URL | SqliteDatabase, options: SqlStoreOptions = {}): SharedStore => {
  const settings = readSqlOptions(options, "sqlite")
  return storeOn(backendOn(sqliteDatabase(sqliteClientOf(database), settings), settings))
}

/**
 * A store in a table of Postgres, which is made if it is missing. The pool stays yours to end. Throws `InvalidOptions`.
 *
 * @example
 * const limiter = createLimiter({ name: "github", rate: "5000/hour", store: postgresStore(new Pool()) })
 */
export const postgresStore = (pool: PostgresPool, options: SqlStoreOptions = {}): SharedStore => {
  const settings = readSqlOptions(options, "postgres")
  return storeOn(backendOn(postgresDatabase(postgresClientOf(pool), settings), settings))
}

/**
 * A store on anything that can read and write some values atomically. Throws `InvalidOptions`.
 *
 * @example
 * const store = createStore((keys, change) => {
 *   for (const { key, value } of change(keys.map((key) => values.get(key)))) values.set(key, value)
 * })
 */
export const createStore = (update: StoreUpdate, options: StoreOptions = {}): SharedStore => {
  S.callback()(update, "update")
  const settings = readStoreOptions(options)
  const database: Database = {
    silence: `The store's function did not finish within ${settings.timeout} ms`,
    transact: ({ decide, keys }) => update([...keys], (values, now) => decide(keys, values, now).changes)
  }
  return storeOn(backendOn(database, settings))
}
