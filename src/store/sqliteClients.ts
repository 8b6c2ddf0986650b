/** Clients for `node:sqlite`, better-sqlite3 and Bun. None is imported, so this file loads anywhere. */
import * as Predicate from "effect/Predicate"
import { invalidOptions, invalidSecret } from "../internal/options/errors.js"
import { builtin } from "../internal/platform/asyncContext.js"
import type { Rows, Script, Statement } from "./sql.js"
import type { SqliteClient } from "./sqlite.js"

/** An open database of `node:sqlite`, better-sqlite3 or `bun:sqlite`. */
export interface SqliteDatabase {
  readonly prepare: (sql: string) => unknown
  readonly exec: (sql: string) => unknown
  readonly close: () => unknown
}

interface Prepared {
  /** Of better-sqlite3, whose `all` refuses a statement that gives no rows. */
  readonly reader?: boolean
  all(...parameters: Array<unknown>): Array<object>
  run(...parameters: Array<unknown>): unknown
}

type Open = new(path: string) => SqliteDatabase

const MEMORY = ":memory:"

const runnerOf = (database: SqliteDatabase): SqliteClient["run"] => {
  const prepared = new Map<string, Prepared>()
  const execute = ([sql, ...parameters]: Statement): Rows => {
    const statement = prepared.get(sql) ?? prepared.set(sql, database.prepare(sql) as Prepared).get(sql)!
    if (Predicate.isPromiseLike(statement)) throw new Error("this client is async, and the store needs one that is not")
    if (statement.reader !== false) return statement.all(...parameters).map(Object.values)
    statement.run(...parameters)
    return []
  }
  return <A>(script: Script<A>): A => {
    for (let step = script.next();;) {
      if (step.done) return step.value
      let rows: Rows
      try {
        rows = execute(step.value)
      } catch (error) {
        step = script.throw(error)
        continue
      }
      step = script.next(rows)
    }
  }
}

/** A path that does not change with the working folder. A shell has not expanded one that comes from a config file. */
const absolute = (path: string | URL): string => {
  if (typeof path !== "string" || path.startsWith("file://")) {
    return builtin<typeof import("node:url")>("node:url")!.fileURLToPath(path)
  }
  const expanded = path.replace(/^~(?=[\\/])/, () => builtin<typeof import("node:os")>("node:os")!.homedir())
  return builtin<typeof import("node:path")>("node:path")!.resolve(expanded.replace(/^file:/, ""))
}

/** Opens the file on first use, and again after a failure. */
const clientOfFile = (given: string | URL): SqliteClient => {
  const Open = builtin<{ DatabaseSync?: Open }>("node:sqlite")?.DatabaseSync
    ?? builtin<{ Database?: Open }>("bun:sqlite")?.Database
  if (Open === undefined) {
    throw invalidOptions(
      "database",
      given,
      "an open database, since this platform has no node:sqlite. Use Node 22.13 or later, or install better-sqlite3 and pass new Database(path)"
    )
  }
  const path = given === MEMORY ? MEMORY : absolute(given)
  let open: { readonly database: SqliteDatabase; readonly run: SqliteClient["run"] } | undefined
  const connect = (): NonNullable<typeof open> => {
    const folder = builtin<typeof import("node:path")>("node:path")!.dirname(path)
    builtin<typeof import("node:fs")>("node:fs")!.mkdirSync(folder, { recursive: true })
    const database = new Open(path)
    return { database, run: runnerOf(database) }
  }
  return {
    name: `The SQLite database ${path}`,
    isOwn: true,
    run: (script) => (open ??= connect()).run(script),
    reset() {
      if (path === MEMORY) return
      const database = open?.database
      open = undefined
      database?.close()
    }
  }
}

/** Throws `InvalidOptions` for anything but a path or a known kind of database. */
export const sqliteClientOf = (database: string | URL | SqliteDatabase): SqliteClient => {
  const isPath = typeof database === "string"
    ? database.trim() !== "" && !/^(?!file:)\w{2,}:\/\//.test(database)
    : database instanceof URL && database.protocol === "file:"
  if (isPath) return clientOfFile(database as string | URL)
  const has = (method: string): boolean =>
    Predicate.hasProperty(database, method) && Predicate.isFunction(database[method])
  // The package sqlite3 has the same three methods, but answers by callback.
  if (has("prepare") && has("exec") && has("close") && !has("parallelize")) {
    return { name: "The SQLite database", isOwn: false, run: runnerOf(database as SqliteDatabase) }
  }
  const invalid = database === "" ? invalidOptions : invalidSecret
  throw invalid(
    "database",
    database,
    "a file's path (no other URL than file:), or an open database of node:sqlite, better-sqlite3 or Bun"
  )
}
