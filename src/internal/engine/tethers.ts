/** Keeps each call in its own request, under a host that has requests; see `platform/relay.ts`. */
import { LimiterError } from "../../LimiterError.js"
import type { Host, Timers } from "../platform/host.js"
import { Relay, type Tether } from "../platform/relay.js"
import { type Call, WAITING } from "./state.js"

/** One for all limiters, since a call can need several. */
let relay: Relay | undefined

const tethers = /* @__PURE__ */ new WeakMap<Call, Tether>()

/** The timers of a gate, which must outlive the request that happens to set them. */
export const timersOf = (host: Host): Timers => host.hasRequests ? relay ??= new Relay() : host

/** The error of work whose request has ended. */
export const requestEnded = (): LimiterError =>
  new LimiterError({
    reason: {
      _tag: "Cleared",
      message: "The request that ran this work has ended, and Cloudflare Workers stop a request's work with it. "
        + "Await each call before responding, or pass it to ctx.waitUntil"
    }
  })

/** Frees what the calls of ended requests hold. */
export const reclaim = (): void => relay?.sweep()

/** Ends the tether of a call that is released. */
export const untie = (call: Call): void => {
  if (relay === undefined) return
  tethers.get(call)?.end()
  tethers.delete(call)
}

/** Has a waiting call hear its answer in its own request, whichever request makes the decision. */
const answerAtHome = (call: Call & { abort?: (reason: unknown) => void }, host: Host, tether: Tether): void => {
  const { abort, refuse, start } = call
  let starting = false
  call.start = () => {
    starting = true
    tether.run(() => {
      starting = false
      call.receipt?.beginsAt(host.now())
      start.call(call)
    })
    return true
  }
  call.refuse = (error) => {
    tether.run(() => refuse.call(call, error))
    untie(call)
  }
  // A call that is admitted expects to have begun before it is aborted.
  if (abort) call.abort = (reason) => starting ? tether.run(() => abort.call(call, reason)) : abort.call(call, reason)
}

/** Ties a call that waits or runs to the current request. `free` releases it, should that request end first. */
export const tie = (call: Call, host: Host, free: (call: Call) => void): void => {
  const tether = (relay ??= new Relay()).tether(() => {
    tethers.delete(call)
    // In case the request was only slow.
    if (call.state === WAITING) call.refuse(requestEnded())
    free(call)
  })
  tethers.set(call, tether)
  if (call.state === WAITING) answerAtHome(call, host, tether)
}

/** Runs a task in the request of a call, or else in this one. */
export const inRequestOf = (call: Call | undefined, task: () => void): void => {
  const tether = call && tethers.get(call)
  if (tether) tether.run(task)
  else task()
}

/** Waits for one event and hears of it in the current request. Like `listen`, gives the function that calls that off. */
export const listenAtHome = (
  host: Host,
  listen: (tell: () => void) => () => void,
  callback: () => void
): () => void => {
  if (!host.hasRequests) return listen(callback)
  const tether = (relay ??= new Relay()).tether(() => stop())
  const stop = listen(() => {
    tether.run(callback)
    tether.end()
  })
  return () => {
    stop()
    tether.end()
  }
}

/** Waits for one event from each source, and hears of the last in the current request: at once if there is none. */
export const whenEach = <Source extends { readonly host: Host }>(
  sources: ReadonlyArray<Source>,
  listen: (source: Source, tell: () => void) => void,
  done: () => void
): void => {
  let left = sources.length
  if (left === 0) return done()
  listenAtHome(sources[0].host, (tell) => {
    for (const source of sources) listen(source, () => --left === 0 && tell())
    return () => {}
  }, done)
}

/** Calls `lost` if the current request ends before the function that this gives is called. */
export const watchRequest = (host: Host, lost: () => void): (() => void) | undefined =>
  host.hasRequests ? (relay ??= new Relay()).tether(lost).end : undefined
