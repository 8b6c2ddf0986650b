import { makeGate } from "../internal/effect/metrics.js"
import * as Control from "../internal/engine/control.js"
import { type Handle, Single } from "../internal/engine/handle.js"
import * as Observe from "../internal/engine/observe.js"
import type { Waiting } from "../internal/model/call.js"
import type { Event, Stats } from "../internal/model/observation.js"
import type { DurationInput, UpdateOptions } from "../internal/model/options.js"
import { invalidCall, invalidOptions } from "../internal/options/errors.js"
import * as S from "../internal/options/fields.js"
import { applyChanges, optionFields } from "../internal/options/settings.js"
import { inThisContext, soon } from "../internal/time/asyncContext.js"
import type { Owner, Task } from "./call.js"
import { clockField, limiterHost } from "./clock.js"
import { mapItems } from "./map.js"
import { acquirePermit } from "./permit.js"
import { readPlan } from "./plan.js"
import { execute } from "./run.js"
import type { AcquireOptions, Limiter, LimiterOptions, Permit, RunOptions, TaskContext } from "./types.js"

/** The Promise face of a limiter. It holds no state of its own. */
export class PromiseLimiter implements Limiter, Owner {
  readonly effect: Handle

  constructor(handle: Handle) {
    this.effect = handle
  }

  faceOf(member: Handle): Limiter {
    return faceOf(member)
  }

  run<A>(task: (context: TaskContext) => A, options?: RunOptions<Awaited<A>>): Promise<Awaited<A>> {
    try {
      if (typeof task !== "function") throw invalidCall("task", task, "a function that starts the work")
      return execute(this, readPlan(options), task as Task) as Promise<Awaited<A>>
    } catch (error) {
      return Promise.reject(error)
    }
  }

  wrap<This, Args extends Array<unknown>, A>(
    fn: (this: This, ...args: Args) => A,
    options?: RunOptions<Awaited<A>> | ((...args: Args) => RunOptions<Awaited<A>>)
  ): (this: This, ...args: Args) => Promise<Awaited<A>> {
    if (typeof fn !== "function") throw invalidOptions("fn", fn, "a function")
    const fixed = typeof options === "function" ? options : readPlan(options)
    const call = (self: This, args: Args): Promise<unknown> =>
      execute(this, typeof fixed === "function" ? readPlan(fixed(...args)) : fixed, () => fn.apply(self, args))
    return function(...args) {
      try {
        return call(this, args) as Promise<Awaited<A>>
      } catch (error) {
        return Promise.reject(error)
      }
    }
  }

  map(items: unknown, work: unknown, options?: unknown): Promise<never> {
    return mapItems(this, items, work, options) as Promise<never>
  }

  acquire(options?: AcquireOptions): Promise<Permit> {
    return acquirePermit(this, options)
  }

  stats(): Stats
  stats(options: { readonly fresh: true }): Promise<Stats>
  stats(options?: { readonly fresh: true }): Stats | Promise<Stats> {
    const read = (): Stats => Observe.stats(this.effect)
    return options?.fresh
      ? new Promise<void>((resolve) => Observe.syncStores(this.effect.limits(), resolve)).then(read)
      : read()
  }

  waiting(): ReadonlyArray<Waiting> {
    return Observe.waiting(this.effect)
  }

  update(options: UpdateOptions): void {
    Control.update(this.effect, options)
  }

  pause(): void {
    Control.pause(this.effect, true)
  }

  resume(): void {
    Control.pause(this.effect, false)
  }

  holdFor(duration: DurationInput): void {
    Control.holdFor(this.effect, duration)
  }

  reset(): void {
    Control.reset(this.effect)
  }

  clear(which?: Control.Selector): number {
    return Control.clear(this.effect, which)
  }

  setPriority(which: Control.Selector, priority: number): number {
    return Control.setPriority(this.effect, which, priority)
  }

  subscribe(listener: (event: Event) => void): () => void {
    if (typeof listener !== "function") throw invalidOptions("listener", listener, "a function")
    const { host } = this.effect
    let listening = true
    // Delivered after the engine's step, so that a listener may call the limiter.
    const deliver = inThisContext((event: Event) => listening && host.shield(() => listener(event)))
    const stop = Observe.listen(this.effect, (event) => soon(() => deliver(event)))
    return () => {
      listening = false
      stop()
    }
  }

  idle(): Promise<void> {
    return new Promise((resolve) => Observe.whenIdle(this.effect.peek(), resolve))
  }

  close(): Promise<void> {
    Control.close(this.effect)
    return this.idle()
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }
}

/** The one Promise face of a limiter. */
export const faceOf = (handle: Handle): PromiseLimiter =>
  (handle.facade ??= new PromiseLimiter(handle)) as PromiseLimiter

/** The inside of a Promise limiter. Throws `InvalidOptions` for anything else. */
export const ownerOf = (limiter: Limiter, option = "limiter"): PromiseLimiter => {
  if (limiter instanceof PromiseLimiter) return limiter
  throw invalidOptions(option, limiter, "a limiter from createLimiter, createKeyed, all, any or fromEffect")
}

const decode = /* @__PURE__ */ S.struct({ ...optionFields, clock: clockField })

/**
 * A limiter with any mix of a cap, rates and queue options. It need not be closed: when idle it holds no timer.
 * Throws `InvalidOptions`.
 *
 * @example
 * const limiter = createLimiter({ concurrency: 10, rate: "5/s" })
 * const response = await limiter.run(({ signal }) => fetch(url, { signal }), { timeout: 5000, retry: 3 })
 */
export const createLimiter = (options: LimiterOptions = {}): Limiter => {
  const { clock, ...changes } = decode(options, "")
  return faceOf(new Single(makeGate(applyChanges(changes), limiterHost(clock))))
}
