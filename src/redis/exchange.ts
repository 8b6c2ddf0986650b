import { Alarm } from "../internal/alarm.js"
import type { Host } from "../internal/host.js"
import type { Connection } from "./connection.js"
import type { Reply, Report } from "./protocol.js"

/** The ways a report can end. Exactly one of the first two is called; `late` may follow `failed`. */
export interface Endings {
  /** Null: Redis had already applied this report, and its first reply was lost. */
  answered(reply: Reply | null): void
  failed(cause: unknown): void
  /** Redis did act on a report that had been given up. */
  late(): void
}

/** Sends one report, and waits for its reply no longer than `timeout`. */
export const exchange = (
  connection: Connection,
  key: string,
  report: Report,
  timeout: number,
  host: Host,
  endings: Endings
): void => {
  let ended = false
  const end = (ending: () => void): void => {
    if (ended) return
    ended = true
    alarm.set(Infinity)
    ending()
  }
  const timedOut = (): void => end(() => endings.failed(new Error(`Redis did not answer within ${timeout} ms`)))
  // After a stall of the event loop the timer fires before the socket is read, so the reply gets one more turn.
  const alarm = new Alarm(host, () => host.defer(timedOut))
  alarm.set(host.now() + timeout)
  connection.send(key, report).then(
    (reply) => ended ? endings.late() : end(() => endings.answered(reply)),
    (cause) => end(() => endings.failed(cause))
  )
}
