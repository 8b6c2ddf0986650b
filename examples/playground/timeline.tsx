import { useEffect, useState } from "react"
import { type Call, statuses } from "./calls.ts"
import { useWidth } from "./width.ts"

const [LEFT, TOP] = [36, 26]
const SPAN = 6000

/** The height of a chart. A phone has room for the buttons above it too. */
export const heightFor = (width: number): number => width < 500 ? 300 : 480

/** The time of the latest frame, while something moves. */
const useFrameTime = (moving: boolean): number => {
  const [time, setTime] = useState(0)
  useEffect(() => {
    if (!moving) return
    let frame = requestAnimationFrame(function tick() {
      setTime(performance.now())
      frame = requestAnimationFrame(tick)
    })
    return () => cancelAnimationFrame(frame)
  }, [moving])
  return time
}

interface RowProps {
  readonly call: Call
  readonly now: number
  readonly x: (time: number) => number
  readonly top: number
  readonly height: number
  readonly width: number
}

const Row = ({ call, height, now, top, width, x }: RowProps) => {
  const { arrived, ended = now, reason, started, status, urgent } = call
  const middle = top + height / 2
  const bar = (className: string, from: number, to: number, thickness: number) => (
    <rect
      className={className}
      x={x(from)}
      y={middle - thickness / 2}
      width={Math.max(0, x(to) - x(from))}
      height={thickness}
      rx={2}
    />
  )
  const stopped = status === "refused" || status === "aborted"
  const roomy = height >= 11
  const cramped = x(ended) + 90 > width
  return (
    <g data-call={call.id} data-status={status}>
      {roomy && (
        <text className={urgent ? "urgent" : ""} x={LEFT - 10} y={middle} textAnchor="end">
          {urgent && "↑"}
          {call.id}
        </text>
      )}
      {bar(status === "merged" ? "merged" : "waiting", arrived, started ?? ended, height * 0.22)}
      {started !== undefined && bar(status, started, ended, height * 0.7)}
      <circle
        className={stopped ? status : "arrival"}
        cx={x(stopped ? ended : arrived)}
        cy={middle}
        r={height * (stopped ? 0.26 : 0.14)}
      />
      {roomy && stopped && (
        <text className={status} x={x(ended) + (cramped ? -10 : 10)} y={middle} textAnchor={cramped ? "end" : "start"}>
          {reason ?? status}
        </text>
      )}
    </g>
  )
}

/** A row per call. It scrolls while calls are under way, and stands still once they have ended. */
export const Timeline = ({ calls }: { readonly calls: ReadonlyArray<Call> }) => {
  const [width, ref] = useWidth()
  const bottom = heightFor(width)
  const frameTime = useFrameTime(calls.some((call) => call.ended === undefined))
  const now = Math.max(frameTime, ...calls.map((call) => call.ended ?? call.started ?? call.arrived))
  const shown = calls.filter((call) => (call.ended ?? now) >= now - SPAN * 0.9)
  const from = Math.max(shown[0]?.arrived ?? 0, now - SPAN * 0.9)
  const origin = calls[0]?.arrived ?? 0
  const x = (time: number): number => LEFT + Math.max(0, time - from) / SPAN * (width - LEFT)
  const height = Math.min(22, (bottom - TOP) / shown.length)
  const firstSecond = Math.ceil((from - origin) / 1000)

  return (
    <figure ref={ref}>
      <svg viewBox={`0 0 ${width} ${bottom}`} role="img" aria-label="Timeline of calls">
        {Array.from({ length: SPAN / 1000 }, (_, index) => firstSecond + index).map((second) => (
          <g key={second} transform={`translate(${x(origin + second * 1000)})`}>
            <line className="grid" y1={TOP - 6} y2={bottom} />
            <text y={9} textAnchor="middle">{second} s</text>
          </g>
        ))}
        {shown.map((call, row) => (
          <Row key={call.id} call={call} now={now} x={x} top={TOP + row * height} height={height} width={width} />
        ))}
        {calls.length === 0
          ? (
            <text className="hint" x={width / 2} y={bottom / 2} textAnchor="middle">
              Fire a burst to see its calls here
            </text>
          )
          : <line className="now" x1={x(now)} x2={x(now)} y1={TOP - 6} y2={bottom} />}
      </svg>
      <figcaption>
        {statuses.map((status) => (
          <span key={status}>
            <i className={status} /> <b data-count={status}>{calls.filter((call) => call.status === status).length}</b>
            {" "}
            {status}
          </span>
        ))}
      </figcaption>
    </figure>
  )
}
