/** Limiters and work queues as components hold them. `close` is final, so they are stopped through a signal. */
import { createLimiter } from "../../promise/limiter.js"
import type { Limiter, LimiterOptions, RunOptions } from "../../promise/types.js"
import { createWorkQueue, type WorkQueue, type WorkQueueOptions } from "../../promise/workQueue.js"
import { batch } from "../engine/admission.js"
import type { Kind, UnmountOption } from "./binding.js"
import { Lifetime, unmounted } from "./lifetime.js"

/** The options of `createLimiter`, and `onUnmount`. */
export interface ComponentLimiterOptions extends LimiterOptions, UnmountOption<Limiter> {}

/** The options of `createWorkQueue`, and `onUnmount`. */
export interface QueuerOptions<T, A> extends WorkQueueOptions<T, A>, UnmountOption<WorkQueue<T, A>> {}

const lifetimes = /* @__PURE__ */ new WeakMap<object, Lifetime>()

const lifetimeOf = (instance: object): Lifetime => {
  if (!lifetimes.has(instance)) lifetimes.set(instance, new Lifetime())
  return lifetimes.get(instance)!
}

/** Stands in for the callback of a kind that has none. */
export const noCallback = (): void => {}

/** A limiter whose calls end with its component. */
export const limiting: Kind<Limiter> = {
  create(_, options) {
    const limiter = createLimiter(options)
    const lifetime = lifetimeOf(limiter)
    const { acquire, map, run, wrap } = limiter
    const tied: Pick<Limiter, "acquire" | "map" | "run" | "wrap"> = {
      acquire: (call) => lifetime.quiet(acquire.call(limiter, lifetime.options(call))),
      run: (task, call) => lifetime.quiet(Reflect.apply(run, limiter, [task, lifetime.options(call)])),
      map: (items, work, call) => lifetime.quiet(Reflect.apply(map, limiter, [items, work, lifetime.options(call)])),
      wrap(fn, call) {
        // Only so that bad arguments throw now.
        Reflect.apply(wrap, limiter, [fn, call])
        const optionsFor = (...args: never): RunOptions<never> =>
          lifetime.options(typeof call === "function" ? call(...args) : call)
        const wrapped: typeof fn = Reflect.apply(wrap, limiter, [fn, optionsFor])
        return function(...args) {
          return lifetime.quiet(wrapped.apply(this, args) as Promise<never>)
        }
      }
    }
    return Object.assign(limiter, tied)
  },
  update: (limiter, changes) => limiter.update(changes),
  stop(limiter) {
    const restart = lifetimeOf(limiter).end()
    // For calls that came another way, such as through `all`.
    limiter.clear()
    return restart
  },
  fixed: ["name", "store", "clock", "restore", "debug"]
}

/** A work queue whose items end with its component. */
export const queueing: Kind<WorkQueue<unknown>> = {
  create(handler, options) {
    const queue = createWorkQueue(handler as (item: unknown) => unknown, options)
    const lifetime = lifetimeOf(queue)
    const { add, put, run } = queue
    const tied: Pick<WorkQueue<unknown>, "add" | "put" | "run"> = {
      add: (item, call) => add(item, lifetime.options(call)),
      put: (item, call) => lifetime.quiet(put(item, lifetime.options(call))),
      run: (item, call) => lifetime.quiet(run(item, lifetime.options(call)))
    }
    return Object.assign(queue, tied)
  },
  update: (queue, changes) => queue.update(changes),
  stop(queue) {
    const reason = unmounted()
    let restart!: () => void
    batch(() => {
      queue.abort(reason)
      restart = lifetimeOf(queue).end(reason)
    })
    return restart
  },
  fixed: ["name", "limiter", "clock"]
}
