import * as Context from "effect/Context"
import * as Metric from "effect/Metric"
import type { Gate, Listener, Meter } from "../engine/state.js"
import { learntRateOf } from "../inspect/observe.js"
import type { EffectHost } from "../platform/effectHost.js"
import type { Host } from "../platform/host.js"
import { rateStats } from "../rates/rates.js"
import { nameOf } from "../rates/rule.js"
import { describing, type Hooks, hooksOf, liveGauge } from "./series.js"

interface Instruments extends Meter {
  readonly name: string
  /** The limiter's own, and one for writing to series. */
  readonly home: Context.Context<never>
  readonly context: Context.Context<never>
  readonly running: Hooks
  readonly waiting: Hooks
  readonly waitTime: Hooks
}

const makeInstruments = (host: Host, name: string): Instruments => {
  const attributes = { limiter: name }
  const home = (host as Partial<EffectHost>).context ?? Context.empty()
  const context = describing(home)
  // Spelt out, since `Metric.exponentialBoundaries` would add to every bundle.
  const boundaries = Array.from({ length: 23 }, (_, power) => power < 22 ? 2 ** power : Infinity)
  const histogram = (id: string): Hooks => hooksOf(Metric.histogram(id, { attributes, boundaries }), home)
  const count = (id: string, more?: Record<string, string>): void =>
    Metric.counter(id, { attributes: { ...attributes, ...more }, incremental: true }).updateUnsafe(1, context)
  let store: { readonly time: Hooks; readonly show: (isShown: boolean) => void } | undefined
  let health: { readonly isUp: boolean }
  return {
    name,
    home,
    context,
    running: hooksOf(Metric.gauge("limiter_running", { attributes }), home),
    waiting: hooksOf(Metric.gauge("limiter_waiting", { attributes }), home),
    waitTime: histogram("limiter_wait_milliseconds"),
    refused(reason, limit) {
      count("limiter_refusals_total", { reason })
      count("limiter_refusal_causes_total", { limit })
    },
    retried: () => count("limiter_retries_total"),
    asked(millis, asked) {
      health = asked
      store ??= {
        time: histogram("limiter_store_milliseconds"),
        show: liveGauge("limiter_store_reachable", attributes, home, () => Number(health.isUp))
      }
      store.time().update(millis, context)
      store.show(true)
    }
  }
}

/** The keys of a `Keyed` share a host and a name, and with them one set of instruments. */
const lastMade = new WeakMap<Host, Instruments>()

/** Keeps the gauges of a limiter's limits in the registry, as long as it has those limits. */
const showLimits = (gate: Gate, { home, name }: Instruments): () => void => {
  const { host } = gate
  const attributes = { limiter: name }
  const cap = liveGauge("limiter_concurrency", attributes, home, () => gate.cap)
  const learntRate = (): number | undefined => learntRateOf(gate, host.now()).learntRate
  const learnt = liveGauge("limiter_learnt_rate", attributes, home, learntRate)
  const remaining = (rate: string) => (): number =>
    Math.min(...gate.rates.flatMap((rule) => nameOf(rule.spec) === rate ? rateStats(rule, host.now()).remaining : []))
  let specs: unknown
  let rates: Array<typeof cap> = []
  return () => {
    if (specs !== gate.settings.rate) {
      specs = gate.settings.rate
      for (const show of rates) show(false)
      rates = [...new Set(gate.settings.rate.map(nameOf))]
        .map((rate) => liveGauge("limiter_rate_remaining", { ...attributes, rate }, home, remaining(rate)))
    }
    cap(!gate.closed && gate.cap < Infinity)
    learnt(!gate.closed && gate.rules.length > gate.rates.length && learntRate() !== undefined)
    for (const show of rates) show(!gate.closed)
  }
}

/** Has a named gate keep its metrics. The counts of calls move by differences, so gates of one name add up. */
export const reportMetrics = (gate: Gate, name: string): Listener => {
  const { host } = gate
  if (lastMade.get(host)?.name !== name) lastMade.set(host, makeInstruments(host, name))
  const instruments = gate.meter = lastMade.get(host)!
  const { context } = instruments
  // Each key has limits of its own, and no key may become a label.
  const show = gate.key === undefined ? showLimits(gate, instruments) : undefined
  let running = 0
  let waiting = 0
  return (event) => {
    if (gate.running !== running) instruments.running().modify(gate.running - running, context)
    if (gate.waiting !== waiting) instruments.waiting().modify(gate.waiting - waiting, context)
    running = gate.running
    waiting = gate.waiting
    if (event._tag === "Started") instruments.waitTime().update(event.waited, context)
    if (event._tag !== "Finished" || gate.rules.length > gate.rates.length) show?.()
  }
}
