import assert from "node:assert/strict"
import { setTimeout } from "node:timers/promises"
import { type Algorithm, auditors } from "../harness/audit.ts"
import { loadEffectApi, loadFacade } from "../harness/library.ts"
import type { Subject, Suite } from "../harness/suite.ts"

interface Rate {
  readonly algorithm: Algorithm
  readonly limit: number
  readonly window: number
}

/** Submits all the calls at once, and gives up on those that still wait after `millis`. */
type Drive = (rate: Rate, calls: number, millis: number, task: () => void) => Promise<void>

const apis: Record<string, Drive> = {
  "Effect API": async (rate, calls, millis, task) => {
    const { Effect, Limiter } = await loadEffectApi()
    await Limiter.make({ rate }).pipe(
      Effect.map((limiter) => Effect.sync(task).pipe(Limiter.limit(limiter))),
      Effect.flatMap((call) => Effect.replicateEffect(call, calls, { concurrency: "unbounded", discard: true })),
      Effect.timeoutOption(millis),
      Effect.scoped,
      Effect.runPromise
    )
  },
  "Promise API": async (rate, calls, millis, task) => {
    const limiter = (await loadFacade()).createLimiter({ rate })
    const all = Promise.all(Array.from({ length: calls }, () => limiter.run(task)))
    await Promise.race([all, setTimeout(millis)])
    await limiter.close()
  }
}

const play = async (drive: Drive, rate: Rate, windows: number) => {
  const spaced = rate.algorithm === "spaced"
  const calls = rate.limit * windows + (spaced ? 1 : rate.limit)
  const starts = new Float64Array(calls)
  let started = 0
  // Timers cannot space the fastest rates, so those runs end by the clock.
  await drive(rate, calls, spaced ? (windows + 0.1) * rate.window : (windows + 10) * rate.window, () => {
    const now = performance.now()
    starts[started++] = now
  })
  return { calls, starts: [...starts.subarray(0, started)] }
}

const subject = (api: string, algorithm: Algorithm, limit: number): Subject => async ({ quick }) => {
  await play(apis[api], { algorithm, limit: 500, window: 25 }, 4)
  const window = quick ? 200 : 1000
  const rate = { algorithm, limit: limit * window / 1000, window }
  const { calls, starts } = await play(apis[api], rate, quick || algorithm === "spaced" ? 1 : 3)
  assert.ok(algorithm === "spaced" ? starts.length > 1 : starts.length === calls, `${starts.length} of ${calls} ran`)
  return { ...auditors[algorithm](starts, rate.limit, window) }
}

const cases = (Object.keys(auditors) as Array<Algorithm>).flatMap((algorithm) =>
  [10, 100, 1000, 10_000].flatMap((limit) =>
    Object.keys(apis).map((api) => ({
      name: `${algorithm}, ${limit.toLocaleString("en-US")}/s, ${api}`,
      algorithm,
      measure: subject(api, algorithm, limit)
    }))
  )
)

export const suite: Suite = {
  title: "Real time: 10 to 10,000 calls a second",
  method: "A backlog is worked off for 3 s after the first burst (1 s when spaced); a bucket holds one second's calls. "
    + "Each task reads `performance.now()` as its first statement, and the limit is checked on those readings with no tolerance.",
  rounds: 1,
  subjects: Object.fromEntries(cases.map(({ measure, name }) => [name, measure])),
  rows: (results) =>
    cases.map(({ algorithm, name }) => {
      const over = Math.max(...results.all(name, "over"))
      const used = results.median(name, "used")
      return {
        subject: name,
        result: Number.isNaN(over) ? "FAILED" : `${over} over, ${(Math.floor(used * 1e4) / 100).toFixed(2)}% used`,
        target: algorithm === "spaced"
          ? { text: "never over", met: over === 0 }
          : { text: "never over, at least 99%", met: over === 0 && used >= 0.99 }
      }
    })
}
