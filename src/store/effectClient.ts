/** Clients for SQLite and Postgres over Effect's `SqlClient`. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Queue from "effect/Queue"
import * as Result from "effect/Result"
import type { Scope } from "effect/Scope"
import { SqlClient } from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import { decoding } from "../internal/effect/catching.js"
import { invalidOptions } from "../internal/options/errors.js"
import type { Database } from "../internal/sharing/transactions.js"
import type { InvalidOptions } from "../LimiterError.js"
import { readSqlOptions, type SqlSettings, type SqlStoreOptions } from "./options.js"
import { type PostgresClient, postgresDatabase } from "./postgres.js"
import type { Script } from "./sql.js"
import { sqliteDatabase } from "./sqlite.js"

/** What the client of `@effect/sql-pg` adds. */
interface Listening {
  listen(channel: string): Effect.Effect<Queue.Dequeue<{ readonly payload: string }, unknown>, unknown, Scope>
  readonly poolStats: Effect.Effect<{ readonly max: number }>
}

type Run = <A>(effect: Effect.Effect<A, unknown>, options?: Effect.RunOptions) => Promise<A>

const execute = Effect.fnUntraced(function*<A>(connection: Connection, script: Script<A>) {
  for (let step = script.next();;) {
    if (step.done) return step.value
    const [sql, ...parameters] = step.value
    const rows = yield* Effect.result(connection.executeValues(sql, parameters))
    step = Result.isSuccess(rows) ? script.next(rows.success) : script.throw(rows.failure)
  }
})

const listenOn = (sql: Listening, run: Run): PostgresClient["listen"] => (channel, onMessage, onLost) =>
  new Promise<() => void>((subscribed, failed) => {
    const stop = new AbortController()
    const listen = Effect.gen(function*() {
      const messages = yield* sql.listen(channel)
      subscribed(() => stop.abort())
      yield* Effect.addFinalizer(() => Effect.sync(() => stop.signal.aborted || onLost()))
      return yield* Effect.forever(Effect.map(Queue.take(messages), ({ payload }) => onMessage(payload)))
    })
    run(Effect.scoped(listen), { signal: stop.signal }).catch(failed)
  })

/** The limits in the database of the `SqlClient`, for as long as the scope lasts. */
export const databaseOfClient: (
  options: SqlStoreOptions
) => Effect.Effect<{ database: Database; settings: SqlSettings }, InvalidOptions, Scope | SqlClient> = Effect
  .fnUntraced(function*(options) {
    const sql = yield* SqlClient
    const dialect = sql.onDialectOrElse({
      sqlite: () => "sqlite" as const,
      pg: () => "postgres" as const,
      orElse: () => undefined
    })
    if (!dialect) return yield* invalidOptions("SqlClient", sql.driver, "a client of SQLite or Postgres")
    const settings = yield* decoding(() => readSqlOptions(options, dialect))
    const run: Run = yield* FiberSet.makeRuntimePromise()
    const reserving = <A>(use: (connection: Connection) => Effect.Effect<A>): Effect.Effect<A, unknown> =>
      Effect.scoped(Effect.flatMap(sql.reserve, use))

    if (dialect === "sqlite") {
      // An interruption would leave the one connection in a transaction.
      const runScript = <A>(script: Script<A>): Promise<A> =>
        run(reserving((connection) => Effect.uninterruptible(execute(connection, script))))
      return {
        database: sqliteDatabase({ name: "The SQLite database", isOwn: false, run: runScript }, settings),
        settings
      }
    }
    const { listen, poolStats } = sql as Partial<Listening>
    // It listens on a connection of the pool, and transactions need two.
    const canListen = listen !== undefined && poolStats !== undefined && (yield* poolStats).max > 2
    const client: PostgresClient = {
      run: (script, signal) => run(reserving((connection) => execute(connection, script)), { signal }),
      listen: canListen ? listenOn({ listen, poolStats }, run) : undefined
    }
    return { database: postgresDatabase(client, settings), settings }
  })
