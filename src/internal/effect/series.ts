/** Our series in Effect's registry of metrics, which may drop any of them at any time. */
import * as Context from "effect/Context"
import * as Metric from "effect/Metric"

const descriptions: Readonly<Record<string, string>> = {
  limiter_running: "Calls that have started and not yet ended",
  limiter_waiting: "Calls that wait for their turn",
  limiter_wait_milliseconds: "How long calls waited before they started",
  limiter_refusals_total: "Calls that were refused, by reason",
  limiter_refusal_causes_total: "Calls that were refused, by the limit in their way",
  limiter_retries_total: "Retries that were scheduled",
  limiter_concurrency: "The cap in force",
  limiter_rate_remaining: "What is left of a rate",
  limiter_learnt_rate: "Calls a second, as learnt from a server",
  limiter_store_reachable: "1 if the store answered when last used, else 0",
  limiter_store_milliseconds: "How long the store took to answer or to fail"
}

type Series = Metric.Metric.Metadata<unknown, unknown>

/** Finds a series, and makes it if it is missing. */
export type Hooks = () => Series["hooks"]

/**
 * A context whose registry describes our series as they are written to, and tells their keys. A metric's own `description`
 * is part of its identity, and would hide it from a program that reads it by name and attributes.
 */
export const describing = (context: Context.Context<never>, onKey?: (key: string) => void): Context.Context<never> => {
  const registry = Context.get(context, Metric.MetricRegistry)
  const set = (key: string, series: Series) => registry.set(key, { ...series, description: descriptions[series.id] })
  const get = (key: string): Series | undefined => {
    onKey?.(key)
    const series = registry.get(key)
    if (series && series.description === undefined) set(key, series)
    return series
  }
  return Context.add(context, Metric.MetricRegistry, Object.assign(new Map(), { get, set }))
}

/** Finds a metric's series in one look-up, where the metric itself needs four. */
export const hooksOf = (metric: Metric.Metric<number, unknown>, context: Context.Context<never>): Hooks => {
  const registry = Context.get(context, Metric.MetricRegistry)
  let key = ""
  const making = describing(context, (found) => key = found)
  return () => {
    const series = registry.get(key)
    if (series?.description !== undefined) return series.hooks
    metric.valueUnsafe(making)
    return registry.get(key)!.hooks
  }
}

/**
 * A gauge that is worked out when it is read, since time alone changes it. Gives the function that puts it into the
 * registry, in place of one with the same name and attributes, or takes it out. When `read` has no value, the last stays.
 */
export const liveGauge = (
  id: string,
  attributes: Record<string, string>,
  context: Context.Context<never>,
  read: () => number | undefined
): (isShown: boolean) => void => {
  const registry = Context.get(context, Metric.MetricRegistry)
  let [key, value] = ["", 0]
  let series: Series | undefined
  return (isShown) => {
    if (isShown === (series !== undefined && registry.get(key) === series)) return
    if (!isShown) return void registry.delete(key)
    if (series === undefined) {
      Metric.gauge(id, { attributes }).valueUnsafe(describing(context, (found) => key = found))
      const made = registry.get(key)!
      series = { ...made, hooks: { ...made.hooks, get: () => ({ value: value = read() ?? value }) } }
    }
    value = read() ?? value
    registry.set(key, series)
  }
}
