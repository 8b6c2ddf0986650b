import type { Call, Meter } from "../engine/state.js"
import type { Host } from "../platform/host.js"
import type { Answer, Report } from "./contract.js"

/** One limiter, as a session sees it. */
export interface Sender {
  readonly host: Host
  readonly meter?: Meter | undefined
  /** Its last report failed. */
  readonly failing: boolean
  /** A call that waits for the answer to the report under way. */
  readonly caller: Call | undefined
  /** Chooses the calls to ask about. It may schedule other senders, whose reports then go in the same turn. */
  prepare(now: number): void
  compose(now: number): Report
  /** Exactly one answer follows each `compose`. */
  hear(answer: Answer, now: number): void
  /** Its report is not sent after all, since the store has just failed. */
  skip?(cause: unknown, now: number): void
  /** Whether its lease is due to be renewed. */
  mustRenew?(now: number): boolean
  /** The store did act on a report that had timed out. */
  late(): void
  /** Calls back when the store has heard of the changes so far, or has failed to. */
  whenReported(done: () => void): void
}

let seq = 0

/** The number for a report that is being composed. */
export const nextSeq = (): number => ++seq
