/** The Effect API's way into the engine. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"
import { LimiterError } from "../LimiterError.js"
import { flush, flushLater } from "./engine/admission.js"
import { returnAnonymously, takeAnonymously } from "./engine/anonymous.js"
import { aboutToBegin } from "./engine/begun.js"
import { Call, NEW, RUNNING, WAITING } from "./engine/call.js"
import type { Gate } from "./engine/gate.js"
import { release, settle } from "./engine/release.js"
import { admitAtOnce, submit } from "./engine/submit.js"
import { waitingAt } from "./engine/waiting.js"
import { catching } from "./errors.js"
import { type Handle, Single } from "./handle.js"
import type { CallSpec } from "./options/call.js"

type AnyFiber = Fiber.Fiber<unknown, unknown>
type Next = Effect.Effect<unknown, unknown, unknown>

/** Runs engine code, and moves a thrown `LimiterError` into the error channel. */
export const refusable = <A>(run: () => A): Effect.Effect<A, LimiterError> => catching(LimiterError, run)

/** Operations a fiber needs between its admission and its task's first step, with room to spare. */
const STEPS_TO_START = 32

/** A fiber that yields between admission and its task would start later than it was counted. */
const mayYieldSoon = (fiber: AnyFiber): boolean =>
  fiber.currentOpCount + STEPS_TO_START >= fiber.cache.maxOpsBeforeYield && !fiber.cache.preventYield

/** Whether the fiber is sure to take its next steps at once. Only the default scheduler can be foreseen. */
const runsOn = (fiber: AnyFiber): boolean =>
  fiber.cache.scheduler.shouldYield === Scheduler.MixedScheduler.prototype.shouldYield && !mayYieldSoon(fiber)

const isLeased = (gate: Gate): boolean => gate.remote !== undefined && gate.cap < Infinity

/** A call whose task is the rest of a fiber. */
export class FiberCall extends Call {
  /** What to do if the call loses its slot in a store. */
  onRevoke: ((error: LimiterError) => void) | undefined = undefined
  /** What the fiber goes on with when the call starts. */
  private task: Next = Effect.void
  /** The answer if it came first, or the way to resume the fiber if that began to wait first. */
  private link: Next | ((answer: Next) => void) | undefined = undefined

  start(): void {
    this.answer(this.task)
  }

  refuse(error: LimiterError): void {
    this.answer(Effect.fail(error))
  }

  override revoke(error: LimiterError): void {
    this.onRevoke?.(error)
  }

  /** Waits for admission, then runs `task`. The caller must already have arranged for `end`. */
  enter<A, E, R>(handle: Handle, task: Effect.Effect<A, E, R>): Effect.Effect<A, E | LimiterError, R> {
    return Effect.withFiber((fiber) =>
      mayYieldSoon(fiber) && handle.limits().some((gate) => gate.rules.length > 0)
        ? Effect.flatMap(Effect.yieldNow, () => this.arrive(handle, task, fiber))
        : this.arrive(handle, task, fiber)
    )
  }

  /** Like `enter` in fewer steps, for a limiter without a span or a lease to put around the wait and the task. */
  enterPlainly<A, E, R>(
    handle: Handle,
    task: Effect.Effect<A, E, R>,
    fiber: AnyFiber
  ): Effect.Effect<A, E | LimiterError, R> {
    this.task = task
    return Effect.callback((resume) => {
      this.link = resume as (answer: Next) => void
      submit(this, handle)
      if (this.state === RUNNING) aboutToBegin(this, fiber)
    })
  }

  /** Frees whatever the call holds. */
  end(exit: Exit.Exit<unknown, unknown>): undefined {
    if (exit._tag === "Success") {
      release(this, true, exit.value)
      flush()
    } else {
      if (Cause.hasInterruptsOnly(exit.cause)) release(this)
      else release(this, false, Cause.squash(exit.cause))
      flushLater()
    }
  }

  /** Like `end`, for a scope that may close while another fiber still waits for this call. */
  abandon(exit: Exit.Exit<unknown, unknown>): void {
    const unanswered = this.state === NEW || this.state === WAITING
    this.end(exit)
    if (unanswered) this.answer(Effect.interrupt)
  }

