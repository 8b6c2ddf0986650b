import { expect, jest, test } from "@jest/globals"
import { createLimiter } from "effect-limits/promise"

test("a rate follows the fake timers", async () => {
  jest.useFakeTimers({ now: 0 })
  const limiter = createLimiter({ rate: "1/minute" })
  const starts = limiter.map([1, 2, 3], () => Date.now())
  await jest.advanceTimersByTimeAsync(120_000)
  expect(await starts).toEqual([0, 60_000, 120_000])
})
