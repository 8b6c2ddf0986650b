/** A client that is told no rate, and a server that states none. */
import { createFetch } from "effect-limits/http"
import { useLimiter } from "effect-limits/react"
import { useEffect, useEffectEvent, useRef, useState } from "react"
import type { BenchProps } from "./benches.tsx"
import { RateChart, type Second, SECONDS } from "./rateChart.tsx"

/** Milliseconds that the server takes to answer. */
const LATENCY = 40

/** More than the client's cap, so that a request is always waiting. */
const CALLERS = 16

export const HiddenRateBench = ({ preset, values: { hidden }, values }: BenchProps) => {
  const limiter = useLimiter(preset.options(values))
  const server = useLimiter({ rate: { algorithm: "token-bucket", limit: hidden, window: "1s", burst: 5 } })
  const [sending, setSending] = useState(false)
  const [seconds, setSeconds] = useState<ReadonlyArray<Second>>([])
  const counts = useRef({ accepted: 0, refused: 0 })

  /** Its 429 has no header to go by. */
  const answer = useEffectEvent(async (): Promise<Response> => {
    const accepted = await server.run(() => true, { maxWait: 0 }).catch(() => false)
    counts.current[accepted ? "accepted" : "refused"]++
    await new Promise((resolve) => setTimeout(resolve, LATENCY))
    return new Response(null, { status: accepted ? 200 : 429 })
  })

  const record = useEffectEvent((): void => {
    const second = { ...counts.current, hidden, learnt: limiter.stats().learntRate }
    counts.current = { accepted: 0, refused: 0 }
    setSeconds((earlier) => [...earlier.slice(1 - SECONDS), second])
  })

  useEffect(() => {
    if (!sending) return
    const controller = new AbortController()
    const { signal } = controller
    const limitedFetch = createFetch(limiter, { fetch: () => answer() })
    const keepSending = async (): Promise<void> => {
      while (true) await limitedFetch(location.href, { signal })
    }
    for (let i = 0; i < CALLERS; i++) keepSending().catch((error) => signal.aborted || console.error(error))
    counts.current = { accepted: 0, refused: 0 }
    const timer = setInterval(record, 1000)
    return () => {
      clearInterval(timer)
      controller.abort()
    }
  }, [sending, limiter])

  const learnt = seconds.at(-1)?.learnt
  return (
    <>
      <div className="actions">
        <button className="primary" onClick={() => setSending(!sending)}>{sending ? "Stop" : "Start sending"}</button>
        <output>{learnt === undefined ? "no rate learnt" : `learnt ${learnt.toFixed(1)} a second`}</output>
      </div>
      <RateChart seconds={seconds} />
    </>
  )
}