  /** Replaces the estimate with the real cost. */
  settle(actual: unknown): Effect.Effect<void, LimiterError> {
    return refusable(() => {
      settle(this, actual)
      flush()
    })
  }

  /** Runs `task`, then settles at the cost that `costOf` makes of its result. `undefined` keeps the estimate. */
  settling<A, E, R>(
    task: Effect.Effect<A, E, R>,
    costOf: (result: A) => unknown
  ): Effect.Effect<A, E | LimiterError, R> {
    return Effect.tap(task, (result) => {
      const actual = costOf(result)
      return actual === undefined ? Effect.void : this.settle(actual)
    })
  }

  private revocable<A, E, R>(task: Effect.Effect<A, E, R>): Effect.Effect<A, E | LimiterError, R> {
    const revoked = Effect.callback<never, LimiterError>((resume) => {
      this.onRevoke = (error) => resume(Effect.fail(error))
    })
    return Effect.raceFirst(revoked, task)
  }

  private answer(answer: Next): void {
    const { link } = this
    this.link = answer
    if (typeof link === "function") link(answer)
  }

  private arrive<A, E, R>(
    handle: Handle,
    task: Effect.Effect<A, E, R>,
    fiber: AnyFiber
  ): Effect.Effect<A, E | LimiterError, R> {
    if (this.state !== NEW) return Effect.interrupt
    submit(this, handle)
    if (this.state as number === RUNNING) {
      aboutToBegin(this, fiber)
      return task
    }
    const admitted = Effect.callback<unknown, unknown, unknown>((resume) => {
      if (this.link === undefined) this.link = resume
      else resume(this.link as Next)
    }) as Effect.Effect<void, LimiterError>
    const name = this.run && waitingAt(this).find((gate) => gate.settings.name !== undefined)?.settings.name
    return Effect.flatMap(
      name ? Effect.useSpan("limiter.wait", { attributes: { limiter: name } }, () => admitted) : admitted,
      () => this.route!.gates.some(isLeased) ? this.revocable(task) : task
    )
  }
}

const endAnonymous = (gate: Gate, spec: CallSpec, exit: Exit.Exit<unknown, unknown>): undefined => {
  if (exit._tag === "Success" && returnAnonymously(gate, spec.permits)) return
  const call = new FiberCall(spec)
  call.state = RUNNING
  call.route = gate.routes[0]
  call.end(exit)
}

/** Runs an effect under a limiter. */
export const underLimit = <A, E, R>(
  handle: Handle,
  spec: CallSpec,
  task: Effect.Effect<A, E, R>
): Effect.Effect<A, E | LimiterError, R> => {
  const lone = handle instanceof Single ? handle.gate() : undefined
  let anonymous: Effect.Effect<A, E, R> | undefined
  return Effect.withFiber((fiber) => {
    // No interruption may fall between taking a permit and installing the finalizer. So the permit is taken first
    // only when the fiber cannot yield, and by a step that runs nobody's code.
    const gate = runsOn(fiber) ? lone : undefined
    if (gate !== undefined && takeAnonymously(gate, spec.permits)) {
      return anonymous ??= Effect.onExitPrimitive(task, (exit) => endAnonymous(gate, spec, exit))
    }
    const call = new FiberCall(spec)
    let body: Effect.Effect<A, E | LimiterError, R> = task
    if (gate !== undefined && admitAtOnce(call, gate.routes[0])) aboutToBegin(call, fiber)
    else if (gate !== undefined && gate.settings.name === undefined) body = call.enterPlainly(handle, task, fiber)
    else body = call.enter(handle, task)
    return Effect.onExitPrimitive(body, (exit) => call.end(exit))
  })
}

/** Like `underLimit`, for a task that needs its call, as to settle it. */
export const withCall = <A, E, R>(
  handle: Handle,
  spec: CallSpec,
  task: (call: FiberCall) => Effect.Effect<A, E, R>
): Effect.Effect<A, E | LimiterError, R> =>
  Effect.suspend(() => {
    const call = new FiberCall(spec)
    return Effect.onExitPrimitive(call.enter(handle, Effect.suspend(() => task(call))), (exit) => call.end(exit))
  })
