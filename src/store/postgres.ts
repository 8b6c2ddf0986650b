/** The store's statements for Postgres. They keep nothing in the session, so they also work through a pooler. */
import { hasProperty } from "effect/Predicate"
import type { Subscribe } from "../internal/sharing/index.js"
import { type Database, type Transaction, Undecided } from "../internal/sharing/transactions.js"
import type { SqlSettings } from "./options.js"
import { expiryOf, failureAt, innermost, inTransaction, namesOf, type Script, Sweeps } from "./sql.js"

/** A way to one Postgres database. */
export interface PostgresClient {
  /** Once `signal` fires, it gives up the script and its connection. */
  run(script: Script, signal: AbortSignal): PromiseLike<void>
  /** Absent if it has no connection to spare. */
  listen?: ((channel: string, ...callbacks: Parameters<Subscribe>) => ReturnType<Subscribe>) | undefined
}

/** A stricter default would fail a transaction that has had to wait for a row. */
const BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED"

const PROBE = "probe"

const isMissingTable = (error: unknown): boolean => {
  const inner = innermost(error)
  return hasProperty(inner, "code") && inner.code === "42P01"
}

const channelOf = (process: string): string => `effect-limits:${process}`

/** The limits in one table of a Postgres database. */
export const postgresDatabase = (client: PostgresClient, settings: SqlSettings): Database => {
  const { index, table } = namesOf(settings.table)
  const timeout = Math.min(2 ** 31 - 1, Math.ceil(settings.timeout))
  /** A process that stalls while it has locks loses them in time for the others to get their answers. */
  const longestStall = Math.ceil(timeout / 2)
  // An insert locks a key that has no row yet, in the same order as the others. The clock is read after each lock.
  const lock = `
    INSERT INTO ${table} AS limits (limit_key, expires_at)
    SELECT key, 0 FROM json_array_elements_text($1::text::json) WITH ORDINALITY AS keys (key, place),
      set_config('lock_timeout', '${timeout}', true) AS waiting,
      set_config('idle_in_transaction_session_timeout', '${longestStall}', true) AS stalling
    ORDER BY place
    ON CONFLICT (limit_key) DO UPDATE SET expires_at = limits.expires_at
    RETURNING limit_key, state, expires_at::text, (extract(epoch FROM clock_timestamp()) * 1000)::text`
  // An update would be a join, for which the planner may read the whole table.
  const write = `
    INSERT INTO ${table} (limit_key, state, expires_at)
    SELECT change->>0, change->>1, (change->>2)::bigint FROM json_array_elements($1::text::json) AS change
    ON CONFLICT (limit_key) DO UPDATE SET state = excluded.state, expires_at = excluded.expires_at`
  const notify = "SELECT pg_notify(each->>0, each->>1)::text FROM json_array_elements($1::text::json) AS each"
  const sweep = `
    DELETE FROM ${table} WHERE limit_key = ANY (ARRAY (
      SELECT limit_key FROM ${table} WHERE expires_at <= $1::text::bigint
      ORDER BY expires_at LIMIT $2::text::bigint FOR UPDATE SKIP LOCKED
    ))`
  const sweeps = new Sweeps()

  function* create(): Script {
    // "IF NOT EXISTS" fails if another transaction is making the same table.
    yield ["SELECT pg_advisory_xact_lock(hashtext('effect-limits'))::text"]
    if ((yield ["SELECT 1 FROM pg_class WHERE oid = to_regclass($1::text)", table]).length > 0) return
    yield [
      `CREATE TABLE IF NOT EXISTS ${table} (limit_key text COLLATE "C" PRIMARY KEY, state text, expires_at bigint NOT NULL)`
    ]
    yield [`CREATE INDEX IF NOT EXISTS ${index} ON ${table} (expires_at)`]
  }

  function* change({ decide, keys }: Transaction, onLocked: (askedAt: number) => void): Script {
    const askedAt = performance.now()
    const rows = yield [lock, JSON.stringify(keys)]
    onLocked(askedAt)
    const read = new Map(
      rows.map(([key, state, expiry]) => [key, { state: state as string | null, expiry: Number(expiry) }])
    )
    const { changes, messages, now } = decide(
      keys.map((key) => read.get(key)!.state),
      Math.max(...rows.map((row) => Number(row[3])))
    )
    const written = changes.map(({ expiresAt, key, value }) =>
      value === undefined ? [key, null, 0] : [key, value, expiryOf(expiresAt, read.get(key)!.expiry, now)]
    )
    if (written.length > 0) yield [write, JSON.stringify(written)]
    if (messages.length > 0) {
      yield [notify, JSON.stringify(messages.map(({ process, text }) => [channelOf(process), text]))]
    }
    const most = sweeps.due(keys.length)
    if (most > 0) yield [sweep, `${Math.floor(now)}`, `${most}`]
  }

  function* decideOnce(transaction: Transaction): Script {
    let lockedSince = Infinity
    const attempt = (): Script => inTransaction(BEGIN, change(transaction, (at) => lockedSince = at))
    try {
      yield* attempt()
    } catch (error) {
      if (performance.now() - lockedSince >= longestStall) throw new Undecided()
      if (!isMissingTable(error)) throw error
      yield* inTransaction(BEGIN, create())
      yield* attempt()
    }
  }

  function* probe(channel: string): Script {
    yield [notify, JSON.stringify([[channel, PROBE]])]
  }

  const subscribe: Database["subscribe"] = async (process, onMessage, onLost) => {
    const channel = channelOf(process)
    let heard!: () => void
    const probed = new Promise<void>((resolve) => heard = resolve)
    const end = await client.listen!(channel, (text) => text === PROBE ? heard() : onMessage(text), onLost)
    // A pooler may take LISTEN, and then deliver nothing.
    const signal = AbortSignal.timeout(timeout)
    try {
      await new Promise((resolve, reject) => {
        signal.onabort = () => reject(new Error("LISTEN delivers nothing, as behind a pooler"))
        client.run(probe(channel), signal).then(() => probed).then(resolve, reject)
      })
      return end
    } catch (error) {
      end()
      throw error
    }
  }

  return {
    silence: `Postgres did not answer within ${settings.timeout} ms`,
    subscribe: client.listen && subscribe,
    async transact(transaction) {
      const abandon = new AbortController()
      // A connection that has gone silent would otherwise keep its place in the pool.
      const watch = setInterval(() => transaction.isAwaited() || abandon.abort(), timeout)
      watch.unref?.()
      try {
        await client.run(decideOnce(transaction), abandon.signal)
      } catch (error) {
        throw failureAt(`Postgres, table ${settings.table}`, error)
      } finally {
        clearInterval(watch)
      }
    }
  }
}
