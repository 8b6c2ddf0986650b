import { type SharedStore, storeOn, type StoreSettings } from "../internal/sharing/index.js"
import type { Connection } from "./connection.js"
import { addressOf } from "./keys.js"

/** Limits per script. More would save little, and while Redis decides one batch this process prepares the next. */
const BATCH = 32

/** A store that keeps its limits in Redis. */
export const makeStore = (connection: Connection, settings: StoreSettings): SharedStore =>
  storeOn({
    ...settings,
    silence: `Redis did not answer within ${settings.timeout} ms`,
    addressOf,
    width: BATCH,
    gathers: false,
    isSharded: () => connection.layout !== "single" || !settings.batch,
    send: ({ host, reports }, done) => void connection.send(reports, settings, host.wall()).then(done),
    listen: (listener) => connection.notices.listen(listener),
    unlisten: (listener) => connection.notices.unlisten(listener)
  })
