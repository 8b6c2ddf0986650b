/** Hooks whose calls wait for their turn. */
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
import { useBound, useWithState } from "./bind.js"
import { type Selector, useSelected, type WithState } from "./subscribe.js"

/**
 * A component's own limiter. Its state is its `stats`. To watch one that is shared, use `Subscribe`.
 *
 * @example
 * const limiter = useLimiter({ concurrency: 3, rate: "5/s" }, (stats) => stats.waiting)
 */
export const useLimiter = <Selected = undefined>(
  options: ComponentLimiterOptions = {},
  selector?: Selector<Stats, Selected>
): WithState<Limiter, Selected> => useWithState(useBound(limiting, noCallback, options), selector)

/**
 * A component's own work queue.
 *
 * @example
 * const uploads = useAsyncQueuer((file: File, { signal }) => upload(file, signal), { concurrency: 3 })
 */
export const useAsyncQueuer = <T, A, Selected = undefined>(
  handler: (item: T, context: TaskContext) => A,
  options: QueuerOptions<NoInfer<T>, NoInfer<Awaited<A>>> = {},
  selector?: Selector<WorkQueueState<T>, Selected>
): WithState<WorkQueue<T, Awaited<A>>, Selected> => useWithState(useBound(queueing, handler, options), selector)

const pendingOf = (state: WorkQueueState<unknown>): ReadonlyArray<unknown> => state.pending

/**
 * A work queue's pending items as state, with the function that adds one.
 *
 * @example
 * const [pending, add] = useAsyncQueuedState((file: File) => upload(file), { concurrency: 3 })
 */
export const useAsyncQueuedState = <T, A, Selected = undefined>(
  handler: (item: T, context: TaskContext) => A,
  options: QueuerOptions<NoInfer<T>, NoInfer<Awaited<A>>> = {},
  selector?: Selector<WorkQueueState<T>, Selected>
): [
  pending: ReadonlyArray<T>,
  add: WorkQueue<T, Awaited<A>>["add"],
  instance: WithState<WorkQueue<T, Awaited<A>>, Selected>
] => {
  const queue = useAsyncQueuer(handler, options, selector)
  return [useSelected(queue, pendingOf) as ReadonlyArray<T>, queue.add, queue]
}
