/** What a limiter had spent at one instant. It is plain JSON: store it whole, and give it back as `restore`. */
export interface Snapshot {
  /** Of the format. */
  readonly version: number
  readonly of: "limiter" | "keyed"
  /** Milliseconds since the epoch. */
  readonly takenAt: number
  /** Each list of rates that was in force. */
  readonly rates: ReadonlyArray<ReadonlyArray<object>>
  /** The limiter, or each key that held state. */
  readonly limits: ReadonlyArray<{
    readonly key: string
    /** An index into `rates`. */
    readonly rates: number
    /** Milliseconds left of a hold. */
    readonly heldFor: number
    /** Per rate, its charges as pairs: milliseconds before `takenAt`, then cost. */
    readonly spent: ReadonlyArray<ReadonlyArray<number>>
  }>
  /** Of all the rest. It shows damage; it does not stop someone who means to cheat. */
  readonly checksum: number
}
