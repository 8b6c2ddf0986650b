/** The end of a limiter: waiting until it is idle, and working off its queue before it closes. */
import type { CloseOptions } from "../model/options.js"
import { naming, show } from "../options/errors.js"
import * as S from "../options/fields.js"
import type { Host } from "../platform/host.js"
import { closeGate } from "./control.js"
import { Drain } from "./drain.js"
import type { Handle } from "./handle.js"
import type { Gate } from "./state.js"
import { listenAtHome, timersOf } from "./tethers.js"

/** Calls back once, when nothing runs or waits. Gives the function that calls that off. */
export const whenIdle = (gate: Gate, callback: () => void): () => void => {
  const listen = (idler: () => void): () => void => {
    if (gate.idle) idler()
    else (gate.idlers ??= new Set()).add(idler)
    return () => void gate.idlers?.delete(idler)
  }
  return gate.idle ? listen(callback) : listenAtHome(gate.host, listen, callback)
}

/** Whether an argument with no `drain` was meant to have one. `close` may be a listener, and get a signal, an exit code or an event. */
const meantDrain = (options: unknown): boolean =>
  typeof options === "object"
    ? options?.constructor === Object && !("drain" in options) && Object.keys(options).length > 0
    : parseFloat(String(options)) > (typeof options === "number" ? 255 : 0)

/** The milliseconds for which `close` is to work off the queue. Throws `InvalidOptions`. */
export const drainOf = (options: unknown, otherwise: number, host: Host): number => {
  if (meantDrain(options)) {
    host.warn(`close() ignores ${show(options)}. To work off the queue, write close({ drain: "10s" })`)
  }
  const given = (options as CloseOptions | null | undefined)?.drain
  return given === undefined ? otherwise : S.duration(given, "drain")
}

/** Refuses new calls, drains if it is to, closes, and then calls back. Throws `InvalidOptions`. */
export const close = (handle: Handle, options: unknown, done: () => void): void => {
  const millis = naming(() => handle.label, () => drainOf(options, handle.peek().settings.drain, handle.host))
  const gate = handle.gate()
  // A key that was deleted meanwhile is open again.
  const drain: Drain = gate.drain ??= new Drain(
    timersOf(gate.host),
    () => gate.drain === drain && closeGate(gate, () => handle.waiters())
  )
  drain.endWithin(millis, (callback) => whenIdle(gate, callback), done)
}
