/** `limiter.map`. It is in every bundle that has a limiter, so it imports neither Stream nor Queue. */
import { unwatch, watch } from "../internal/abort.js"
import { invalidCall } from "../internal/errors.js"
import type { Host } from "../internal/host.js"
import { makeCollector } from "../internal/pipeline/collector.js"
import { feedOf } from "../internal/pipeline/feed.js"
import { type Flow, flowKeys, mergeOptions, readFlow } from "../internal/pipeline/flow.js"
import { patient } from "../internal/pipeline/job.js"
import type { Collected, DiscardOption, Errors, FlowOptions, Progress } from "../internal/pipeline/model.js"
import { type Ending, makePump, type Pump, type Sink } from "../internal/pipeline/pump.js"
import { captureContext } from "./asyncContext.js"
import type { Owner } from "./call.js"
import { launchJob } from "./job.js"
import { readPlan, runKeys } from "./run.js"
import type { RunOptions, TaskContext } from "./types.js"

/** What is done to each item. */
export type Work<T, A> = (item: T, index: number, context: TaskContext) => A

/** The options of `run` apply to each item, except `signal`, which ends the whole pipeline. */
export interface EachOptions<T, A, Mode extends Errors> extends RunOptions<A>, FlowOptions<T, A, unknown, Mode> {
  /** Options that replace the common ones for an item, such as its cost. */
  readonly perItem?: ((item: T, index: number) => RunOptions<A> | undefined) | undefined
  /** Called as each item starts and ends. One that throws harms no item. */
  readonly onProgress?: ((progress: Progress<T, A>) => unknown) | undefined
}

/** The options of `map`. */
export interface MapOptions<T, A, Mode extends Errors = "fail", Discard extends boolean = false>
  extends EachOptions<T, A, Mode>, DiscardOption<Discard>
{}

/** The `map` method of a limiter. */
export interface Mapping {
  /**
   * Works through items, pulling each when the one before has started, and gives the results in input order.
   *
   * @example
   * const users = await limiter.map(ids, (id) => getUser(id))
   * const { results, errors } = await limiter.map(ids, (id) => getUser(id), { errors: "collect", timeout: 5000 })
   */
  map<T, A, Mode extends Errors = "fail", Discard extends boolean = false>(
    items: Iterable<T> | AsyncIterable<T>,
    work: Work<T, A>,
    options?: MapOptions<NoInfer<T>, NoInfer<Awaited<A>>, Mode, Discard>
  ): Promise<Collected<T, Awaited<A>, unknown, NoInfer<Mode>, NoInfer<Discard>>>
}

/** Starts a pipeline whose options have known keys. Throws `InvalidCall`. */
export const startPipeline = (
  host: Host,
  ownerFor: (item: unknown, index: number) => Owner,
  items: unknown,
  work: unknown,
  options: RunOptions,
  flow: Flow,
  sink: Sink,
  onEnd: (ending: Ending, closing: Promise<unknown> | undefined) => void
): Pump => {
  if (typeof work !== "function") throw invalidCall("work", work, "a function")
  const { signal } = options
  const common = Object.fromEntries(runKeys.map((key) => [key, key === "signal" ? undefined : options[key as never]]))
  const commonPlan = readPlan(common)
  const context = captureContext()
  const pump = makePump(
    host,
    flow,
    feedOf(items),
    (item, index, job) => {
      const own = flow.perItem?.(item, index)
      const plan = own === undefined ? commonPlan : readPlan(mergeOptions(common, own))
      const owner = ownerFor(item, index)
      return launchJob(owner, { ...plan, spec: patient(plan.spec) }, (task) => work(item, index, task), job, context)
    },
    sink,
    (ending, closing) => {
      if (signal) unwatch(signal, pump)
      onEnd(ending, closing)
    }
  )
  if (signal?.aborted) pump.abort(signal.reason)
  else if (signal) watch(signal, pump)
  pump.fill()
  return pump
}

/** The body of `limiter.map`. */
export const mapItems = (owner: Owner, items: unknown, work: unknown, input: unknown = {}): Promise<unknown> =>
  new Promise((resolve, reject) => {
    const options = input as RunOptions
    readPlan(options, [...runKeys, ...flowKeys, "discard"])
    const flow = readFlow(options, items, owner.effect, false)
    const collector = makeCollector(flow, items)
    startPipeline(owner.effect.host, () => owner, items, work, options, flow, collector, async (ending, closing) => {
      await closing
      if (ending) reject(ending[0])
      else resolve(collector.result())
    })
  })
