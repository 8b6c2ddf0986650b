/** Like `execute`, for callers that must hear how a task ended before its slot passes to the next one. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import { type Abortable, unwatch, watch } from "../internal/abort.js"
import { pin } from "../internal/control.js"
import { retrySchedule, type RetrySettings } from "../internal/retry.js"
import { GuardedCall, noGuards, type Owner, type Task } from "./call.js"
import type { Plan } from "./run.js"

/** Hears the caller's answer, once, and possibly before `launch` returns. Must not throw. */
export type Report = (ok: boolean, result: unknown) => void

/** `final`: the task must not run again, since it succeeded and only its `settle` function failed. */
type AttemptReport = (ok: boolean, result: unknown, final: boolean) => void

class ReportingCall extends GuardedCall {
  report: AttemptReport = constVoid
  private succeeded = false

  protected override settled(ok: boolean, result: unknown): void {
    this.succeeded = ok
    super.settled(ok, result)
  }

  protected override answer(ok: boolean, result: unknown): void {
    const { report } = this
    this.report = constVoid
    super.answer(ok, result)
    report(ok, result, this.succeeded)
  }
}

const attempt = (owner: Owner, { guards = noGuards, spec }: Plan, task: Task, report: AttemptReport): Abortable => {
  const call = new ReportingCall(owner, spec, task, constVoid, guards)
  call.report = report
  call.enter()
  return call
}

/** Effect's own retry around plain attempts. An attempt answers for itself; only a back-off needs cutting short. */
const withRetries = (owner: Owner, plan: Plan, task: Task, report: Report, retry: RetrySettings): Abortable => {
  const handle = owner.effect
  const signal = plan.guards?.signal
  let current: Abortable | undefined
  let backingOff = false
  let stopped: [reason: unknown] | undefined
  const cutShort = (reason: unknown): void => {
    if (!backingOff) return
    stopped = [reason]
    fiber.interruptUnsafe()
  }
  const target = { abort: cutShort }
  let closed = false
  const unpin = pin(handle, (error) => {
    closed ||= error.reason._tag === "Closed"
    cutShort(error)
  })
  if (signal) watch(signal, target)
  const once = Effect.callback<unknown, unknown>((resume) => {
    backingOff = false
    current = attempt(owner, plan, task, (ok, result, succeeded) => {
      backingOff = !ok
      const final = succeeded || stopped || signal?.aborted || closed
      // A defect is never retried.
      resume(ok ? Effect.succeed(result) : final ? Effect.die(result) : Effect.fail(result))
    })
    if (stopped) current.abort(stopped[0])
  })
  const fiber = handle.host.fork(Effect.retry(once, retrySchedule(retry)))
  fiber.addObserver((exit) => {
    if (signal) unwatch(signal, target)
    if (exit._tag === "Success") report(true, exit.value)
    else report(false, stopped ? stopped[0] : Cause.squash(exit.cause))
    unpin()
  })
  return {
    abort(reason) {
      stopped = [reason]
      if (backingOff) cutShort(reason)
      else current?.abort(reason)
    }
  }
}

/** Runs a task as planned. Aborting the result is like firing the call's signal. Never throws. */
export const launch = (owner: Owner, plan: Plan, task: Task, report: Report): Abortable =>
  plan.retry ? withRetries(owner, plan, task, report, plan.retry) : attempt(owner, plan, task, report)
