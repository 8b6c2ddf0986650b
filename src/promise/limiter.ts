import { flushStores, storesBehind } from "../internal/effect/flushing.js"
import { makeLimiter } from "../internal/effect/make.js"
import * as Closing from "../internal/engine/closing.js"
import * as Control from "../internal/engine/control.js"
import type { Handle } from "../internal/engine/handle.js"
import { runningCalls } from "../internal/inspect/debug.js"
import { estimate } from "../internal/inspect/estimate.js"
import * as Observe from "../internal/inspect/observe.js"
import { snapshotOf } from "../internal/inspect/snapshot.js"
import type { Running, Waiting } from "../internal/model/call.js"
import type { Event, Stats } from "../internal/model/observation.js"
import type { CallOptions, CloseOptions, DurationInput, UpdateOptions } from "../internal/model/options.js"
import type { Snapshot } from "../internal/model/snapshot.js"
import { readCall } from "../internal/options/call.js"
import { explained, invalidCall, invalidOptions, labelled, naming } from "../internal/options/errors.js"
import * as S from "../internal/options/fields.js"
import { optionFields } from "../internal/options/settings.js"
import { inThisContext, soon } from "../internal/platform/asyncContext.js"
import type { Host } from "../internal/platform/host.js"
import type { Owner, Task } from "./call.js"
import { clockField, limiterHost } from "./clock.js"
import { mapItems } from "./map.js"
import { acquirePermit } from "./permit.js"
import { type Plan, readPlan } from "./plan.js"
import { execute } from "./run.js"
import type { AcquireOptions, Limiter, LimiterOptions, Permit, RunOptions, TaskContext } from "./types.js"

/** The inside of the limiter that a method was called on. Throws a `TypeError` if the method was taken off it. */
const inside = (self: PromiseLimiter | undefined): Handle => {
  if (self?.effect !== undefined) return self.effect
  throw new TypeError(
    "A limiter's methods need their `this`: write limiter.run(task), or make a function with limiter.wrap"
  )
}

/** Calls a listener after the engine's step, so that it may call the limiter, and in its own async context. */
export const subscribeTo = <E>(
  host: Host,
  listener: (event: E) => void,
  listen: (hear: (event: E) => void) => () => void
): () => void => {
  if (typeof listener !== "function") throw invalidOptions("listener", listener, "a function")
  let listening = true
  const deliver = inThisContext((event: E) => listening && host.shield(() => listener(event)))
  const stop = listen((event) => soon(() => deliver(event)))
  return () => {
    listening = false
    stop()
  }
}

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
      inside(this)
      if (typeof task !== "function") throw invalidCall("task", task, "a function that starts the work")
      return execute(this, readPlan(options), task as Task) as Promise<Awaited<A>>
    } catch (error) {
      return Promise.reject(explained(error, this?.effect?.label ?? ""))
    }
  }

  wrap<This, Args extends Array<unknown>, A>(
    fn: (this: This, ...args: Args) => A,
    options?: RunOptions<Awaited<A>> | ((...args: Args) => RunOptions<Awaited<A>>)
  ): (this: This, ...args: Args) => Promise<Awaited<A>> {
    if (typeof fn !== "function") throw invalidOptions("fn", fn, "a function")
    const handle = inside(this)
    if (/GeneratorFunction$/.test(fn[Symbol.toStringTag as never])) {
      handle.host.warn(labelled(
        "wrap limits only the call that makes a generator, and not the work it yields. "
          + "Inside the generator, use run for each step, or acquire a permit for all of them",
        handle.label
      ))
    }
    const plan = (given: RunOptions<never> | undefined): Plan => naming(() => handle.label, () => readPlan(given))
    const fixed = typeof options === "function" ? options : plan(options)
    const call = (self: This, args: Args): Promise<unknown> =>
      execute(this, typeof fixed === "function" ? plan(fixed(...args)) : fixed, () => fn.apply(self, args))
    return function(...args) {
      try {
        return call(this, args) as Promise<Awaited<A>>
      } catch (error) {
        return Promise.reject(error)
      }
    }
  }

  map(items: unknown, work: unknown, options?: unknown): Promise<never> {
    inside(this)
    return mapItems(this, items, work, options) as Promise<never>
  }

  acquire(options?: AcquireOptions): Promise<Permit> {
    inside(this)
    return acquirePermit(this, options)
  }

  stats(): Stats
  stats(options: { readonly fresh: true }): Promise<Stats>
  stats(options?: { readonly fresh: true }): Stats | Promise<Stats> {
    const read = (): Stats => Observe.stats(inside(this))
    return options?.fresh
      ? new Promise<void>((resolve) => Observe.syncStores(inside(this).limits(), resolve)).then(read)
      : read()
  }

  waiting(): ReadonlyArray<Waiting> {
    return Observe.waiting(inside(this))
  }

  running(): ReadonlyArray<Running> {
    return runningCalls(inside(this))
  }

  estimate(calls: number, options?: CallOptions): number {
    return estimate(inside(this), calls, naming(() => inside(this).label, () => readCall(options)))
  }

  snapshot(): Snapshot {
    return snapshotOf(inside(this))
  }

  update(options: UpdateOptions): void {
    Control.update(inside(this), options)
  }

  pause(): void {
    Control.pause(inside(this), true)
  }

  resume(): void {
    Control.pause(inside(this), false)
  }

  holdFor(duration: DurationInput): void {
    Control.holdFor(inside(this), duration)
  }

  reset(): void {
    Control.reset(inside(this))
  }

  clear(which?: Control.Selector): number {
    return Control.clear(inside(this), which)
  }

  setPriority(which: Control.Selector, priority: number): number {
    return Control.setPriority(inside(this), which, priority)
  }

  subscribe(listener: (event: Event) => void): () => void {
    return subscribeTo(inside(this).host, listener, (hear) => Observe.listen(this.effect, hear))
  }

  idle(): Promise<void> {
    return new Promise((resolve) => Closing.whenIdle(inside(this).peek(), resolve))
  }

  close(options?: CloseOptions): Promise<void> {
    const handle = inside(this)
    const stores = storesBehind(handle)
    const idle = new Promise<void>((resolve) =>
      Closing.close(handle, options, () => Closing.whenIdle(handle.peek(), resolve))
    )
    return stores.length > 0 ? idle.then(() => new Promise<void>((resolve) => flushStores(stores, resolve))) : idle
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
  return faceOf(makeLimiter(changes, limiterHost(clock)))
}
