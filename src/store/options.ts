import type { DurationInput } from "../internal/model/options.js"
import * as S from "../internal/options/fields.js"
import {
  type LocalLimit,
  readStoreOptions,
  storeFields,
  type StoreSettings,
  type StoreStatus
} from "../internal/sharing/index.js"

/** How limiters use a store. */
export interface StoreOptions {
  /** The start of every key. Default `"effect-limits"`. */
  readonly prefix?: string | undefined
  /** How long a process keeps its slots without renewing them. Default 10 s. */
  readonly lease?: DurationInput | undefined
  /** The longest wait for an answer, at most half of `lease`. Default 1 s, or a third of a shorter lease. */
  readonly timeout?: DurationInput | undefined
  /** Without an answer, calls fail with `StoreUnavailable` (the default), wait, or run under a local limit. */
  readonly onOutage?: "fail" | "wait" | LocalLimit | undefined
  /** Called when the store stops answering, with the cause, and when it answers again. */
  readonly onStatus?: ((status: StoreStatus) => unknown) | undefined
  /** Whether one transaction may decide several limits. Default true. */
  readonly batch?: boolean | undefined
}

/** How limiters use SQLite or Postgres. */
export interface SqlStoreOptions extends StoreOptions {
  /** The table, which is made if it is missing. Default `"effect_limits"`. On Postgres it may be `"schema.table"`. */
  readonly table?: string | undefined
}

/** Checked options. */
export interface SqlSettings extends StoreSettings {
  readonly table: string
}

/** Short enough for Postgres to keep the name of its index whole. */
const NAME = String.raw`[A-Za-z_][\w-]{0,51}`
const A_NAME = "a name of up to 52 letters, digits, dashes and underscores"

const tables = {
  sqlite: [new RegExp(`^${NAME}$`), A_NAME],
  postgres: [new RegExp(`^(${NAME}\\.)?${NAME}$`), `${A_NAME}, or a schema's name and a dot before it`]
} as const

/** Throws `InvalidOptions`. */
export const readSqlOptions = (options: SqlStoreOptions, dialect: keyof typeof tables): SqlSettings => {
  const [pattern, expected] = tables[dialect]
  const name = S.field(expected, (input) => typeof input === "string" && pattern.test(input) ? input : undefined)
  S.struct({ ...storeFields, table: name })(options, "")
  const { table = "effect_limits", ...rest } = options
  return { ...readStoreOptions(rest), table }
}
