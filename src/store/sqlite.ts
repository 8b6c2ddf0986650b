/** The store's statements for SQLite, which has one lock for the whole file. */
import { isPromiseLike } from "effect/Predicate"
import type { Database, Transaction } from "../internal/sharing/transactions.js"
import type { SqlSettings } from "./options.js"
import { expiryOf, failureAt, inTransaction, namesOf, type Rows, type Script, Sweeps, wordsOf } from "./sql.js"

/** A way to one SQLite database. */
export interface SqliteClient {
  /** For messages. */
  readonly name: string
  /** The connection is the store's alone. */
  readonly isOwn: boolean
  run<A>(script: Script<A>): A | PromiseLike<A>
  /** The connection has failed, and may be opened anew. */
  reset?(): void
}

/** Milliseconds between two looks for notices. Each is one read, which takes no lock. */
const LOOK_EVERY = 4

/** Another connection is writing, or the owner of this one has a transaction or a cursor open. */
const isBusy = (error: unknown): boolean =>
  /is locked|within a transaction|locking protocol|busy executing/.test(wordsOf(error))

/** SQLite's own wait for a lock would block the event loop. */
function* withoutWaiting<A>(script: Script<A>): Script<A> {
  const patience = Number((yield ["PRAGMA busy_timeout"])[0][0])
  if (patience === 0) return yield* script
  yield ["PRAGMA busy_timeout = 0"]
  try {
    return yield* script
  } finally {
    yield [`PRAGMA busy_timeout = ${patience}`]
  }
}

/** A row in which notices gather for a process. No limit's key has a space. */
const mailboxOf = (process: string): string => `notices ${process}`

/** The limits in one table of a SQLite database. */
export const sqliteDatabase = (client: SqliteClient, settings: SqlSettings): Database => {
  const { index, table } = namesOf(settings.table)
  const read = `SELECT state, expires_at FROM ${table} WHERE limit_key = ?`
  const remove = `DELETE FROM ${table} WHERE limit_key = ?`
  const update = `UPDATE ${table} SET state = ? WHERE limit_key = ?`
  const upsert = (state: string): string => `INSERT INTO ${table} (limit_key, state, expires_at) VALUES (?, ?, ?)
     ON CONFLICT (limit_key) DO UPDATE SET state = ${state}, expires_at = excluded.expires_at`
  const [write, append] = [upsert("excluded.state"), upsert("state || ',' || excluded.state")]
  const sweep = `DELETE FROM ${table} WHERE limit_key IN (SELECT limit_key FROM ${table} WHERE expires_at <= ? LIMIT ?)`
  const sweeps = new Sweeps()
  let isSetUp = false

  function* create(): Script {
    yield [
      `CREATE TABLE IF NOT EXISTS ${table}
       (limit_key TEXT PRIMARY KEY, state TEXT NOT NULL, expires_at INTEGER NOT NULL)`
    ]
    yield [`CREATE INDEX IF NOT EXISTS ${index} ON ${table} (expires_at)`]
  }

  function* setUp(): Script {
    const tables = yield ["SELECT lower(name) FROM sqlite_master WHERE type = 'table'"]
    // The mode stays with the file, so a database that serves others too keeps the one that they chose.
    const [[mode]] = yield [tables.length === 0 ? "PRAGMA journal_mode = WAL" : "PRAGMA journal_mode"]
    if (client.isOwn && mode === "wal") yield ["PRAGMA synchronous = NORMAL"]
    if (!tables.some(([name]) => name === settings.table.toLowerCase())) {
      yield* inTransaction("BEGIN IMMEDIATE", create())
    }
    isSetUp = true
  }

  function* change({ decide, keys }: Transaction): Script {
    const rows = new Map<string, Rows[number] | undefined>()
    for (const key of keys) rows.set(key, (yield [read, key])[0])
    const { changes, messages, now } = decide(keys, keys.map((key) => rows.get(key)?.[0]?.toString()))
    for (const { expiresAt, key, value } of changes) {
      const before = Number(rows.get(key)?.[1])
      const expiry = expiryOf(expiresAt, before, now)
      yield value === undefined ? [remove, key] : expiry === before ? [update, value, key] : [write, key, value, expiry]
    }
    for (const { process, text } of messages) yield [append, mailboxOf(process), text, Math.ceil(now + settings.lease)]
    const most = sweeps.due(changes.length)
    if (most > 0) yield [sweep, now, most]
  }

  function* decideOnce(transaction: Transaction): Script {
    if (!isSetUp) yield* setUp()
    yield* inTransaction("BEGIN IMMEDIATE", change(transaction))
  }

  function* takeNotices(mailbox: string): Script<Array<string>> {
    if ((yield [read, mailbox]).length === 0) return []
    // In a transaction of its own, so that it is no part of one that the connection's owner has open.
    return yield* inTransaction("BEGIN IMMEDIATE", empty(mailbox))
  }

  function* empty(mailbox: string): Script<Array<string>> {
    const rows = yield [read, mailbox]
    yield [remove, mailbox]
    return rows.flatMap(([texts]) => String(texts).split(","))
  }

  const run = <A>(script: Script<A>): A | PromiseLike<A> => client.run(client.isOwn ? script : withoutWaiting(script))

  const transact = (transaction: Transaction, tries = 0): unknown => {
    const failed = (error: unknown): unknown => {
      if (isBusy(error) && transaction.isAwaited()) {
        // The platform's timer, since the lock is real whatever the limiter's clock.
        const pause = new Promise((resolve) => setTimeout(resolve, 1 + Math.random() * Math.min(tries / 8, 4)))
        return pause.then(() => transact(transaction, tries + 1))
      }
      if (!isBusy(error)) {
        isSetUp = false
        client.reset?.()
      }
      throw failureAt(client.name, error)
    }
    try {
      const result = run(decideOnce(transaction))
      return isPromiseLike(result) ? result.then(undefined, failed) : result
    } catch (error) {
      return failed(error)
    }
  }

  return {
    silence:
      `${client.name} stayed locked for ${settings.timeout} ms, by another process or by a transaction or cursor of this one`,
    transact,
    subscribe(process, onMessage, onLost) {
      let timer: ReturnType<typeof setTimeout> | undefined
      const lookLater = (): void => void (timer = setTimeout(look, LOOK_EVERY)).unref?.()
      const look = async (): Promise<void> => {
        try {
          for (const message of await run(takeNotices(mailboxOf(process)))) onMessage(message)
        } catch (error) {
          if (!isBusy(error)) return onLost()
        }
        if (timer !== undefined) lookLater()
      }
      lookLater()
      return Promise.resolve(() => {
        clearTimeout(timer)
        timer = undefined
      })
    }
  }
}
