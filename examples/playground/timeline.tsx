import { useEffect, useState } from "react"
import { type Call, statuses } from "./calls.ts"

const [WIDTH, HEIGHT, LEFT, TOP] = [900, 460, 40, 26]
const SPAN = 6000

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
}

const Row = ({ call, height, now, top, x }: RowProps) => {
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
      {roomy && stopped && <text className={status} x={x(ended) + 10} y={middle}>{reason ?? status}</text>}
    </g>
  )
}

/** A row per call. It scrolls while calls are under way, and stands still once they have ended. */
export const Timeline = ({ calls }: { readonly calls: ReadonlyArray<Call> }) => {
  const frameTime = useFrameTime(calls.some((call) => call.ended === undefined))
  const now = Math.max(frameTime, ...calls.map((call) => call.ended ?? call.started ?? call.arrived))
  const shown = calls.filter((call) => (call.ended ?? now) >= now - SPAN * 0.9)
  const from = Math.max(shown[0]?.arrived ?? 0, now - SPAN * 0.9)
  const origin = calls[0]?.arrived ?? 0
  const x = (time: number): number => LEFT + Math.max(0, time - from) / SPAN * (WIDTH - LEFT)
  const height = Math.min(22, (HEIGHT - TOP) / shown.length)
  const firstSecond = Math.ceil((from - origin) / 1000)

  return (
    <figure>
      <svg viewBox={`0 0 ${WIDTH} ${HEIGHT}`} role="img" aria-label="Timeline of calls">
        {Array.from({ length: SPAN / 1000 }, (_, index) => firstSecond + index).map((second) => (
          <g key={second} transform={`translate(${x(origin + second * 1000)})`}>
            <line className="grid" y1={TOP - 6} y2={HEIGHT} />
            <text y={9} textAnchor="middle">{second} s</text>
          </g>
        ))}
        {shown.map((call, row) => (
          <Row key={call.id} call={call} now={now} x={x} top={TOP + row * height} height={height} />
        ))}
        {calls.length === 0
          ? (
            <text className="hint" x={WIDTH / 2} y={HEIGHT / 2} textAnchor="middle">
              Fire a burst to see its calls here
            </text>
          )
          : <line className="now" x1={x(now)} x2={x(now)} y1={TOP - 6} y2={HEIGHT} />}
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
