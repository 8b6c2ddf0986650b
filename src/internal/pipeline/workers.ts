/** Running the items of an Effect pipeline or work queue, each in a fiber of its own. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { Abortable } from "../abort.js"
import { FiberCall } from "../fiberCall.js"
import type { Handle } from "../handle.js"
import type { Host } from "../host.js"
import type { Cost } from "../model/call.js"
import type { CallOptions, RetryOptions } from "../model/options.js"
import { callKeys, type CallSpec, forCall, readCall } from "../options/call.js"
import * as S from "../options/schema.js"
import { decodeRetry, retrySchedule, type RetrySettings } from "../retry.js"
import type { Job } from "./job.js"

/** The options of one item's call. For a timeout, put `Effect.timeout` in the work. */
export interface JobOptions<A> extends CallOptions {
  /** Attempts after the first, or retry options. Each attempt is charged, and back-off holds no slot. */
  readonly retry?: number | RetryOptions | undefined
  /** Turns the result into the real cost. `undefined` keeps the estimate. */
  readonly settle?: ((result: A) => Cost | undefined) | undefined
}

/** Checked `JobOptions`. */
export interface JobPlan {
  readonly spec: CallSpec
  readonly retry: RetrySettings | undefined
  readonly settle: JobOptions<unknown>["settle"]
}

/** The keys of `JobOptions`. */
export const jobKeys: ReadonlyArray<string> = [...callKeys, "retry", "settle"]

/** Checks an item's options, of which `keys` may be present. Throws `InvalidCall`. */
export const readJob = (options: JobOptions<never>, keys: ReadonlyArray<string>): JobPlan => ({
  spec: readCall(options, keys),
  retry: forCall(decodeRetry, options.retry, "retry"),
  settle: forCall(S.callback<JobPlan["settle"]>(), options.settle, "settle")
})

class JobCall extends FiberCall {
  /** The engine is resuming the fiber, and regains control when the work first waits. */
  resuming = false
  private readonly job: Job

  constructor(spec: CallSpec, job: Job) {
    super(spec)
    this.job = job
  }

  override start(): void {
    this.resuming = true
    super.start()
    this.resuming = false
    this.job.begun()
  }
}

/** Fibers that their owner waits for before it ends. They have the context of `host`. */
export class Workers {
  readonly host: Host
  private readonly fibers = new Set<Fiber.Fiber<unknown, unknown>>()

  /** Waits until no fiber is left. */
  readonly settled: Effect.Effect<void> = Effect.suspend(() =>
    this.fibers.size === 0 ? Effect.void : Effect.flatMap(Fiber.awaitAll([...this.fibers]), () => this.settled)
  )

  constructor(host: Host) {
    this.host = host
  }

  fork<A, E>(effect: Effect.Effect<A, E>): Fiber.Fiber<A, E> {
    // Listed from inside, since its first steps may already end the owner.
    return this.host.fork(Effect.withFiber((fiber) => {
      this.fibers.add(fiber)
      fiber.addObserver(() => this.fibers.delete(fiber))
      return effect
    }))
  }

  /** Runs what a user's callback returned, if it is an effect. Its failure is logged, and harms no item. */
  observe(result: unknown): unknown {
    if (!Effect.isEffect(result)) return result
    const log = (cause: Cause.Cause<unknown>) => Effect.logError("effect-limits: a callback failed", cause)
    return this.fork(Effect.catchCause(result as Effect.Effect<unknown, unknown>, log))
  }

  /** Runs an item's work under a limiter. The job hears of a failure as a `Cause`. */
  run(
    handle: Handle,
    { retry, settle, spec }: JobPlan,
    work: () => Effect.Effect<unknown, unknown>,
    job: Job
  ): Abortable {
    let forked = false
    let reported = false
    const report = (exit: Exit.Exit<unknown, unknown>): void => {
      if (reported) return
      reported = true
      if (exit._tag === "Success") job.end(true, exit.value)
      else job.end(false, exit.cause)
    }
    const attempt = Effect.suspend(() => {
      const call = new JobCall(spec, job)
      const task = Effect.suspend(() => {
        if (!job.begin()) return Effect.interrupt
        // Admitted on arrival after a yield or a back-off, so that nobody up the stack will follow up.
        if (forked && !call.resuming) this.host.defer(job.begun)
        return settle === undefined ? work() : call.settling(work(), settle)
      })
      return Effect.onExitPrimitive(call.enter(handle, task), (exit) => {
        // A failure that may be retried passes its slot on only in the next turn, by when the schedule has decided.
        if (retry === undefined || exit._tag === "Success") report(exit)
        return call.end(exit)
      })
    })
    const fiber = this.fork(retry ? Effect.retry(attempt, retrySchedule(retry)) : attempt)
    fiber.addObserver(report)
    forked = true
    return { abort: () => fiber.interruptUnsafe() }
  }
}

/** The typed error of a cause that holds nothing but typed errors. */
export const plainFailure = (cause: Cause.Cause<unknown>): Cause.Fail<unknown> | undefined =>
  cause.reasons.every(Cause.isFailReason) ? cause.reasons[0] : undefined
