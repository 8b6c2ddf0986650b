import type { Store } from "../internal/model/store.js"
import { storeOn } from "../internal/sharing/index.js"
import type { Connection } from "./connection.js"
import { addressOf } from "./keys.js"
import type { StoreSettings } from "./options.js"

/** A store in Redis. */
export interface SharedStore extends Store {
  /**
   * Resolves when Redis has heard of every start, release and settlement so far, or has failed to answer. Await it before
   * the process may be frozen or its client closed.
   */
  flush(): Promise<void>
}

/** Limits per script. More would save little, and while Redis decides one batch this process prepares the next. */
const BATCH = 32

/** A store that keeps its limits in Redis. */
export const makeStore = (connection: Connection, settings: StoreSettings): SharedStore => {
  const { flush, store } = storeOn({
    ...settings,
    addressOf,
    width: BATCH,
    isSharded: () => connection.layout !== "single" || !settings.batch,
    send: (reports, wall, done) => void connection.send(reports, settings, wall).then(done),
    listen: (listener) => connection.notices.listen(listener),
    unlisten: (listener) => connection.notices.unlisten(listener)
  })
  return { ...store, flush: () => new Promise(flush) }
}
