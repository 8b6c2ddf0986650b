import type { Stats } from "../model/observation.js"
import type { CallSpec } from "../options/call.js"
import type { Waiter } from "../queue/waiter.js"
import type { RateRule, RateSpec } from "../rules/rule.js"
import type { Call } from "./call.js"
import type { Gate } from "./gate.js"

/**
 * A store's side of a gate. A store answers late, so it is the last to be asked: a call that every local check lets
 * through waits at the head of the queue until the store `allows` it, and the store wakes the gate when it may.
 */
export interface Remote {
  /** It has neither refused the next call nor failed, so that call may be about to start. */
  readonly undecided: boolean
  /** It is talking to the store, which keeps the gate from being idle. */
  readonly busy: boolean
  /** Its last attempt to reach the store failed. */
  readonly down: boolean
  /** Stand-ins for the rates that the store decides. */
  rates(specs: ReadonlyArray<RateSpec>): ReadonlyArray<RateRule>
  /** As for a rule, as far as it is known without asking. */
  readyAt(spec: CallSpec, now: number): number
  earliest(spec: CallSpec, now: number): number
  freshAt(now: number): number
  /** Whether the store has granted what the waiter needs. */
  allows(waiter: Waiter, now: number): boolean
  admitted(call: Call): void
  finished(call: Call): void
  /** Takes over a call that is past its `maxWait` or the queue's capacity, to refuse it unless the store admits it. */
  reprieve(call: Call): void
  hold(until: number): void
  reset(): void
  /** Admission has done what it can at this gate. */
  review(): void
  /** Resolves when the store has heard of all changes so far and answered, or has failed to. */
  flush(): Promise<void>
  describe(local: Stats, now: number): Stats
}

/** What a `Store` holds. `key` is set for the gates of a `Keyed`. */
export type Connect = (gate: Gate, key: string | undefined) => Remote
