import type { NumberInput } from "../model/options.js"

/** An item with its place in the input. */
export interface Placed<T> {
  readonly item: T
  readonly index: number
}

/** An item whose work succeeded. */
export interface Done<T, A> extends Placed<T> {
  readonly _tag: "Done"
  readonly value: A
}

/** An item whose work failed, or that the limiter refused. */
export interface Failed<T, E = unknown> extends Placed<T> {
  readonly _tag: "Failed"
  readonly error: E
}

/** An item that never started, because the pipeline stopped early. */
export interface Skipped<T> extends Placed<T> {
  readonly _tag: "Skipped"
}

/** What became of one item. */
export type Settled<T, A, E = unknown> = Done<T, A> | Failed<T, E> | Skipped<T>

/** An item that has just started or ended, and the pipeline's counts with it. */
export type Progress<T, A, E = unknown> =
  & (Done<T, A> | Failed<T, E> | Placed<T> & { readonly _tag: "Started" })
  & {
    readonly started: number
    /** Items that have ended, well or not. */
    readonly finished: number
    readonly failed: number
    /** Known when the input is an array. */
    readonly total: number | undefined
    /** Milliseconds to the end, by the rates and the pace so far. It needs `total`, and is worked out when read. */
    readonly timeLeft: number | undefined
  }

/** What a failed item does: end the pipeline, join a list of errors, or take its place among the results. */
export type Errors = "fail" | "collect" | "settled"

/** What a whole pipeline gives. */
export type Collected<T, A, E, Mode extends Errors, Discard extends boolean> = Mode extends "collect"
  ? { readonly results: Array<A>; readonly errors: Array<Failed<T, E>> }
  : Discard extends true ? void
  : Mode extends "settled" ? Array<Settled<T, A, E>>
  : Array<A>

/** The options that every pipeline has. */
export interface FlowOptions<T, A, E, Mode extends Errors> {
  /** Default `"fail"`: the first failure ends the pipeline, and nothing starts after it. */
  readonly errors?: Mode | undefined
  /** Asked as each item ends. True starts nothing more and lets running items finish; a throw ends the pipeline. */
  readonly until?: ((last: Exclude<Progress<T, A, E>, { readonly _tag: "Started" }>) => boolean) | undefined
  /** The most items that wait in limiters at once. Default 1, or 256 when the limiter depends on the item. */
  readonly lookAhead?: NumberInput | undefined
  /**
   * The most items pulled and not yet delivered. Default 1024 or twice the limiter's cap, whichever is more; no bound
   * for an array whose results come all at once.
   */
  readonly buffer?: NumberInput | undefined
}

/** For pipelines that give all results at once. */
export interface DiscardOption<Discard extends boolean> {
  /** Keep no results. Collected errors are still kept. */
  readonly discard?: Discard | undefined
}

/** For pipelines that give results one by one. */
export interface OrderedOption {
  /** Default true: in input order. False: as they finish. */
  readonly ordered?: boolean | undefined
}
