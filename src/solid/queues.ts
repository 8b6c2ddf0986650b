/** Primitives whose calls wait for their turn. */
import {
  type ComponentLimiterOptions,
  limiting,
  noCallback,
  queueing,
  type QueuerOptions
} from "../internal/hooks/queues.js"
import type { Stats } from "../internal/model/observation.js"
import type { WorkQueue, WorkQueueState } from "../promise/pipelines.js"
import type { Limiter, TaskContext } from "../promise/types.js"
import { bind, type MaybeAccessor } from "./bind.js"
import type { Accessor } from "./reactive.js"
import { select, type Selector, withSelected, type WithState } from "./subscribe.js"

/**
 * A component's own limiter. Its state is its `stats`. To watch one that is shared, use `Subscribe`.
 *
 * @example
 * const limiter = createLimiter({ concurrency: 3, rate: "5/s" }, (stats) => stats.waiting)
 */
export const createLimiter = <Selected = undefined>(
  options: MaybeAccessor<ComponentLimiterOptions> = {},
  selector?: Selector<Stats, Selected>
): WithState<Limiter, Selected> => withSelected(bind(limiting, noCallback, options), selector)

/**
 * A component's own work queue.
 *
 * @example
 * const uploads = createAsyncQueuer((file: File, { signal }) => upload(file, signal), { concurrency: 3 })
 */
export const createAsyncQueuer = <T, A, Selected = undefined>(
  handler: (item: T, context: TaskContext) => A,
  options: MaybeAccessor<QueuerOptions<NoInfer<T>, NoInfer<Awaited<A>>>> = {},
  selector?: Selector<WorkQueueState<T>, Selected>
): WithState<WorkQueue<T, Awaited<A>>, Selected> => withSelected(bind(queueing, handler, options), selector)

const pendingOf = (state: WorkQueueState<unknown>): ReadonlyArray<unknown> => state.pending

/**
 * A work queue's pending items as a signal, with the function that adds one.
 *
 * @example
 * const [pending, add] = createAsyncQueuedState((file: File) => upload(file), { concurrency: 3 })
 */
export const createAsyncQueuedState = <T, A, Selected = undefined>(
  handler: (item: T, context: TaskContext) => A,
  options: MaybeAccessor<QueuerOptions<NoInfer<T>, NoInfer<Awaited<A>>>> = {},
  selector?: Selector<WorkQueueState<T>, Selected>
): [
  pending: Accessor<ReadonlyArray<T>>,
  add: WorkQueue<T, Awaited<A>>["add"],
  instance: WithState<WorkQueue<T, Awaited<A>>, Selected>
] => {
  const queue = createAsyncQueuer(handler, options, selector)
  return [select(() => queue, pendingOf) as Accessor<ReadonlyArray<T>>, queue.add, queue]
}
