import type { Clock } from "effect/Clock"
import type { Cost, Running, Waiting } from "../internal/model/call.js"
import type { Limiter as EffectLimiter } from "../internal/model/limiter.js"
import type { Event, Stats } from "../internal/model/observation.js"
import type {
  CallOptions,
  CloseOptions,
  DurationInput,
  Options,
  RetryOptions,
  UpdateOptions
} from "../internal/model/options.js"
import type { Snapshot } from "../internal/model/snapshot.js"
import type { Collected, DiscardOption, Errors, FlowOptions, Progress } from "../internal/pipeline/model.js"

/** Lets Promise code run on another clock than the real one. */
export interface ClockOption {
  /** An Effect `Clock`, such as a `TestClock`. */
  readonly clock?: Clock | undefined
}

/** The options of `createLimiter`. */
export interface LimiterOptions extends Options, ClockOption {}

/** What a task is given. Its members may be destructured. */
export interface TaskContext {
  /** Fires when the caller aborts, the timeout passes, or a shared slot is lost. */
  readonly signal: AbortSignal
  /** Milliseconds spent in the queue. */
  readonly waited: number
  /** Under `any`, the member that admitted the call. Otherwise the limiter itself. */
  readonly limiter: Limiter
  /** Replaces the estimate with the real cost. A refund wakes waiters, and an overrun makes later calls wait. */
  readonly settle: (actual: Cost) => void
}

/** The right to run, held until it is released. Works with `using`. */
export interface Permit extends TaskContext, Disposable {
  /** Safe to repeat. */
  readonly release: () => void
}

/** The options of `acquire`. */
export interface AcquireOptions extends CallOptions {
  /** Rejects the call with the signal's reason, whether it waits or runs. */
  readonly signal?: AbortSignal | undefined
}

/** The options of one call whose task gives an `A`. */
export interface RunOptions<A = unknown> extends AcquireOptions {
  /** The longest run of each attempt, after which the call rejects with an error named `TimeoutError`. */
  readonly timeout?: DurationInput | undefined
  /** Attempts after the first, or retry options. Each attempt is charged, and back-off holds no slot. */
  readonly retry?: number | RetryOptions | undefined
  /** Turns the result into the real cost. `null` or `undefined` keeps the estimate. */
  readonly settle?: ((result: A) => Cost | null | undefined) | undefined
  /** Free the slot at a timeout or abort, though the task may still be running. Default: when the task settles. */
  readonly releaseOnAbort?: boolean | undefined
}

/** What is done to each item. */
export type Work<T, A> = (item: T, index: number, context: TaskContext) => A

/** The options of `run` apply to each item, except `signal`, which ends the whole pipeline. */
export interface EachOptions<T, A, Mode extends Errors> extends RunOptions<A>, FlowOptions<T, A, unknown, Mode> {
  /** Options that replace the common ones for an item, such as its cost. */
  readonly perItem?: ((item: T, index: number) => RunOptions<A> | undefined) | undefined
  /** Called as each item starts and ends. One that throws harms no item. */
  readonly onProgress?: ((progress: Progress<T, A>) => unknown) | undefined
}

/** The options of `map`. */
export interface MapOptions<T, A, Mode extends Errors = "fail", Discard extends boolean = false>
  extends EachOptions<T, A, Mode>, DiscardOption<Discard>
{}

/** The `map` method of a limiter. */
export interface Mapping {
  /**
   * Works through items, pulling each when the one before has started, and gives the results in input order.
   *
   * @example
   * const users = await limiter.map(ids, (id) => getUser(id))
   * const { results, errors } = await limiter.map(ids, (id) => getUser(id), { errors: "collect", timeout: 5000 })
   */
  map<T, A, Mode extends Errors = "fail", Discard extends boolean = false>(
    items: Iterable<T> | AsyncIterable<T>,
    work: Work<T, A>,
    options?: MapOptions<NoInfer<T>, NoInfer<Awaited<A>>, Mode, Discard>
  ): Promise<Collected<T, Awaited<A>, unknown, NoInfer<Mode>, NoInfer<Discard>>>
}

/** A limiter for Promise code. Its methods need their `this`; `wrap` gives a free-standing function. */
export interface Limiter extends Mapping, AsyncDisposable {
  /** The same limiter for the Effect API. Both spend one budget. */
  readonly effect: EffectLimiter
  /** Runs a task when its turn comes: within this call, if there is room. */
  run<A>(task: (context: TaskContext) => A, options?: RunOptions<NoInfer<Awaited<A>>>): Promise<Awaited<A>>
  /** A limited version of a function that keeps its arguments and `this`. Options may depend on the arguments. */
  wrap<This, Args extends Array<unknown>, A>(
    fn: (this: This, ...args: Args) => A,
    options?: RunOptions<NoInfer<Awaited<A>>> | NoInfer<(...args: Args) => RunOptions<Awaited<A>>>
  ): (this: This, ...args: Args) => Promise<Awaited<A>>
  /** Waits for a turn, for work that does not fit in one function. */
  acquire(options?: AcquireOptions): Promise<Permit>
  /** Counts, each rate's remainder and next opening, and totals. Spends nothing. */
  stats(): Stats
  /** The same, after asking the store and telling it of every change so far. */
  stats(options: { readonly fresh: true }): Promise<Stats>
  /** The waiting calls, next first. */
  waiting(): ReadonlyArray<Waiting>
  /** The running calls, oldest first, with their age and origin. Throws `InvalidOptions` without `debug: true`. */
  running(): ReadonlyArray<Running>
  /** Milliseconds until the last of that many further calls could start, going by the rates, a hold and the queue. */
  estimate(calls: number, options?: CallOptions): number
  /** What has been spent, as JSON for the option `restore`. Throws `InvalidOptions` for `all`, `any` and a store. */
  snapshot(): Snapshot
  /** Changes the given options, also for waiting calls, and keeps what was spent. Throws `InvalidOptions`. */
  update(options: UpdateOptions): void
  /** Starts nothing until `resume`. */
  pause(): void
  resume(): void
  /** Starts nothing for a while, as after a 429. A longer hold already in place stays. */
  holdFor(duration: DurationInput): void
  /** Forgets what the rates have spent, any hold, and what was learnt. */
  reset(): void
  /** Rejects waiting calls with `Cleared`: all, the one with an id, or those that pass a test. Gives their number. */
  clear(which?: number | ((call: Waiting) => boolean)): number
  /** Gives another priority to the waiting call with an id, or to those that pass a test. Gives their number. */
  setPriority(which: number | ((call: Waiting) => boolean), priority: number): number
  /** Reports each event just after it happens. A listener that throws harms no call. Gives the function that stops it. */
  subscribe(listener: (event: Event) => void): () => void
  /** Resolves when nothing runs, waits or is about to be retried. */
  idle(): Promise<void>
  /** Rejects later calls with `Closed`, and waiting ones too once `drain` is over. Resolves when the running ones have finished. */
  close(options: CloseOptions | undefined): Promise<void>
  /** Rejects waiting and later calls with `Closed`, and resolves when the running ones have finished. */
  close(): Promise<void>
}
