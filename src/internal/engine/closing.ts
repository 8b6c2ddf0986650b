/** The end of a limiter: waiting until it is idle, and working off its queue before it closes. */
import type { DurationInput } from "../model/options.js"
import { naming } from "../options/errors.js"
import * as S from "../options/fields.js"
import { Alarm } from "../platform/alarm.js"
import type { Host } from "../platform/host.js"
import { closeGate } from "./control.js"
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

/**
 * The milliseconds for which `close` is to work off the queue. Throws `InvalidOptions`. Other fields are no mistake, since
 * `close` may be a listener, and get a signal's name or an event.
 */
export const drainOf = (options: unknown, otherwise: number): number => {
  const given = (options as { readonly drain?: DurationInput } | null | undefined)?.drain
  return given === undefined ? otherwise : S.duration(given, "drain")
}

/** Calls `close` once: when `onIdle` calls back, or after so many milliseconds. With 0 that is at once. */
export const drainThen = (
  host: Host,
  millis: number,
  onIdle: (callback: () => void) => () => void,
  close: () => void
): void => {
  if (millis === 0) return close()
  let isIdle = false
  const alarm = new Alarm(timersOf(host), () => {
    stop()
    close()
  })
  const stop = onIdle(() => {
    isIdle = true
    alarm.set(Infinity)
    close()
  })
  if (!isIdle) alarm.set(host.now() + millis)
}

/** Refuses new calls, drains if it is to, closes, and then calls back. Throws `InvalidOptions`. */
export const close = (handle: Handle, options: unknown, done: () => void): void => {
  const millis = naming(() => handle.label, () => drainOf(options, handle.peek().settings.drain))
  const gate = handle.gate()
  gate.draining = true
  drainThen(handle.host, millis, (callback) => whenIdle(gate, callback), () => {
    // A key that was deleted meanwhile is open again.
    if (gate.draining) closeGate(gate, () => handle.waiters())
    done()
  })
}
