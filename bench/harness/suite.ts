/** What one process measured, by name. */
export type Figures = Readonly<Record<string, number>>

/** What a subject is told. */
export interface Setup {
  /** A smoke test: small sizes, whose figures mean nothing. */
  readonly quick: boolean
  /** Whatever the suite's `prepare` gave, such as a port. */
  readonly shared: number | undefined
}

/** One thing to measure, in a process of its own. It imports its library itself, and throws when a check fails. */
export type Subject = (setup: Setup) => Promise<Figures>

/** A subject's figures over all rounds. Both give NaN for a subject that failed. */
export interface Results {
  median(subject: string, figure: string): number
  all(subject: string, figure: string): ReadonlyArray<number>
}

/** A line of the report. */
export interface Row {
  readonly subject: string
  readonly result: string
  readonly ratio?: string
  readonly target?: { readonly text: string; readonly met: boolean }
}

export interface Suite {
  readonly title: string
  /** How it is measured, in a sentence or two. */
  readonly method: string
  /** Processes per subject. */
  readonly rounds: number
  readonly subjects: Readonly<Record<string, Subject>>
  /** Runs in the parent, before the first subject. */
  prepare?(): Promise<{ readonly shared: number; stop(): unknown }>
  rows(results: Results): ReadonlyArray<Row>
}
