/** The client for a pool of `pg`, which is not imported. */
import * as Predicate from "effect/Predicate"
import { invalidSecret } from "../internal/options/errors.js"
import type { PostgresClient } from "./postgres.js"
import type { Rows } from "./sql.js"

/** A `Pool` of the package `pg`. */
export interface PostgresPool {
  readonly connect: () => unknown
  readonly totalCount: number
}

interface Connection {
  connect(): Promise<unknown>
  query(query: { text: string; values?: Array<unknown>; rowMode?: "array" }): Promise<{ readonly rows: Rows }>
  on(event: string, listener: (message: { readonly payload: string }) => void): unknown
  off(event: string, listener: () => void): unknown
  release(destroy: boolean): void
  end(): Promise<unknown>
  unref?(): void
}

interface Pool {
  connect(): Promise<Connection>
  readonly Client?: new(options: unknown) => Connection
  readonly options: unknown
}

const ignore = (): void => {}

const runOn = (pool: Pool): PostgresClient["run"] => async (script, signal) => {
  const connection = await pool.connect()
  if (signal.aborted) {
    connection.release(false)
    throw signal.reason
  }
  let isReleased = false
  const release = (destroy: boolean): void => {
    if (!isReleased) connection.release(destroy)
    isReleased = true
  }
  const destroy = (): void => release(true)
  // While a connection is out of the pool, its errors have no other listener and would end the process.
  connection.on("error", destroy)
  signal.addEventListener("abort", destroy)
  let hasFailed = false
  try {
    for (let step = script.next(); !step.done;) {
      const [text, ...values] = step.value
      step = await connection.query({ text, values, rowMode: "array" }).then(
        ({ rows }) => (hasFailed = false, script.next(rows)),
        (error) => (hasFailed = true, script.throw(error))
      )
    }
  } finally {
    signal.removeEventListener("abort", destroy)
    connection.off("error", destroy)
    // If the last statement failed, so did the rollback.
    release(hasFailed)
  }
}

/** On a connection beside the pool, so that waiting calls never take its last one. */
const listenBeside = (pool: Pool): PostgresClient["listen"] => async (channel, onMessage, onLost) => {
  const connection = new pool.Client!(pool.options)
  let isEnded = false
  const end = (): void => {
    isEnded = true
    connection.end().catch(ignore)
  }
  const lost = (): void => void (isEnded || (end(), onLost()))
  connection.on("error", lost)
  connection.on("end", lost)
  connection.on("notification", ({ payload }) => onMessage(payload))
  try {
    await connection.connect()
    await connection.query({ text: `LISTEN "${channel}"` })
  } catch (error) {
    end()
    throw error
  }
  connection.unref?.()
  return end
}

/** Throws `InvalidOptions` for anything but a pool. */
export const postgresClientOf = (given: PostgresPool): PostgresClient => {
  const input: unknown = given
  if (!Predicate.hasProperty(input, "totalCount") || !Predicate.isFunction(given.connect)) {
    throw invalidSecret(
      "pool",
      input,
      "a Pool of the package pg, such as new Pool({ connectionString }); for other clients there is createStore"
    )
  }
  const pool = given as unknown as Pool
  return { run: runOn(pool), listen: pool.Client && listenBeside(pool) }
}
