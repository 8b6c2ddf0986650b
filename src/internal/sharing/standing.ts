import type { Gate, Waiter } from "../engine/state.js"
import type { CallSpec } from "../options/call.js"
import { isDue } from "../platform/instant.js"
import { sameNeed } from "./asks.js"
import { canWait } from "./grants.js"
import type { Mirror } from "./mirror.js"
import { goesOnWaiting } from "./reprieves.js"

/** Whether a waiter that the store turns down takes a place in its line. */
export const joinsLine = (gate: Gate, waiter: Waiter): boolean => gate.settings.queue.capacity > 0 && canWait(waiter)

/** What the store turned down, when to ask again, and the earliest that such a call can start. */
export interface Refusal {
  readonly spec: CallSpec
  readonly askAt: number
  readonly earliest: number
  /** Whether the next call is such a one, and goes on waiting. If not, those behind it have yet to get their own answers. */
  stays: boolean
}

/**
 * Where a gate stands with its store, as of the last answer.
 *
 * - `"clear"`: nothing was turned down when it last asked.
 * - `"turned down"`: something was, and the store keeps no place for it.
 * - `"in line"`: the store keeps its place among the waiting processes, and sends a notice if its turn comes early.
 */
export class Standing {
  state: "clear" | "turned down" | "in line" = "clear"
  /** While it holds, calls like the one that it is about need not be asked about. */
  refusal: Refusal | undefined = undefined
  /** The earliest time that notices have named since the latest report left. */
  noticedFor = Infinity

  /** When to ask about a call, which is at once without a refusal. */
  askAt(now: number): number {
    return this.refusal ? Math.min(this.refusal.askAt, this.noticedFor) : now
  }

  /** Each report gives up the place in line, and its answer replaces the refusal. */
  reported(): void {
    this.refusal = undefined
    if (this.state === "in line") this.state = "turned down"
  }

  /** Forgets a refusal whose time is over, or that says nothing of the call that is next. */
  review(gate: Gate, next: Waiter | undefined, mirrors: ReadonlyArray<Mirror>, now: number): void {
    const { refusal } = this
    if (refusal === undefined) return
    const spec = next?.call.spec
    const holds = spec?.priority === refusal.spec.priority && sameNeed(refusal.spec, spec, mirrors)
    // A guest is asked about with no place in line, so no notice would come for it.
    if (!holds || (this.state !== "in line" && joinsLine(gate, next!)) || isDue(this.askAt(now), now)) {
      this.refusal = undefined
    } else refusal.stays = goesOnWaiting(next!, refusal.earliest, now)
  }
}
