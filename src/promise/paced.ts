/** The Promise face of a pacer. */
import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import { constVoid } from "effect/Function"
import * as Predicate from "effect/Predicate"
import { invalidOptions } from "../internal/options/errors.js"
import { isOptions } from "../internal/options/fields.js"
import type { Pacer, PacerClass } from "../internal/pacing/pacer.js"
import type { Reply } from "../internal/pacing/reply.js"
import type { Input, Run, Runner } from "../internal/pacing/run.js"
import { hostFor } from "../internal/platform/clockHost.js"
import { clockField } from "./clock.js"

/** The controls of a paced function whose runs give a `Result`. They may be destructured, except for `signal`. */
export interface PacingControls<Result, Options, State> extends AsyncDisposable {
  /** The signal of the run that began last, which `abort` fires. Read it before the function's first `await`. */
  readonly signal: AbortSignal
  /** Rejects the waiting calls with `Cleared`. */
  readonly cancel: () => void
  /** Like `cancel`, and fires the signals of the runs in progress, whose callers are rejected with an `AbortError`. */
  readonly abort: () => void
  /** Runs the waiting calls now, and waits for that run and all earlier ones. Gives its result; `undefined` when none waits. */
  readonly flush: () => Promise<Result | undefined>
  /** Like `cancel`, and forgets earlier runs and the totals. */
  readonly reset: () => void
  /** Changes the given options, also for waiting calls. Throws `InvalidOptions`. */
  readonly update: (options: Partial<Options>) => void
  /** A snapshot, which is the same object until something changes. */
  readonly getState: () => State
  /** Calls the listener after each change. Gives the function that stops it. */
  readonly subscribe: (listener: () => void) => () => void
  /** Rejects waiting and later calls with `Closed`, and resolves when the runs in progress have ended. */
  readonly close: () => Promise<void>
}

interface Invocation extends Input {
  readonly self?: unknown
}

/** Nobody has to catch a dropped call, nor a failure that `isReported` elsewhere. Any other must not vanish. */
const promiseOf = (reply: Reply, isReported: () => boolean): Promise<unknown> => {
  if (reply.promise) return reply.promise
  let resolve!: (value: unknown) => void, reject!: (error: unknown) => void
  const promise = reply.promise = new Promise((...settlers) => [resolve, reject] = settlers)
  reply.listen((ending) => {
    if (ending._tag === "Success") return resolve(ending.value)
    if (reply.dropped || isReported()) promise.catch(constVoid)
    reject(Cause.squash(ending.cause))
  })
  return promise
}

const calling = (fn: (...args: never) => unknown, onRun: (run: Run) => void): Runner => (input, run, done) => {
  const { args, self }: Invocation = input
  let result: unknown
  onRun(run)
  try {
    result = Reflect.apply(fn, self, args)
  } catch (error) {
    return done(Exit.fail(error))
  }
  if (!Predicate.isPromiseLike(result)) return done(Exit.succeed(result))
  Promise.resolve(result).then((value) => done(Exit.succeed(value)), (error) => done(Exit.fail(error)))
}

const construct = (Kind: PacerClass, runner: Runner, options: unknown): Pacer => {
  if (!isOptions(options)) return new Kind(hostFor(undefined), runner, options)
  const { clock, ...rest } = options
  return new Kind(hostFor(clock === undefined ? undefined : clockField(clock, "clock")), runner, rest)
}

/** A paced version of `fn`, with its controls. `tryRun` is added for a pacer that decides at once. */
export const createPaced = <Face>(
  Kind: PacerClass,
  fn: (...args: never) => unknown,
  options: unknown,
  decidesAtOnce = false
): Face => {
  if (typeof fn !== "function") throw invalidOptions("fn", fn, "a function")
  let latest: { readonly run: Run; signal?: AbortSignal } | undefined
  const pacer = construct(Kind, calling(fn, (run) => latest = { run }), options)
  const hasOnError = (): boolean => pacer.settings.onError !== undefined
  const close = (): Promise<void> => {
    pacer.close()
    return new Promise((resolve) => pacer.whenIdle(resolve))
  }

  function paced(this: unknown, ...args: Array<unknown>): Promise<unknown> {
    const invocation: Invocation = { args, self: this }
    return promiseOf(pacer.call(invocation), hasOnError)
  }

  const tryRun = (...args: Array<unknown>): boolean => {
    const reply = pacer.call({ args })
    void promiseOf(reply, hasOnError)
    return !reply.refused
  }

  const signal = (): AbortSignal => {
    if (latest?.signal) return latest.signal
    const controller = new AbortController()
    if (latest) latest.signal = controller.signal
    latest?.run.whenStopped((reason) => controller.abort(reason))
    return controller.signal
  }

  const controls: Omit<PacingControls<unknown, unknown, unknown>, "signal"> = {
    cancel: () => pacer.cancel(),
    abort: () => pacer.abort(new DOMException("The run was aborted", "AbortError")),
    flush: () => {
      const { own, whole } = pacer.flush()
      // Merged calls share one promise, whose failure passes to whoever flushes. A batch's callers each hear of theirs.
      const shared = own?.promise
      if (whole !== own) shared?.catch(constVoid)
      return whole ? promiseOf(whole, () => !shared || hasOnError()) : Promise.resolve(undefined)
    },
    reset: () => pacer.reset(),
    update: (changes) => pacer.update(changes),
    getState: () => pacer.getState(),
    subscribe: (listener) => pacer.watchers.add(listener),
    close,
    [Symbol.asyncDispose]: close
  }
  Object.assign(paced, controls, decidesAtOnce && { tryRun, snapshot: () => pacer.spent!() })
  return Object.defineProperty(paced, "signal", { get: signal }) as Face
}
