import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"

/**
 * Whether the instant `at` has come. The allowance (10 ns, more once a double cannot resolve that) absorbs
 * rounding, so that a timer set for `at` finds it due.
 */
export const isDue = (at: number, now: number): boolean => at - now <= 1e-5 + now * 5e-16

/** Milliseconds from `now` until `at`, free of rounding noise. */
export const timeUntil = (at: number, now: number): number => isDue(at, now) ? 0 : Math.round((at - now) * 1e5) / 1e5

/** What a limiter takes from the place it was made in: a clock, a scheduler and a context for its fibers. */
export class Host {
  readonly context: Context.Context<never>
  readonly clock: Clock.Clock
  private dispatcher: Scheduler.SchedulerDispatcher | undefined = undefined

  constructor(context: Context.Context<never>) {
    this.context = context
    this.clock = Context.get(context, Clock.Clock)
  }

  /** Monotonic milliseconds. */
  now(): number {
    const nanos = this.clock.monotonicTimeNanosUnsafe()
    const rounded = Number(nanos)
    // A test clock set to a real date passes 2^53 ns; dividing first keeps whole milliseconds exact.
    return rounded < 9e15 ? rounded / 1e6 : Number(nanos / 1_000_000n) + Number(nanos % 1_000_000n) / 1e6
  }

  /** Milliseconds since the epoch. It can step, so it never measures a span. */
  wall(): number {
    return this.clock.currentTimeMillisUnsafe()
  }

  /** Starts a fiber at once. The caller must end it. */
  fork<A, E>(effect: Effect.Effect<A, E>): Fiber.Fiber<A, E> {
    return Effect.runForkWith(this.context)(effect)
  }

  /** Runs a task on the scheduler's next turn, which a `TestClock` waits for before it moves on. */
  defer(task: () => void): void {
    this.dispatcher ??= Context.get(this.context, Scheduler.Scheduler).makeDispatcher()
    this.dispatcher.scheduleTask(task, 0)
  }

  /** Runs a user's callback whose failure must harm no call, and logs the failure. */
  shield(callback: () => unknown): void {
    const report = (error: unknown): void => void this.fork(Effect.logError("effect-limits: a callback failed", error))
    try {
      const result = callback()
      if (result instanceof Promise) result.catch(report)
    } catch (error) {
      report(error)
    }
  }
}

/** The host of the running fiber. */
export const currentHost: Effect.Effect<Host> = /* @__PURE__ */ Effect.withFiber((fiber) =>
  Effect.succeed(new Host(fiber.context))
)

let liveHost: Host | undefined

/** The host for code outside Effect: the real clock, unless one is given. */
export const hostFor = (clock: Clock.Clock | undefined): Host =>
  clock ? new Host(Context.make(Clock.Clock, clock)) : liveHost ??= new Host(Context.empty())
