import type { CallSpec, Trace } from "../options/call.js"

/** One item's way through a limiter, as the pipeline or work queue that owns it hears of it. Nothing here throws. */
export interface Job {
  /** An attempt was admitted. False: the item is no longer wanted, and its work must not run. */
  begin(): boolean
  /** The attempt's work is under way, so that other items may follow it. */
  begun(): void
  /** The final outcome, told before the slot is freed. Only the first counts. */
  end(ok: boolean, result: unknown): void
}

/** For the calls of a producer that slows down by itself: a limiter's bounds on waiting would only lose its items. */
export const patient = (spec: CallSpec, trace: Trace | undefined): CallSpec => ({
  ...spec,
  ...trace && { trace },
  maxWait: spec.maxWait ?? Infinity,
  patient: true
})
