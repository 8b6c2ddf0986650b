/** One process of the suite `sql`. It says when it is ready, and after "go" sends its decisions a second. */
import Sqlite from "better-sqlite3"
import assert from "node:assert/strict"
import { once } from "node:events"
import pg from "pg"
import { loadFacade } from "./library.ts"
import { drawUsers, seededRandom } from "./users.ts"

export interface Job {
  readonly library: "ours" | "flexible"
  readonly database: "SQLite" | "Postgres"
  readonly file: string
  readonly port: number
  readonly table: string
  readonly callers: number
  readonly millis: number
  readonly seed: number
}

const LIMIT = 100
const { callers, database, file, library, millis, port, seed, table }: Job = JSON.parse(process.argv[2])

const openFile = () => new Sqlite(file).exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
const openPool = () => new pg.Pool({ host: "127.0.0.1", port, user: "postgres" })
const yes = () => true

/** Each gives a function that makes one call for a user, and tells whether it was admitted. */
const libraries = {
  async ours() {
    const [{ createKeyed }, { postgresStore, sqliteStore }] = [
      await loadFacade(),
      await import("../../dist/store/index.js")
    ]
    const options = { table, timeout: "5s" }
    const store = database === "SQLite" ? sqliteStore(openFile(), options) : postgresStore(openPool(), options)
    const keyed = createKeyed({ name: "users", rate: `${LIMIT}/minute`, maxWait: 0, store })
    const refused = (error: { retryAfter?: number }) => error.retryAfter ? false : Promise.reject(error)
    return (user: string) => keyed.get(user).run(yes).catch(refused)
  },
  async flexible() {
    const { RateLimiterPostgres, RateLimiterSQLite } = await import("rate-limiter-flexible")
    const options = { tableName: table, points: LIMIT, duration: 60 }
    const { promise, reject, resolve } = Promise.withResolvers<void>()
    const ready = (error?: Error) => error ? reject(error) : resolve()
    const limiter = database === "SQLite"
      ? new RateLimiterSQLite({ ...options, storeClient: openFile(), storeType: "better-sqlite3" }, ready)
      : new RateLimiterPostgres({ ...options, storeClient: openPool() }, ready)
    await promise
    return (user: string) =>
      limiter.consume(user).then(yes, (error) => error instanceof Error ? Promise.reject(error) : false)
  }
}

const call = await libraries[library]()
const nextUser = drawUsers(seededRandom(seed * 7919))
const admitted = new Map<string, number>()

const play = async (): Promise<number> => {
  const start = performance.now()
  let decisions = 0
  await Promise.all(Array.from({ length: callers }, async () => {
    for (; performance.now() - start < millis; decisions++) {
      const user = nextUser()
      if (await call(user)) admitted.set(user, (admitted.get(user) ?? 0) + 1)
    }
  }))
  return decisions * 1000 / (performance.now() - start)
}

await call("first")
process.send!("ready")
await once(process, "message")
await play()
const speed = await play()
assert.ok(admitted.size > 0 && Math.max(...admitted.values()) <= LIMIT, "calls admitted")
process.send!(speed, () => process.exit())
