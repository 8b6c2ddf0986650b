import { LimiterError } from "../../../LimiterError.js"
import { inThisContext, soon } from "../../time/asyncContext.js"
import type { Host } from "../../time/host.js"
import { isDue } from "../../time/instant.js"
import { mark } from "../agenda.js"
import { callsAt, type Gate, routesOf, waitingAt } from "../state.js"
import { evict } from "../waiting.js"
import type { Backend, StoreStatus } from "./contract.js"

/** The store failed a call. */
export const storeUnavailable = (message: string, cause: unknown): LimiterError =>
  new LimiterError({ reason: { _tag: "StoreUnavailable", message, cause } })

/** A failure in words. */
export const reasonOf = (cause: unknown): string => cause instanceof Error ? cause.message : String(cause)

/** Milliseconds from a failure to the next attempt: doubled each time, between these. */
export const FIRST_RETRY = 50
const LAST_RETRY = 1000

/** Milliseconds without a failure after which an outage is worth a warning of its own. */
const QUIET = 60_000

/** The most gates to remember only so that they can return a grant which may have been lost on its way. */
const MOST_IN_DOUBT = 10_000

/** Whether a store answers. It is the same for all its limiters and keys, so only the first of them waits to find out. */
export class Outage {
  down = false
  cause: unknown = undefined
  retryAt = 0
  readonly policy: Backend["onOutage"]
  private readonly tell: ((status: StoreStatus) => unknown) | undefined
  private failures = 0
  private failedAt = -Infinity
  /** Gates to look at when the store is back. */
  private readonly sleepers = new Set<Gate>()

  constructor({ onOutage, onStatus }: Backend) {
    this.policy = onOutage
    this.tell = onStatus && inThisContext(onStatus)
  }

  /** Calls are admitted by the local limit alone. */
  get bypassed(): boolean {
    return this.down && typeof this.policy === "object"
  }

  /** The policy answers for new calls. Under "fail" each tries the store instead, and so finds it as soon as it is back. */
  get decides(): boolean {
    return this.down && this.policy !== "fail"
  }

  begin(cause: unknown, host: Host, now: number): void {
    // Under "fail" the callers hear of it.
    if (this.policy !== "fail" && now > this.failedAt + QUIET) {
      const meanwhile = this.policy === "wait" ? "wait" : "run under the local limit"
      host.warn(`the store is unavailable, so calls ${meanwhile}: ${reasonOf(cause)}`)
    }
    if (!this.down) this.announce({ reachable: false, cause }, host)
    // Reports that fail together are one failure.
    if (!this.down || isDue(this.retryAt, now)) {
      this.retryAt = now + Math.min(LAST_RETRY, FIRST_RETRY * 2 ** this.failures++)
    }
    this.down = true
    this.cause = cause
    this.failedAt = now
  }

  end(host: Host): void {
    if (!this.down) return
    this.down = false
    this.cause = undefined
    this.failures = 0
    this.sleepers.forEach(mark)
    this.sleepers.clear()
    this.announce({ reachable: true }, host)
  }

  /** Has a gate looked at when the store is back, if it `must` be, or if it is `inDoubt` and there is room. */
  remember(gate: Gate, must: boolean, inDoubt: boolean): void {
    if (must || (inDoubt && this.sleepers.size < MOST_IN_DOUBT)) this.sleepers.add(gate)
    else if (!inDoubt) this.sleepers.delete(gate)
  }

  /** Applies the policy to the waiters of a gate whose report has failed. */
  strand(gate: Gate, cause: unknown): void {
    let error: LimiterError | undefined
    for (const call of callsAt(gate)) {
      waitingAt(call).forEach(mark)
      // Under `any`, a call fails only when no member can still admit it.
      const stranded = routesOf(call).every(({ gates }) => gates.some(({ remote }) => remote?.down))
      if (this.policy !== "fail" || !stranded) continue
      evict(call, error ??= storeUnavailable(`The store is unavailable: ${reasonOf(cause)}`, cause))
    }
  }

  private announce(status: StoreStatus, host: Host): void {
    const { tell } = this
    if (tell) soon(() => host.shield(() => tell(status)))
  }
}
