/** What `close` waits for once a limiter is idle, in both APIs. */
import type { Handle } from "../engine/handle.js"
import { type Store, StoreTypeId } from "../model/store.js"

/**
 * Calls back when the stores have heard of all that has happened, also at the other limiters that the same calls needed. Not for
 * use within the step that made a limiter idle, which may have yet to schedule their reports.
 */
export const flushStores = (stores: ReadonlyArray<Store>, done: () => void): void => {
  const distinct = new Set(stores)
  let left = distinct.size
  if (left === 0) done()
  for (const store of distinct) {
    ;(store[StoreTypeId] as { flush(done: () => void): void }).flush(() => --left === 0 && done())
  }
}

/** The stores of a limiter and its members. */
export const storesBehind = (handle: Handle): Array<Store> =>
  handle.limits().flatMap(({ settings }) => settings.store ?? [])
