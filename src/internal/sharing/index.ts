/** The one module by which a store reaches the engine. */
import type { Connect } from "../engine/state.js"
import { whenEach } from "../engine/tethers.js"
import { type Store, StoreTypeId } from "../model/store.js"
import { Broker } from "./broker.js"
import type { Backend } from "./contract.js"
import { Session } from "./session.js"

export type * from "./contract.js"
export { addressOf, newProcessId, rootOf } from "./names.js"
export { Notices, type Subscribe } from "./notices.js"
export { type LocalLimit, readStoreOptions, storeFields, type StoreSettings } from "./options.js"
export { undated } from "./plan.js"

/** The value for a limiter's `store` option. */
export interface SharedStore extends Store {
  /**
   * Resolves when the store has heard of every start, release and settlement so far, or has failed to answer. Await it
   * before the process may be frozen or its client closed.
   */
  flush(): Promise<void>
}

/** A store that keeps its limits in a backend. */
export const storeOn = (backend: Backend): SharedStore => {
  // Times on different clocks cannot be compared, so each clock has a session of its own.
  const sessions = new WeakMap<object, Session>()
  // Those with a report under way, or with a store that fails.
  const busy = new Set<Session>()
  const connect: Connect = (gate, key) => {
    const clock = gate.host.clock ?? backend
    let session = sessions.get(clock)
    if (session === undefined) sessions.set(clock, session = new Session(backend, busy))
    return new Broker(gate, session, backend.addressOf(gate.settings.name!, key))
  }
  const flush = (done: () => void): void =>
    whenEach(
      [...busy].flatMap((session) => (session.retryIdle(), session.senders())),
      (sender, tell) => sender.whenReported(tell),
      done
    )
  return { [StoreTypeId]: Object.assign(connect, { flush }), flush: () => new Promise(flush) }
}
