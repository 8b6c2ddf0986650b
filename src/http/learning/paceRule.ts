import { NO_TICKET, type Rule } from "../../internal/gateway.js"
import { Learner } from "./learner.js"

/** Spaces a limiter's starts as its learner says. */
export class PaceRule implements Rule {
  /** No cost names it, so every call counts as 1. */
  readonly unit: string = "~calls"
  readonly maxCost: number = Infinity
  readonly learner: Learner = new Learner()

  readyAt(now: number): number {
    return this.learner.dueAt(now)
  }

  /** Any reply may shorten the gap. */
  earliest(now: number): number {
    return now
  }

  charge(now: number): number {
    this.learner.noteStart(now)
    return NO_TICKET
  }

  settle(): void {}

  freshAt(now: number): number {
    return this.learner.endsAt(now)
  }

  learntRate(now: number): number {
    return 1000 / this.learner.gap(now)
  }
}
