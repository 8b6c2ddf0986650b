/** The record of calls that the timeline draws. */
import { LimiterError } from "effect-limits/promise"
import { useRef, useState } from "react"

export const statuses = ["waiting", "running", "done", "merged", "refused", "aborted"] as const

export interface Call {
  readonly id: number
  readonly status: typeof statuses[number]
  readonly urgent: boolean
  readonly arrived: number
  readonly started?: number
  readonly ended?: number
  /** Why it was refused. */
  readonly reason?: string
}

/** Older calls that have ended are forgotten. */
const KEPT = 300

const sleep = (millis: number, signal: AbortSignal): Promise<void> =>
  new Promise((resolve, reject) => {
    const timer = setTimeout(resolve, millis)
    signal.addEventListener("abort", () => {
      clearTimeout(timer)
      reject(signal.reason)
    })
  })

const failure = (error: unknown): Partial<Call> =>
  error instanceof LimiterError ? { status: "refused", reason: error.reason._tag } : { status: "aborted" }

export const useCalls = (takes: number) => {
  const [calls, setCalls] = useState<ReadonlyArray<Call>>([])
  const lastId = useRef(0)
  const change = (id: number, changes: (call: Call) => Partial<Call>): void =>
    setCalls((all) => all.map((call) => call.id === id ? { ...call, ...changes(call) } : call))

  return {
    calls,
    /** Makes one call through `submit`, and records what becomes of it. */
    fire(submit: (id: number) => Promise<unknown>, urgent = false): void {
      const id = ++lastId.current
      const call: Call = { id, urgent, status: "waiting", arrived: performance.now() }
      const end = (changes: (call: Call) => Partial<Call>): void => {
        const ended = performance.now()
        change(id, (call) => ({ ended, ...changes(call) }))
      }
      setCalls((all) => [...all.filter((old) => old.ended === undefined || old.id > id - KEPT), call])
      submit(id).then(
        () => end(({ started }) => ({ status: started === undefined ? "merged" : "done" })),
        (error) => end(() => failure(error))
      )
    },
    /** The task of the calls with these ids. */
    work(ids: ReadonlyArray<number>, signal: AbortSignal): Promise<void> {
      const started = performance.now()
      for (const id of ids) change(id, () => ({ status: "running", started }))
      return sleep(takes, signal)
    }
  }
}
