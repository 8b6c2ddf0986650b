/** The one module by which a store reaches the engine. */
import type { Connect } from "../engine/state.js"
import { whenEach } from "../engine/tethers.js"
import { type Store, StoreTypeId } from "../model/store.js"
import { Broker } from "./broker.js"
import type { Backend } from "./contract.js"
import { Session } from "./session.js"

export type * from "./contract.js"

/** The value for a limiter's `store` option, and a way to hear when the backend knows all that has happened so far. */
export const storeOn = (backend: Backend): { readonly store: Store; readonly flush: (done: () => void) => void } => {
  // Times on different clocks cannot be compared, so each clock has a session of its own.
  const sessions = new WeakMap<object, Session>()
  const busy = new Set<Session>()
  const connect: Connect = (gate, key) => {
    const clock = gate.host.clock ?? backend
    let session = sessions.get(clock)
    if (session === undefined) sessions.set(clock, session = new Session(backend, busy))
    return new Broker(gate, session, backend.addressOf(gate.settings.name!, key))
  }
  const flush = (done: () => void): void =>
    whenEach([...busy].flatMap((session) => session.senders()), (sender, tell) => sender.whenReported(tell), done)
  return { store: { [StoreTypeId]: connect }, flush }
}
