import type { Listener } from "./contract.js"

/**
 * Resolves, once notices arrive, with the function that ends them. A message is a report's number, a space, and how soon
 * to ask again. `onLost` is for a subscription that ends by itself.
 */
export type Subscribe = (onMessage: (message: string) => void, onLost: () => void) => PromiseLike<() => unknown>

/** Milliseconds from a failure to subscribe until the next attempt: doubled each time, between these. */
const FIRST_RETRY = 1000
const LAST_RETRY = 30_000

/** Milliseconds for which the subscription outlasts the last waiter. It must end, or it would keep the process alive. */
const LINGER = 1000

/** A connection's subscription, which is open only while calls wait. */
export class Notices {
  private readonly subscribe: Subscribe | undefined
  /** Those whose calls wait. */
  private readonly listeners = new Set<Listener>()
  /** All that have listened to this subscription. A notice can overtake the refusal that makes one listen again. */
  private readonly audience = new Set<Listener>()
  /** Absent while there is no subscription; `end` is absent while it is being opened. */
  private current: { end?: () => unknown } | undefined = undefined
  private failures = 0
  private retryAt = 0
  private lingering: ReturnType<typeof setTimeout> | undefined = undefined

  constructor(subscribe: Subscribe | undefined) {
    this.subscribe = subscribe
  }

  /** Gives whether notices are known to arrive. */
  listen(listener: Listener): boolean {
    const hasHeardAll = this.audience.has(listener)
    this.listeners.add(listener)
    this.audience.add(listener)
    if (this.current === undefined && this.subscribe && performance.now() >= this.retryAt) void this.open()
    return hasHeardAll && this.current?.end !== undefined
  }

  unlisten(listener: Listener): void {
    if (this.current === undefined) this.audience.delete(listener)
    if (this.listeners.delete(listener)) this.closeWhenUnused()
  }

  private async open(): Promise<void> {
    const current: NonNullable<Notices["current"]> = this.current = {}
    const onMessage = (message: string): void => {
      const [seq, askIn] = String(message).split(" ").map(Number)
      if (askIn >= 0) this.tell((listener) => listener.notice(seq, askIn))
    }
    const onLost = (): void => {
      if (this.current !== current) return
      this.current = undefined
      this.tell((listener) => listener.missed())
    }
    try {
      const end = await this.subscribe!(onMessage, onLost)
      if (typeof end !== "function") throw new Error("subscribe() must resolve with the function that unsubscribes")
      current.end = end
      this.failures = 0
      this.closeWhenUnused()
      this.tell((listener) => listener.missed())
    } catch (cause) {
      if (this.current === current) this.current = undefined
      this.retryAt = performance.now() + Math.min(LAST_RETRY, FIRST_RETRY * 2 ** this.failures++)
      this.tell((listener) => listener.deaf(cause))
    }
  }

  private tell(what: (listener: Listener) => void): void {
    for (const listener of [...this.audience]) what(listener)
  }

  private closeWhenUnused(): void {
    if (this.listeners.size > 0 || this.current?.end === undefined) return
    clearTimeout(this.lingering)
    // The platform's timer, since the connection is real whatever the limiter's clock.
    this.lingering = setTimeout(() => {
      const end = this.current?.end
      if (this.listeners.size > 0 || end === undefined) return
      this.current = undefined
      this.audience.clear()
      Promise.resolve().then(end).catch(() => {})
    }, LINGER)
    this.lingering.unref?.()
  }
}
