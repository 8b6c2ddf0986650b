import * as Cause from "effect/Cause"
import type { Ending } from "./reply.js"

/** What a pacer remembers of its calls and runs. Runs can overlap, and an older one never overwrites a newer. */
export class History {
  lastArgs: ReadonlyArray<unknown> | undefined = undefined
  lastResult: unknown = undefined
  lastError: unknown = undefined
  lastRunAt: number | undefined = undefined
  readonly totals = { calls: 0, refused: 0, cancelled: 0, started: 0, finished: 0, failed: 0 }
  private newestEnded = 0
  private newestSucceeded = 0

  /** Gives the run's number. */
  begin(wallTime: number): number {
    this.lastRunAt = wallTime
    return ++this.totals.started
  }

  /** `ending` is undefined for a run that was stopped. Gives the error of one that failed. */
  end(number: number, ending: Ending | undefined): { readonly error: unknown } | undefined {
    this.totals.finished++
    if (ending === undefined) return undefined
    const failure = ending._tag === "Failure" ? { error: Cause.squash(ending.cause) } : undefined
    if (failure) this.totals.failed++
    if (number > this.newestEnded) {
      this.newestEnded = number
      this.lastError = failure?.error
    }
    if (ending._tag === "Success" && number > this.newestSucceeded) {
      this.newestSucceeded = number
      this.lastResult = ending.value
    }
    return failure
  }
}
