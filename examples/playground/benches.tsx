/** The buttons and the timeline, for a limiter and for a paced function. */
import { Subscribe, useBatcher, useDebouncer, useLimiter, useRateLimiter, useThrottler } from "effect-limits/react"
import { useEffect, useEffectEvent, useRef, useState } from "react"
import { useCalls } from "./calls.ts"
import type { Preset, Values } from "./presets.ts"
import { Timeline } from "./timeline.tsx"

export interface BenchProps {
  readonly preset: Preset
  readonly values: Values
}

const Triggers = ({ fire }: { readonly fire: () => void }) => {
  const [streaming, setStreaming] = useState(false)
  const tick = useEffectEvent(fire)
  useEffect(() => {
    if (!streaming) return
    const timer = setInterval(tick, 200)
    return () => clearInterval(timer)
  }, [streaming])
  return (
    <>
      <button className="primary" onClick={() => Array.from({ length: 10 }, () => fire())}>Burst of 10</button>
      <button onClick={() => fire()}>One call</button>
      <button aria-pressed={streaming} onClick={() => setStreaming(!streaming)}>5 per second</button>
    </>
  )
}

export const LimiterBench = ({ preset, values }: BenchProps) => {
  const limiter = useLimiter(preset.options(values), (stats) => stats.paused)
  const { calls, fire, work } = useCalls(values.takes)
  const controller = useRef(new AbortController())
  const submit = (priority: number) => (id: number) =>
    limiter.run(({ signal }) => work([id], signal), { priority, signal: controller.current.signal })
  const abort = (): void => {
    controller.current.abort()
    controller.current = new AbortController()
  }
  return (
    <>
      <div className="actions">
        <Triggers fire={() => fire(submit(0))} />
        <button onClick={() => fire(submit(1), true)}>Urgent call</button>
        <output>
          <Subscribe
            source={limiter}
            selector={(stats) => [stats.available, ...stats.rates.map((rate) => Math.floor(rate.remaining))]}
          >
            {([free, left]) => `free slots ${free}${left === undefined ? "" : ` · allowance ${left}`}`}
          </Subscribe>
        </output>
        <button aria-pressed={limiter.state} onClick={() => limiter.state ? limiter.resume() : limiter.pause()}>
          {limiter.state ? "Resume" : "Pause"}
        </button>
        <button className="danger" onClick={abort}>Abort all</button>
      </div>
      <Timeline calls={calls} />
    </>
  )
}

const pacers = { useThrottler, useDebouncer, useBatcher, useRateLimiter }

/** It is remounted for each preset, so its hook never changes between two renders. */
export const PacerBench = ({ preset, values }: BenchProps) => {
  const usePacer = pacers[preset.hook as keyof typeof pacers] as typeof useDebouncer
  const { calls, fire, work } = useCalls(values.takes)
  const pacer = usePacer(
    // A batch is given all its ids.
    (ids: number | Array<number>): Promise<void> => work([ids].flat(), pacer.signal),
    preset.options(values) as { wait: number },
    (state) => state.enabled
  )
  return (
    <>
      <div className="actions">
        <Triggers fire={() => fire(pacer.run)} />
        {preset.hook !== "useRateLimiter" && <button onClick={pacer.flush}>Flush</button>}
        <output>
          <Subscribe source={pacer} selector={(state) => state.totals}>
            {({ calls, started }) => `calls ${calls} · runs ${started}`}
          </Subscribe>
        </output>
        <button aria-pressed={!pacer.state} onClick={() => pacer.update({ enabled: !pacer.state })}>
          {pacer.state ? "Disable" : "Enable"}
        </button>
        <button className="danger" onClick={pacer.abort}>Abort all</button>
      </div>
      <Timeline calls={calls} />
    </>
  )
}
