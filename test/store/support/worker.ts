/** A process of its own on the built library: `node worker.ts <job as JSON>`. It prints a line for each call that starts. */
import { createKeyed } from "effect-limits/promise"
import { postgresStore, sqliteStore } from "effect-limits/store"
import { writeSync } from "node:fs"
import { DatabaseSync } from "node:sqlite"
import { setTimeout } from "node:timers/promises"
import pg from "pg"

const { calls, duration = 0, keys = ["a"], limits, options, place, signal } = JSON.parse(process.argv[2])

/** `signal` is sent to this process before its nth statement that begins with some text. */
let seen = 0
const before = (sql: string) => {
  if (!signal || !sql.trim().startsWith(signal.before) || ++seen !== signal.nth) return
  writeSync(1, "signal\n")
  process.kill(process.pid, signal.name)
}

const watched = (database: DatabaseSync) => ({
  exec: () => {},
  close: () => {},
  prepare: (sql: string, statement = database.prepare(sql)) => ({
    all: (...parameters: Array<string>) => (before(sql), statement.all(...parameters))
  })
})

const pool = typeof place === "number"
  ? new pg.Pool({ host: "127.0.0.1", port: place, user: "postgres", allowExitOnIdle: true }).on("connect", (client) => {
    const query = client.query.bind(client)
    let isLocking = false
    client.query = async (config) => {
      before(config.text)
      if (/^(BEGIN|COMMIT)/.test(config.text)) isLocking = config.text !== "COMMIT"
      // Rows that keep changing make it lock them, so that there is a transaction to be killed in.
      if (signal?.before === "COMMIT" && !isLocking && config.text.includes("INSERT")) {
        await query(`UPDATE ${options.table} SET state = state`)
      }
      return query(config)
    }
  })
  : undefined
const store = pool
  ? postgresStore(pool, options)
  : sqliteStore(signal ? watched(new DatabaseSync(place)) : place, options)
const keyed = createKeyed({ name: "fleet", ...limits, store })

await Promise.all(keys.map(async (key: string) => {
  for (let call = 0; call < calls; call++) {
    await keyed.get(key).run(async () => {
      const start = process.hrtime.bigint()
      writeSync(1, `start ${key} ${start}\n`)
      if (duration > 0) await setTimeout(duration)
      writeSync(1, `end ${key} ${process.hrtime.bigint()}\n`)
    }).catch((error) => writeSync(1, `${error.reason._tag} ${error.message}\n`))
  }
}))
