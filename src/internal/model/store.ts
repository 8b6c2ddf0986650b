/** Marks a `Store`. */
export const StoreTypeId = "~effect-limits/Store"

/** A place where processes share limits. See `effect-limits/store` and `effect-limits/redis`. */
export interface Store {
  readonly [StoreTypeId]: unknown
}
