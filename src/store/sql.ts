/** What SQLite and Postgres have in common. Their statements are written once, for clients of every kind to run. */
import { hasProperty } from "effect/Predicate"
import { Undecided } from "../internal/sharing/transactions.js"

/** SQL and its parameters. */
export type Statement = readonly [sql: string, ...parameters: Array<string | number>]

/** Each row's values, in the order of the columns. */
export type Rows = ReadonlyArray<ReadonlyArray<unknown>>

/** Statements for one connection. Each is answered with its rows, or has its error thrown in. */
export type Script<A = void> = Generator<Statement, A, Rows>

/** Runs a script between `begin` and a commit. */
export function* inTransaction<A>(begin: string, script: Script<A>): Script<A> {
  yield [begin]
  try {
    const result = yield* script
    yield ["COMMIT"]
    return result
  } catch (error) {
    try {
      yield ["ROLLBACK"]
    } catch {
      // The database has ended the transaction itself, and the first error says why.
    }
    throw error
  }
}

/** A checked table's name in SQL, and that of its index. */
export const namesOf = (table: string): { readonly table: string; readonly index: string } => ({
  table: `"${table.replace(".", "\".\"")}"`,
  index: `"${table.split(".").at(-1)}_expires_at"`
})

/** The database's own error, inside any that a client has put round it. */
export const innermost = (error: unknown): unknown => {
  const inner = error instanceof AggregateError ? error.errors[0] : hasProperty(error, "cause") && error.cause
  return inner ? innermost(inner) : error
}

/** What the database said. */
export const wordsOf = (error: unknown): string => {
  const inner = innermost(error)
  return String(hasProperty(inner, "message") ? inner.message : inner)
}

/** An error that says where it arose. */
export const failureAt = (place: string, error: unknown): Error => {
  if (error instanceof Undecided) return error
  const words = wordsOf(error)
  const isForeign = /no such column|no column named|column .* does not exist/.test(words)
  const advice = isForeign ? ". That table is not this store's, so give the option table another name" : ""
  return new Error(`${place}: ${words}${advice}`, { cause: error })
}

/** The most milliseconds for which a row outlasts its state. */
const MOST_SPARE = 3_600_000

/** When to delete a row that is needed until some time. With time to spare, most writes leave the index on it alone. */
export const expiryOf = (needed: number, before: number, now: number): number =>
  before >= needed && before <= needed + MOST_SPARE
    ? before
    : needed + Math.min(MOST_SPARE, Math.ceil((needed - now) / 2))

/** How many rows are written between two sweeps. */
const SWEEP_EVERY = 128

/** Paces the deletion of expired rows. It takes more than were written, so they cannot pile up, but never many at once. */
export class Sweeps {
  /** A script that makes one call and exits does its share too. */
  private written = SWEEP_EVERY

  /** The most rows to delete in a transaction that writes so many. */
  due(writes: number): number {
    if ((this.written += writes) < SWEEP_EVERY) return 0
    const most = 2 * this.written
    this.written = 0
    return most
  }
}
