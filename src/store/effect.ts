/** The store as a Layer over Effect's `SqlClient`, which Effect marks unstable. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { SqlClient } from "effect/sql/SqlClient"
import type { Store } from "../internal/model/store.js"
import { storeOn } from "../internal/sharing/index.js"
import { backendOn } from "../internal/sharing/transactions.js"
import type { InvalidOptions } from "../LimiterError.js"
import { databaseOfClient } from "./effectClient.js"
import type { SqlStoreOptions } from "./options.js"

/**
 * The value for a limiter's `store` option, in the database of a `SqlClient` for SQLite or Postgres.
 *
 * @example
 * const limiter = yield* Limiter.make({ name: "github", rate: "5000/hour", store: yield* SqlStore })
 */
export class SqlStore extends Context.Service<SqlStore, Store>()("effect-limits/SqlStore") {
  /** Provides the store. Its table is made on first use if it is missing. */
  static layer(options: SqlStoreOptions = {}): Layer.Layer<SqlStore, InvalidOptions, SqlClient> {
    return Layer.effect(
      SqlStore,
      Effect.map(databaseOfClient(options), ({ database, settings }) => storeOn(backendOn(database, settings)))
    )
  }
}
