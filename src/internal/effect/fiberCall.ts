/** How a fiber makes a call. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type { LimiterError } from "../../LimiterError.js"
import { flush, flushLater } from "../engine/admission.js"
import { release, settle, submit } from "../engine/call.js"
import type { Handle } from "../engine/handle.js"
import { Call, type Gate, NEW, RUNNING, type Target, WAITING, waitingAt } from "../engine/state.js"
import { noteAwaited, stackHere } from "../inspect/debug.js"
import type { CallSpec } from "../options/call.js"
import { refusable } from "./catching.js"
import { stepAside, waking } from "./waking.js"

type AnyFiber = Fiber.Fiber<unknown, unknown>
type Answer = Effect.Effect<void, LimiterError>

/** Operations a fiber needs between its admission and its task's first step, with room to spare. */
const STEPS_TO_START = 32

/** Such a fiber would begin its task later than it was counted, so it yields first. No permit depends on this. */
const mayYieldSoon = (fiber: AnyFiber): boolean =>
  fiber.currentOpCount + STEPS_TO_START >= fiber.cache.maxOpsBeforeYield && !fiber.cache.preventYield

const isLeased = (gate: Gate): boolean => gate.remote !== undefined && gate.cap < Infinity

const isNamed = (gate: Gate): boolean => gate.settings.name !== undefined

/** Under `debug`: the calls whose tasks a fiber is in, innermost first. */
const callsOfFiber = /* @__PURE__ */ new WeakMap<AnyFiber, ReadonlyArray<Call>>()

/** A call whose task is the rest of a fiber. */
export class FiberCall extends Call {
  /** What to do if the call loses its slot in a store. */
  onRevoke: ((error: LimiterError) => void) | undefined = undefined
  /** It is a permit, which another fiber may release. */
  outlivesTask = false
  private hasWaited = false
  /** The answer if it came first, or the way to resume the fiber if that began to wait first. */
  private link: Answer | ((answer: Answer) => void) | undefined = undefined

  start(): boolean {
    return this.answer(Effect.void)
  }

  refuse(error: LimiterError): void {
    this.answer(Effect.fail(error))
  }

  override revoke(error: LimiterError): void {
    this.onRevoke?.(error)
  }

  /** Waits for admission, then runs `task`. The caller must already have arranged for `end`. */
  enter<A, E, R>(handle: Target, task: Effect.Effect<A, E, R>): Effect.Effect<A, E | LimiterError, R> {
    return Effect.withFiber((fiber) =>
      mayYieldSoon(fiber)
        ? Effect.flatMap(Effect.yieldNow, () => this.arrive(handle, task, fiber))
        : this.arrive(handle, task, fiber)
    )
  }

  /** Frees whatever the call holds. Its fiber is to run what this gives. */
  end(exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> | undefined {
    if (exit._tag === "Success") {
      release(this, true, exit.value)
      // A fiber that has waited is past being forked.
      if (this.hasWaited) flush()
      else waking(flush)
    } else {
      if (Cause.hasInterruptsOnly(exit.cause)) release(this)
      else release(this, false, Cause.squash(exit.cause))
      waking(flushLater)
    }
    return stepAside()
  }

  /** Like `end`, for a scope that may close while another fiber still waits for this call. */
  abandon(exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> {
    const unanswered = this.state === NEW || this.state === WAITING
    const rest = this.end(exit)
    if (unanswered) this.answer(Effect.interrupt)
    return rest ?? Effect.void
  }

  /** Replaces the estimate with the real cost. */
  settle(actual: unknown): Effect.Effect<void, LimiterError> {
    return refusable(() => {
      settle(this, actual)
      flush()
    })
  }

  /** Runs `task`, then settles at the cost that `costOf` makes of its result. `null` or `undefined` keeps the estimate. */
  settling<A, E, R>(
    task: Effect.Effect<A, E, R>,
    costOf: (result: A) => unknown
  ): Effect.Effect<A, E | LimiterError, R> {
    return Effect.tap(task, (result) => {
      const actual = costOf(result)
      return actual == null ? Effect.void : this.settle(actual)
    })
  }

  /** Gives whether the fiber went on with it. */
  private answer(answer: Answer): boolean {
    const { link } = this
    this.link = answer
    if (typeof link !== "function") return false
    link(answer)
    return true
  }

  private arrive<A, E, R>(
    handle: Target,
    task: Effect.Effect<A, E, R>,
    fiber: AnyFiber
  ): Effect.Effect<A, E | LimiterError, R> {
    if (this.state !== NEW) return Effect.interrupt
    waking(() => handle.debug ? this.submitTraced(handle, fiber) : submit(this, handle))
    this.hasWaited = this.state as number === WAITING
    return this.state as number === RUNNING ? this.leased(task) : Effect.flatMap(this.wait(), () => this.leased(task))
  }

  /** A call that is made in the very fiber of a running one is sure to be waited for by it. */
  private submitTraced(handle: Target, fiber: AnyFiber): void {
    const trace = { origin: this.spec.trace?.origin ?? stackHere(), awaitedBy: undefined }
    const outer = (callsOfFiber.get(fiber) ?? []).filter((call) => call.state === RUNNING)
    this.spec = { ...this.spec, trace }
    if (!this.outlivesTask) callsOfFiber.set(fiber, [this, ...outer])
    submit(this, handle)
    if (outer.length > 0) noteAwaited(trace, outer[0].id)
  }

  private wait(): Answer {
    const answered = Effect.callback<void, LimiterError>((resume) => {
      if (this.link === undefined) this.link = resume
      else resume(this.link as Answer)
    })
    const name = this.state === WAITING && waitingAt(this).find(isNamed)?.settings.name
    return name ? Effect.useSpan("limiter.wait", { attributes: { limiter: name } }, () => answered) : answered
  }

  /** The task, which fails if its slot is in a store and is lost. */
  private leased<A, E, R>(task: Effect.Effect<A, E, R>): Effect.Effect<A, E | LimiterError, R> {
    return this.receipt !== undefined && this.route!.gates.some(isLeased)
      ? Effect.raceFirst(this.revoked(), task)
      : task
  }

  private revoked(): Effect.Effect<never, LimiterError> {
    return Effect.callback((resume) => {
      this.onRevoke = (error) => resume(Effect.fail(error))
    })
  }
}

/**
 * Runs an effect under a limiter. The finalizer is installed before the call arrives, so an interruption has no gap
 * to fall into.
 */
export const underLimit = <A, E, R>(
  handle: Handle,
  spec: CallSpec,
  task: Effect.Effect<A, E, R>,
  costOf: ((result: A) => unknown) | undefined
): Effect.Effect<A, E | LimiterError, R> =>
  Effect.suspend(() => {
    const call = new FiberCall(spec)
    return Effect.onExitPrimitive(
      call.enter(handle, costOf ? call.settling(task, costOf) : task),
      (exit) => call.end(exit)
    )
  })
