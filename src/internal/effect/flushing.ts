/** What `close` waits for once a limiter is idle, in both APIs. */
import type { Handle } from "../engine/handle.js"
import type { Store } from "../model/store.js"

/** Resolves when the stores have heard of all that has happened, also at the other limiters that the same calls needed. */
export const flushStores = async (stores: ReadonlyArray<Store>): Promise<void> => {
  // The step that made it idle may have yet to schedule the reports of the others.
  await undefined
  await Promise.all([...new Set(stores)].map((store) => (store as Store & { flush(): Promise<void> }).flush()))
}

/** The stores of a limiter and its members. */
export const storesBehind = (handle: Handle): Array<Store> =>
  handle.limits().flatMap(({ settings }) => settings.store ?? [])
