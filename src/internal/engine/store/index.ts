/** The one module by which a store reaches the engine. */
import { type Store, StoreTypeId } from "../../model/store.js"
import type { Connect } from "../state.js"
import { Broker } from "./broker.js"
import type { Backend } from "./contract.js"

export type * from "./contract.js"

/** The value for a limiter's `store` option. */
export const storeOn = (backend: Backend): Store => {
  const connect: Connect = (gate, key) => new Broker(gate, backend, backend.open(gate.settings.name!, key, gate.host))
  return { [StoreTypeId]: connect }
}
