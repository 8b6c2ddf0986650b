import { LimiterError } from "../../LimiterError.js"
import { mark } from "../engine/agenda.js"
import type { Gate } from "../engine/state.js"
import { inThisContext, soon } from "../platform/asyncContext.js"
import type { Host } from "../platform/host.js"
import { isDue } from "../platform/instant.js"
import type { Backend, StoreStatus } from "./contract.js"

/** The store failed a call. */
export const storeUnavailable = (message: string, cause: unknown): LimiterError =>
  new LimiterError({ reason: { _tag: "StoreUnavailable", message, cause } })

/** A failure in words. */
export const reasonOf = (cause: unknown): string => cause instanceof Error ? cause.message : String(cause)

/** The store could not be reached. */
export const unreachable = (cause: unknown): LimiterError =>
  storeUnavailable(`The store is unavailable: ${reasonOf(cause)}`, cause)

/** Milliseconds from a failure to the next attempt, after this many failures before it. */
export const backOff = (failures: number): number => Math.min(1000, 50 * 2 ** failures)

/** Milliseconds without a failure after which an outage is worth a warning of its own. */
const QUIET = 60_000

/** The most gates to remember only so that they can return a grant which may have been lost on its way. */
export const MOST_IN_DOUBT = 10_000

/** Milliseconds from one round of probes to the next. */
const PROBE_PAUSE = 1000

/**
 * Whether a store answers. It is the same for all its limiters and keys, so only the first of them waits to find out.
 *
 * - `"up"`: it does.
 * - `"ailing"`: a shard may be failing. The policy applies only to the limits whose own reports fail.
 * - `"down"`: nothing answers, and the policy applies to all.
 */
export class Outage {
  state: "up" | "ailing" | "down" = "up"
  cause: unknown = undefined
  retryAt = 0
  /** How often it has got better. */
  recoveries = 0
  readonly policy: Backend["onOutage"]
  private readonly tell: ((status: StoreStatus) => unknown) | undefined
  private failures = 0
  private failedAt = -Infinity
  /** `Infinity` while probes are under way. */
  private probeAt = -Infinity
  /** Gates to look at when the store gets better. */
  private readonly sleepers = new Set<Gate>()

  constructor({ onOutage, onStatus }: Backend) {
    this.policy = onOutage
    this.tell = onStatus && inThisContext(onStatus)
  }

  get down(): boolean {
    return this.state === "down"
  }

  get isUp(): boolean {
    return this.state === "up"
  }

  become(state: Outage["state"], host: Host, now: number, cause: unknown = this.cause): void {
    const before = this.state
    this.state = state
    this.cause = state === "up" ? undefined : cause
    if (before === "up" !== (state === "up")) {
      this.announce(state === "up" ? { reachable: true } : { reachable: false, cause }, host)
    }
    if (state === "down") {
      // Reports that fail together are one failure.
      if (before !== "down" || isDue(this.retryAt, now)) this.retryAt = now + backOff(this.failures++)
    } else if (before !== state && before !== "up") {
      this.failures = 0
      this.recoveries++
      this.sleepers.forEach(mark)
      this.sleepers.clear()
    }
  }

  /** Whether to find out how much of a sharded store answers. If so, `probed` must follow. */
  takeTurnToProbe(now: number): boolean {
    if (this.state === "up" || now < this.probeAt) return false
    this.probeAt = Infinity
    return true
  }

  probed(answered: "all" | "some" | "none", host: Host, now: number): void {
    this.probeAt = now + PROBE_PAUSE
    this.become(answered === "all" ? "up" : answered === "some" ? "ailing" : "down", host, now)
  }

  /** Has a gate looked at when the store gets better, if it `must` be, or if it is `inDoubt` and there is room. */
  remember(gate: Gate, must: boolean, inDoubt: boolean): void {
    this.sleepers.delete(gate)
    if (must || (inDoubt && this.sleepers.size < MOST_IN_DOUBT)) this.sleepers.add(gate)
  }

  /** The gates that wait for the store to get better. */
  waiting(): Array<Gate> {
    return [...this.sleepers]
  }

  /** Logs a failure, once for a spell of them. Under "fail" the callers hear of it instead. */
  warn(cause: unknown, host: Host, now: number): void {
    if (this.policy !== "fail" && now > this.failedAt + QUIET) {
      const meanwhile = this.policy === "wait" ? "wait" : "run under the local limit"
      host.warn(`the store is unavailable, so calls ${meanwhile}: ${reasonOf(cause)}`)
    }
    this.failedAt = now
  }

  private announce(status: StoreStatus, host: Host): void {
    const { tell } = this
    if (tell) soon(() => host.shield(() => tell(status)))
  }
}
