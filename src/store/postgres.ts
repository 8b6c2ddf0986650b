/**
 * The store's statements for Postgres. They keep nothing in the session, so they also work through a pooler.
 *
 * A lock that is held from one statement to the next is held for a turn of this process's event loop, however slow that is.
 * So rows are first read with no lock, and written only if they are unchanged. Those that others keep changing are then locked.
 */
import { hasProperty } from "effect/Predicate"
import type { Subscribe } from "../internal/sharing/index.js"
import { type Database, type Transaction, Undecided } from "../internal/sharing/transactions.js"
import type { SqlSettings } from "./options.js"
import {
  expiryOf,
  failureAt,
  innermost,
  inTransaction,
  namesOf,
  type Rows,
  type Script,
  type Statement,
  Sweeps,
  wordsOf
} from "./sql.js"

/** A way to one Postgres database. */
export interface PostgresClient {
  /** Once `signal` fires, it gives up the script and its connection. */
  run(script: Script<unknown>, signal: AbortSignal): PromiseLike<unknown>
  /** Absent if it has no connection to spare. */
  listen?: ((channel: string, ...callbacks: Parameters<Subscribe>) => ReturnType<Subscribe>) | undefined
}

/** A stricter default would fail a transaction that has had to wait for a row. */
const BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED"

const PROBE = "probe"

/** How often rows are tried with no lock. */
const UNLOCKED_TRIES = 2

const [MISSING_TABLE, CONCURRENT_UPDATE, LOCK_TIMEOUT] = ["42P01", "40001", "55P03"]

const codeOf = (error: unknown): unknown => {
  const inner = innermost(error)
  return hasProperty(inner, "code") && inner.code
}

const isDropped = (error: unknown): boolean =>
  /^(ECONNRESET|EPIPE|08|57P01)/.test(String(codeOf(error)))
  || /connection (terminated|closed|error)/i.test(wordsOf(error))

/** Keys have no character that an array's text would escape otherwise than JSON does. */
const arrayOf = (keys: ReadonlyArray<string>): string => `{${JSON.stringify(keys).slice(1, -1)}}`

/** Gives nothing if a stricter default isolation fails the script for what others did meanwhile. */
function* unlessOvertaken<A>(script: Script<A>): Script<A | undefined> {
  try {
    return yield* script
  } catch (error) {
    if (codeOf(error) !== CONCURRENT_UPDATE) throw error
  }
}

type Keys = Transaction["keys"]

function* only(statement: Statement): Script<Rows> {
  return yield statement
}

const channelOf = (process: string): string => `effect-limits:${process}`

