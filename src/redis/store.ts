import type { Connect } from "../internal/engine/remote.js"
import { type Store, StoreTypeId } from "../internal/model/store.js"
import type { Connection } from "./connection.js"
import { stateKey } from "./keys.js"
import { Link } from "./link.js"
import type { StoreSettings } from "./options.js"

/** A store that links each gate to its Redis key. */
export const makeStore = (connection: Connection, settings: StoreSettings): Store => {
  const connect: Connect = (gate, key) =>
    new Link(gate, stateKey(settings.prefix, gate.settings.name!, key), connection, settings)
  return { [StoreTypeId]: connect }
}
