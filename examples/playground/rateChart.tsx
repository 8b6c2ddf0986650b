import { heightFor } from "./timeline.tsx"
import { useWidth } from "./width.ts"

/** What happened in one second. Rates are per second. */
export interface Second {
  readonly accepted: number
  readonly refused: number
  readonly hidden: number
  readonly learnt: number | undefined
}

/** How many are shown. */
export const SECONDS = 40

const [LEFT, TOP, BOTTOM] = [34, 10, 8]

/** A bar per second for the server's answers, under a line for its rate and one for the client's idea of it. */
export const RateChart = ({ seconds }: { readonly seconds: ReadonlyArray<Second> }) => {
  const [width, ref] = useWidth()
  const height = heightFor(width)
  const most = Math.max(20, ...seconds.map(({ accepted, hidden, refused }) => Math.max(hidden, accepted + refused)))
  const tick = Math.ceil(most * 1.1 / 20) * 5
  const step = (width - LEFT) / SECONDS
  const x = (index: number): number => LEFT + index * step
  const y = (rate: number): number => TOP + Math.max(0, 1 - rate / (4 * tick)) * (height - TOP - BOTTOM)
  const bar = (className: string, index: number, from: number, to: number) => (
    <rect className={className} x={x(index + 0.1)} y={y(to)} width={step * 0.8} height={y(from) - y(to)} />
  )
  /** It breaks off where there is no value. */
  const line = (name: "hidden" | "learnt") => (
    <path
      className={name}
      d={seconds.map(({ [name]: rate }, index) => {
        if (rate === undefined) return ""
        return `${seconds[index - 1]?.[name] === undefined ? "M" : "L"}${x(index)} ${y(rate)}h${step}`
      }).join("")}
    />
  )
  const total = (name: "accepted" | "refused"): number => seconds.reduce((sum, second) => sum + second[name], 0)

  return (
    <figure ref={ref}>
      <svg viewBox={`0 0 ${width} ${height}`} role="img" aria-label="Requests in each second">
        {[0, 1, 2, 3, 4].map((index) => (
          <g key={index} transform={`translate(0 ${y(index * tick)})`}>
            <line className="grid" x1={LEFT} x2={width} />
            <text x={LEFT - 8} textAnchor="end">{index * tick}</text>
          </g>
        ))}
        {seconds.map(({ accepted, refused }, index) => (
          <g key={index}>
            {bar("done", index, 0, accepted)}
            {bar("refused", index, accepted, accepted + refused)}
          </g>
        ))}
        {line("hidden")}
        {line("learnt")}
        {seconds.length === 0 && (
          <text className="hint" x={(LEFT + width) / 2} y={y(2.5 * tick)} textAnchor="middle">
            Start sending to see each second
          </text>
        )}
      </svg>
      <figcaption>
        <span>
          <i className="done" /> <b data-count="accepted">{total("accepted")}</b> accepted
        </span>
        <span>
          <i className="refused" /> <b data-count="refused">{total("refused")}</b> refused with 429
        </span>
        <span>
          <i className="hidden line" /> hidden rate
        </span>
        <span>
          <i className="learnt line" /> learnt rate
        </span>
      </figcaption>
    </figure>
  )
}
