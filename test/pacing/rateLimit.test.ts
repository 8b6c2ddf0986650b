import { expect, it } from "vitest"
import { type LimiterError, rateLimit, type RateLimitOptions } from "../../src/promise/index.js"
import { makeTime, recorder } from "./time.js"

const twoPerSecond = (options: Partial<RateLimitOptions> = {}) => {
  const time = makeTime()
  const { fn, runs } = recorder(time)
  return { time, runs, limited: rateLimit(fn, { limit: 2, window: "1s", ...options, clock: time.clock }) }
}

it.each(
  [
    ["sliding-window", [true, true, false, true, false]],
    ["fixed-window", [true, true, false, true, true]]
  ] as const
)("refuses at once under %s", async (algorithm, expected) => {
  const { limited, runs, time } = twoPerSecond({ algorithm })
  const answers = []
  for (const instant of [0, 900, 950, 1000, 1000]) {
    await time.to(instant)
    answers.push(limited.tryRun("x"))
  }
  expect(answers).toEqual(expected)
  expect(runs).toHaveLength(expected.filter(Boolean).length)
})

it("gives results, and tells the caller and onRefused when to come back", async () => {
  const rejected: Array<LimiterError> = []
  const { limited, time } = twoPerSecond({ onRefused: (error) => rejected.push(error) })
  expect([await limited("a"), await limited("b")]).toEqual(["a", "b"])
  await time.to(400)
  await expect(limited("c")).rejects.toMatchObject({ reason: { _tag: "WaitExceeded" }, retryAfter: 600 })
  expect(rejected.map((error) => error.retryAfter)).toEqual([600])
  expect(limited.getState()).toMatchObject({
    remaining: 0,
    nextRunAt: 1000,
    resetAt: 1000,
    lastArgs: ["b"],
    totals: { calls: 3, started: 2, refused: 1 }
  })
})

it("shows the allowance coming back, with a timer only while somebody listens", async () => {
  const { limited, time } = twoPerSecond()
  limited.tryRun(1)
  await time.to(300)
  limited.tryRun(2)
  expect(time.timers()).toBe(0)
  const seen: Array<string> = []
  const stop = limited.subscribe(() => seen.push(`${limited.getState().remaining}@${time.now()}`))
  await time.to(5000)
  expect(seen).toEqual(["1@1000", "2@1300"])
  limited.tryRun(3)
  stop()
  await time.to(5001)
  expect(time.timers()).toBe(0)
  expect(limited.getState().remaining).toBe(1)
  await time.to(6000)
  expect(limited.getState()).toMatchObject({ remaining: 2, resetAt: undefined })
})

it("keeps what was spent through update, and forgets it at reset", () => {
  const { limited } = twoPerSecond()
  void [1, 2].map((n) => limited.tryRun(n))
  limited.update({ limit: 3 })
  expect([limited.tryRun(3), limited.tryRun(4)]).toEqual([true, false])
  limited.reset()
  expect(limited.getState()).toMatchObject({ remaining: 3, totals: { calls: 0 } })
})

it("spends nothing while disabled", () => {
  const { limited } = twoPerSecond({ enabled: false })
  expect(limited.tryRun(1)).toBe(false)
  expect(limited.getState().remaining).toBe(2)
})

it("counts a call before its function runs, so that recursion cannot get round the limit", () => {
  let depth = 0
  const limited = rateLimit((): void => void (depth++, limited.tryRun()), { limit: 3, window: "1h" })
  expect(limited.tryRun()).toBe(true)
  expect(depth).toBe(3)
})
