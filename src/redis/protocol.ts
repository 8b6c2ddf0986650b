import type * as Engine from "../internal/engine/store/index.js"

export type { Booked, RateReport, Reply } from "../internal/engine/store/index.js"

/** What the script is sent: the engine's report, and who it is from. */
export interface Report extends Engine.Report {
  readonly id: string
  /** Redis ignores a report that is not newer than the last. */
  readonly seq: number
  readonly channel: string
  readonly lease: number
  /** How long others keep room for this process once its turn has come. */
  readonly grace: number
}