/** The limits in one table of a Postgres database. */
export const postgresDatabase = (client: PostgresClient, settings: SqlSettings): Database => {
  const { index, table } = namesOf(settings.table)
  const timeout = Math.min(2 ** 31 - 1, Math.ceil(settings.timeout))
  /** A process that stalls while it has locks loses them in time for the others to get their answers. */
  const longestStall = Math.ceil(timeout / 2)
  // Short, so that the other keys of a transaction still get their answers.
  const patience = `set_config('lock_timeout', '${Math.ceil(timeout / 4)}', true) AS waiting`
  const columns =
    "limit_key, state, expires_at::text, limits.xmin::text, (extract(epoch FROM clock_timestamp()) * 1000)::text"
  // It gives the time even if there is no row.
  const read =
    `SELECT ${columns} FROM (SELECT) AS one LEFT JOIN ${table} AS limits ON limit_key = ANY ($1::text::text[])`
  // An insert also locks a key that has no row yet. Rows are locked in the order of their keys, and the clock is read after each.
  const lock = `
    INSERT INTO ${table} AS limits (limit_key, expires_at)
    SELECT key, 0 FROM unnest($1::text::text[]) AS key, ${patience},
      set_config('idle_in_transaction_session_timeout', '${longestStall}', true) AS stalling
    ORDER BY key COLLATE "C"
    ON CONFLICT (limit_key) DO UPDATE SET expires_at = limits.expires_at
    RETURNING ${columns}`
  const write = `
    INSERT INTO ${table} AS limits (limit_key, state, expires_at)
    SELECT change->>0, change->>1, (change->>2)::bigint FROM jsonb_array_elements($1::text::jsonb) AS change, ${patience}
    ORDER BY (change->>0) COLLATE "C"
    ON CONFLICT (limit_key) DO UPDATE SET state = excluded.state, expires_at = excluded.expires_at
    WHERE limits.xmin::text = (SELECT $2::text::jsonb) ->> limits.limit_key
    RETURNING limit_key`
  const writeAndNotify = `
    WITH written AS (${write})
    SELECT limit_key, (
      SELECT count(pg_notify(notice->>1, notice->>2)) FROM jsonb_array_elements($3::text::jsonb) AS notice
      WHERE notice->>0 = limit_key
    )::text FROM written`
  const findLocked = `
    SELECT limit_key, xmin::text FROM ${table} WHERE limit_key = ANY ($1::text::text[]) AND limit_key NOT IN (
      SELECT limit_key FROM ${table} WHERE limit_key = ANY ($1::text::text[]) FOR UPDATE SKIP LOCKED
    )`
  const sweep = `
    DELETE FROM ${table} WHERE limit_key = ANY (ARRAY (
      SELECT limit_key FROM ${table} WHERE expires_at <= $1::text::bigint
      ORDER BY expires_at LIMIT $2::text::bigint FOR UPDATE SKIP LOCKED
    ))`
  const sweeps = new Sweeps()
  /** The database's time when it was last read, and how many transactions in a row this process has held up. */
  let [time, stalls] = [0, 0]
  /** The rows that were lately found locked, and since when each has not changed. */
  const locked = new Map<string, { readonly version: unknown; readonly since: number; readonly seenAt: number }>()
  const isStuck = (key: string): boolean =>
    locked.has(key) && locked.get(key)!.seenAt - locked.get(key)!.since >= timeout

  function* create(): Script {
    // "IF NOT EXISTS" fails if another transaction is making the same table.
    yield ["SELECT pg_advisory_xact_lock(hashtext('effect-limits'))::text"]
    if ((yield ["SELECT 1 FROM pg_class WHERE oid = to_regclass($1::text)", table]).length > 0) return
    yield [
      `CREATE TABLE IF NOT EXISTS ${table} (limit_key text COLLATE "C" PRIMARY KEY, state text, expires_at bigint NOT NULL)`
    ]
    yield [`CREATE INDEX IF NOT EXISTS ${index} ON ${table} (expires_at)`]
  }

  /** Decides the keys on the rows that were read, and gives those that others have changed since. */
  function* commit({ decide }: Transaction, keys: Keys, rows: Rows): Script<Keys> {
    const found = new Map(
      rows.map(([key, state, expiry, version]) => [key, { state, expiry: Number(expiry), version }])
    )
    const { changes, messages, now } = decide(
      keys,
      keys.map((key) => found.get(key)?.state as string | null | undefined),
      Math.max(...rows.map((row) => Number(row[4])))
    )
    time = now
    if (changes.length === 0) return []
    const values = JSON.stringify(
      changes.map(({ expiresAt, key, value }) =>
        value === undefined ? [key, null, 0] : [key, value, expiryOf(expiresAt, found.get(key)?.expiry ?? 0, now)]
      )
    )
    const versions = JSON.stringify(Object.fromEntries(changes.map(({ key }) => [key, found.get(key)?.version])))
    const notices = JSON.stringify(messages.map(({ key, process, text }) => [key, channelOf(process), text]))
    const written = yield messages.length > 0 ? [writeAndNotify, values, versions, notices] : [write, values, versions]
    const done = new Set(written.map(([key]) => key))
    return changes.flatMap(({ key }) => done.has(key) ? [] : key)
  }

  function* withoutLocks(transaction: Transaction, keys: Keys): Script<Keys> {
    return yield* commit(transaction, keys, yield [read, arrayOf(keys)])
  }

  function* withLocks(transaction: Transaction, keys: Keys): Script<Keys> {
    let lockedSince = Infinity
    function* lockAndCommit(): Script<Keys> {
      const askedAt = performance.now()
      const rows = yield [lock, arrayOf(keys)]
      lockedSince = askedAt
      return yield* commit(transaction, keys, rows)
    }
    try {
      return yield* inTransaction(BEGIN, lockAndCommit())
    } catch (error) {
      if (performance.now() - lockedSince < longestStall) throw error
      if (++stalls === 1) throw new Undecided()
      throw new Error(
        `this process keeps stalling for over ${longestStall} ms with rows locked. Raise the option timeout`
      )
    }
  }

  /** Gives the keys that are not locked. Of the rest, one that keeps changing is only busy, and is tried again. */
  function* leaveLocked({ leave }: Transaction, keys: Keys): Script<Keys> {
    const [rows, now] = [yield* inTransaction(BEGIN, only([findLocked, arrayOf(keys)])), performance.now()]
    const versions = new Map(rows as ReadonlyArray<readonly [string, unknown]>)
    for (const [key, { seenAt }] of locked) if (now - seenAt > settings.lease) locked.delete(key)
    for (const key of keys) {
      const [before, version] = [locked.get(key), versions.get(key)]
      locked.delete(key)
      if (version === undefined) continue
      locked.set(key, { version, since: before?.version === version ? before!.since : now, seenAt: now })
      leave(key, isStuck(key) ? new Error(`Postgres: another transaction keeps the row "${key}" locked`) : undefined)
    }
    return keys.filter((key) => !versions.has(key))
  }

  function* decideAll(transaction: Transaction): Script {
    let keys = transaction.keys.some(isStuck) ? yield* leaveLocked(transaction, transaction.keys) : transaction.keys
    for (let tries = 0; keys.length > 0; tries++) {
      // It may have waited long for its connection.
      if (!transaction.isAwaited()) throw new Undecided()
      try {
        keys = tries < UNLOCKED_TRIES
          ? (yield* unlessOvertaken(withoutLocks(transaction, keys))) ?? keys
          : yield* withLocks(transaction, keys)
      } catch (error) {
        if (codeOf(error) !== LOCK_TIMEOUT) throw error
        keys = yield* leaveLocked(transaction, keys)
      }
    }
    stalls = 0
    const most = sweeps.due(transaction.keys.length)
    if (most > 0) yield* unlessOvertaken(only([sweep, `${Math.floor(time)}`, `${most}`]))
  }

  function* withTable(transaction: Transaction): Script {
    try {
      yield* decideAll(transaction)
    } catch (error) {
      if (codeOf(error) !== MISSING_TABLE) throw error
      yield* inTransaction(BEGIN, create())
      yield* decideAll(transaction)
    }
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
        client.run(only(["SELECT pg_notify($1::text, $2::text)::text", channel, PROBE]), signal).then(() => probed)
          .then(resolve, reject)
      })
      return end
    } catch (error) {
      end()
      throw error
    }
  }

  return {
    silence:
      `Postgres did not answer within ${settings.timeout} ms, or the wait for a connection or a lock took as long`,
    subscribe: client.listen && subscribe,
    async transact(transaction) {
      const abandon = new AbortController()
      // A connection that has gone silent would otherwise keep its place in the pool.
      const watch = setInterval(() => transaction.isAwaited() || abandon.abort(), timeout)
      watch.unref?.()
      const run = (): PromiseLike<unknown> => client.run(withTable(transaction), abandon.signal)
      try {
        // A connection that has dropped says nothing of the next. A report that did get through is known by its receipt.
        await run().then(
          undefined,
          (error) => isDropped(error) && transaction.isAwaited() ? run() : Promise.reject(error)
        )
      } catch (error) {
        throw failureAt(`Postgres, table ${settings.table}`, error)
      } finally {
        clearInterval(watch)
      }
    }
  }
}
