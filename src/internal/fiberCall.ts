/** The Effect API's way into the engine. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import { LimiterError } from "../LimiterError.js"
import { flush, flushLater } from "./engine/admission.js"
import { aboutToBegin } from "./engine/begun.js"
import { Call, NEW, RUNNING, WAITING } from "./engine/call.js"
import type { Gate } from "./engine/gate.js"
import { release, settle } from "./engine/release.js"
import { admitAtOnce, submit } from "./engine/submit.js"
import { waitingAt } from "./engine/waiting.js"
import { type Handle, Single } from "./handle.js"
import type { CallSpec } from "./options/call.js"

/** Runs engine code, and moves a thrown `LimiterError` into the error channel. */
export const refusable = <A>(run: () => A): Effect.Effect<A, LimiterError> =>
  Effect.suspend(() => {
    try {
      return Effect.succeed(run())
    } catch (error) {
      return error instanceof LimiterError ? Effect.fail(error) : Effect.die(error)
    }
  })

/** Operations a fiber needs between its admission and its task's first step, with room to spare. */
const STEPS_TO_START = 32

/** A fiber that yields between admission and its task would start later than it was counted. */
const mayYieldSoon = (fiber: Fiber.Fiber<unknown, unknown>): boolean =>
  fiber.currentOpCount + STEPS_TO_START >= fiber.cache.maxOpsBeforeYield && !fiber.cache.preventYield

const isLeased = (gate: Gate): boolean => gate.remote !== undefined && gate.cap < Infinity

/** A call whose task is the rest of a fiber. */
export class FiberCall extends Call {
  /** Undefined until the call has an answer or a fiber waits for one. */
  private link: Effect.Effect<void, LimiterError> | ((answer: Effect.Effect<void, LimiterError>) => void) | undefined =
    undefined

  /** What to do if the call loses its slot in a store. */
  onRevoke: ((error: LimiterError) => void) | undefined = undefined

  start(): void {
    this.answer(Effect.void)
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

  private revocable<A, E, R>(task: Effect.Effect<A, E, R>): Effect.Effect<A, E | LimiterError, R> {
    const revoked = Effect.callback<never, LimiterError>((resume) => {
      this.onRevoke = (error) => resume(Effect.fail(error))
    })
    return Effect.raceFirst(revoked, task)
  }

  private answer(answer: Effect.Effect<void, LimiterError>): void {
    if (typeof this.link === "function") this.link(answer)
    else this.link = answer
  }

  private arrive<A, E, R>(
    handle: Handle,
    task: Effect.Effect<A, E, R>,
    fiber: Fiber.Fiber<unknown, unknown>
  ): Effect.Effect<A, E | LimiterError, R> {
    if (this.state !== NEW) return Effect.interrupt
    if (!(handle instanceof Single && admitAtOnce(this, handle.routes()[0]))) submit(this, handle)
    if (this.state as number === RUNNING) {
      if (this.receipt?.charges !== undefined) aboutToBegin(this, fiber.currentDispatcher)
      return task
    }
    if (this.link !== undefined) return this.link as Effect.Effect<never, LimiterError>
    const admitted = Effect.callback<void, LimiterError>((resume) => {
      if (this.link === undefined) this.link = resume
      else resume(this.link as Effect.Effect<void, LimiterError>)
    })
    const name = waitingAt(this).find((gate) => gate.settings.name !== undefined)?.settings.name
    return Effect.flatMap(
      name === undefined
        ? admitted
        : Effect.useSpan("limiter.wait", { attributes: { limiter: name } }, () => admitted),
      () => this.receipt && this.route!.gates.some(isLeased) ? this.revocable(task) : task
    )
  }
}

/** Runs the effect that `task` makes for a call, under a limiter. */
export const underLimit = <A, E, R>(
  handle: Handle,
  spec: CallSpec,
  task: Effect.Effect<A, E, R> | ((call: FiberCall) => Effect.Effect<A, E, R>)
): Effect.Effect<A, E | LimiterError, R> =>
  Effect.suspend(() => {
    const call = new FiberCall(spec)
    // The finalizer is in place before anything is taken, so no interruption can fall between the two.
    return Effect.onExitPrimitive(
      call.enter(handle, Effect.isEffect(task) ? task : Effect.suspend(() => task(call))),
      (exit) => call.end(exit)
    )
  })
