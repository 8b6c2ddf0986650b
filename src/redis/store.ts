import { type Channel, type Reply, storeOn } from "../internal/engine/store/index.js"
import type { Store } from "../internal/model/store.js"
import { Alarm } from "../internal/time/alarm.js"
import type { Host } from "../internal/time/host.js"
import type { Connection } from "./connection.js"
import { stateKey } from "./keys.js"
import type { StoreSettings } from "./options.js"

const openChannel = (connection: Connection, key: string, { lease, timeout }: StoreSettings, host: Host): Channel => {
  const id = connection.nextId()
  let seq = 0
  return {
    send(report, replies) {
      let ended = false
      const end = (ending: () => void): void => {
        if (ended) return
        ended = true
        alarm.set(Infinity)
        ending()
      }
      const answered = (reply: Reply | null): void => {
        if (reply?.refusal && report.stay) connection.listen(id, replies.askAgain, host.now())
        replies.answered(reply)
      }
      const timedOut = (): void => end(() => replies.failed(new Error(`Redis did not answer within ${timeout} ms`)))
      // After a stall of the event loop the timer fires before the socket is read, so the reply gets one more turn.
      const alarm = new Alarm(host, () => host.defer(timedOut))
      alarm.set(host.now() + timeout)
      connection.send(key, { id, seq: ++seq, channel: connection.channel, lease, grace: timeout, ...report }).then(
        (reply) => ended ? replies.late() : end(() => answered(reply)),
        (cause) => end(() => replies.failed(cause))
      )
    },
    hangUp: () => connection.unlisten(id)
  }
}

/** A store that keeps each limit under a Redis key. */
export const makeStore = (connection: Connection, settings: StoreSettings): Store =>
  storeOn({
    ...settings,
    open: (name, key, host) => openChannel(connection, stateKey(settings.prefix, name, key), settings, host)
  })
