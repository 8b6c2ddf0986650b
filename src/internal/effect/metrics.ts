import * as Context from "effect/Context"
import * as Metric from "effect/Metric"
import type { Gate, Listener } from "../engine/state.js"
import type { EffectHost } from "../time/effectHost.js"
import type { Host } from "../time/host.js"

const descriptions: Readonly<Record<string, string>> = {
  limiter_running: "Calls that have started and not yet ended",
  limiter_waiting: "Calls that wait for their turn",
  limiter_wait_milliseconds: "How long calls waited before they started",
  limiter_refusals_total: "Calls that were refused, by reason"
}

type Series = Metric.Metric.Metadata<unknown, unknown>

/**
 * A context whose registry describes our series as they are written to. A metric's own `description` is part of its
 * identity, and would hide it from a program that reads it by name and attributes.
 */
const describing = (context: Context.Context<never>): Context.Context<never> => {
  const registry = Context.get(context, Metric.MetricRegistry)
  const set = (key: string, series: Series) => registry.set(key, { ...series, description: descriptions[series.id] })
  const get = (key: string): Series | undefined => {
    const series = registry.get(key)
    if (series && series.description === undefined) set(key, series)
    return series
  }
  // Each update looks both of these up, and a default takes longest to find.
  const attributed = Context.add(
    context,
    Metric.CurrentMetricAttributes,
    Context.get(context, Metric.CurrentMetricAttributes)
  )
  return Context.add(attributed, Metric.MetricRegistry, Object.assign(new Map(), { get, set }))
}

interface Instruments {
  readonly context: Context.Context<never>
  readonly running: Metric.Gauge<number>
  readonly waiting: Metric.Gauge<number>
  readonly waitTime: Metric.Histogram<number>
}

/** The keys of a `Keyed` share a host and a name, and with them one set of instruments. */
const lastMade = new WeakMap<Host, Instruments & { readonly name: string }>()

const instrumentsFor = (host: Host, name: string): Instruments => {
  let instruments = lastMade.get(host)
  if (instruments?.name !== name) {
    const attributes = { limiter: name }
    instruments = {
      name,
      context: describing((host as Partial<EffectHost>).context ?? Context.empty()),
      running: Metric.gauge("limiter_running", { attributes }),
      waiting: Metric.gauge("limiter_waiting", { attributes }),
      waitTime: Metric.histogram("limiter_wait_milliseconds", {
        attributes,
        // Spelt out, since `Metric.exponentialBoundaries` would add to every bundle.
        boundaries: Array.from({ length: 23 }, (_, power) => power < 22 ? 2 ** power : Infinity)
      })
    }
    lastMade.set(host, instruments)
  }
  return instruments
}

/** A listener that keeps a named gate's metrics. Gauges move by differences, so gates of one name add up. */
export const reportMetrics = (gate: Gate, name: string): Listener => {
  const instruments = instrumentsFor(gate.host, name)
  const { context } = instruments
  let running = 0
  let waiting = 0
  return (event) => {
    if (gate.running !== running) instruments.running.modifyUnsafe(gate.running - running, context)
    if (gate.waiting !== waiting) instruments.waiting.modifyUnsafe(gate.waiting - waiting, context)
    running = gate.running
    waiting = gate.waiting
    if (event._tag === "Started") instruments.waitTime.updateUnsafe(event.waited, context)
    if (event._tag !== "Refused") return
    const attributes = { limiter: name, reason: event.error.reason._tag }
    Metric.counter("limiter_refusals_total", { attributes, incremental: true }).updateUnsafe(1, context)
  }
}
