import { mark } from "../engine/agenda.js"
import { callsAt, type Gate, routesOf, waitingAt } from "../engine/state.js"
import { evict } from "../engine/waiting.js"
import { isDue } from "../platform/instant.js"
import { Fallback } from "./fallback.js"
import { backOff, type Outage, unreachable } from "./outage.js"

/** How often a gate with no calls repeats a report that fails while the store answers others. */
const IDLE_RETRIES = 5

/** What a gate needs the store for. */
export interface Stakes {
  /** A call waits for nothing but the store. */
  readonly asking: boolean
  /** Calls wait, or hold something. */
  readonly inUse: boolean
  /** The fleet's counts are wrong until the store hears from it. */
  readonly owes: boolean
}

/** Whether one gate can reach the store. It cannot in an outage, nor while its own reports fail, as on a dead shard. */
export class Reach {
  /** Its reports that have failed in a row, and why the last did. */
  failures = 0
  private failure: unknown = undefined
  /** When to try again while the store answers others. */
  private retryAt = 0
  /** The store's recoveries as of the last failure. Another gives it a fresh start. */
  private recoveries = 0
  /** The calls that the gate had started or refused when it last tried. */
  private callsAtTry = 0
  private readonly gate: Gate
  private readonly outage: Outage
  private local: Fallback | undefined = undefined

  constructor(gate: Gate, outage: Outage) {
    this.gate = gate
    this.outage = outage
  }

  get down(): boolean {
    return this.outage.down || (this.failures > 0 && this.recoveries === this.outage.recoveries)
  }

  get cause(): unknown {
    return this.failure ?? this.outage.cause
  }

  /** The policy answers for new calls. Under "fail" each tries the store instead, and so finds it as soon as it is back. */
  get decides(): boolean {
    return this.down && this.outage.policy !== "fail"
  }

  /** The store is to decide for those that wait, now or when it is back. */
  get awaited(): boolean {
    return !this.down || this.outage.policy === "wait"
  }

  /** The local limit, while it alone admits calls. */
  get fallback(): Fallback | undefined {
    const { policy } = this.outage
    return this.down && typeof policy === "object" ? this.local ??= new Fallback(this.gate, policy) : undefined
  }

  private get calls(): number {
    return this.gate.started + this.gate.refused
  }

  trying(): void {
    this.callsAtTry = this.calls
  }

  answered(): void {
    this.failures = 0
    this.failure = undefined
  }

  /** Applies the policy to the gate's waiters. */
  failed(cause: unknown, now: number): void {
    const { gate, outage } = this
    this.failures = outage.down ? 1 : this.failures + 1
    this.failure = cause
    this.retryAt = now + backOff(this.failures - 1)
    this.recoveries = outage.recoveries
    outage.warn(cause, gate.host, now)
    let error
    for (const call of callsAt(gate)) {
      waitingAt(call).forEach(mark)
      // Under `any`, a call fails only when no member can still admit it.
      const stranded = routesOf(call).every(({ gates }) => gates.some(({ remote }) => remote?.down))
      if (outage.policy !== "fail" || !stranded) continue
      evict(call, error ??= unreachable(cause))
    }
  }

  /** While it is down: when to send the next report. `othersTry` if another gate is finding out. */
  nextTryAt({ asking, inUse, owes }: Stakes, othersTry: boolean, now: number): number {
    const { failures, outage } = this
    if (outage.state !== "up") outage.remember(this.gate, inUse || owes, failures > 0)
    if (asking && !this.decides) return now
    const at = outage.down ? outage.retryAt : this.retryAt
    if (inUse || (outage.down ? owes && failures === 0 : failures <= IDLE_RETRIES && owes)) return at
    // With nothing at stake it sets no timer, and tries again when the limiter is next used.
    return this.calls > this.callsAtTry && !(outage.down && othersTry) && isDue(at, now) ? at : Infinity
  }

  reset(): void {
    this.local?.reset()
  }

  freshAt(now: number): number {
    return this.local?.freshAt(now) ?? now
  }
}
