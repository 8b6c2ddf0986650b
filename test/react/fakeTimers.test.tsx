// @vitest-environment happy-dom
import { afterEach, expect, it, vi } from "vitest"
import { useDebouncedValue, useLimiter } from "../../src/react/index.js"
import { forbidWarnings, stage } from "./render.js"

forbidWarnings()
afterEach(() => void vi.useRealTimers())

it("a debounced value follows fake timers", async () => {
  vi.useFakeTimers()
  const s = stage(true)
  const view = await s.hook((text: string) => useDebouncedValue(text, { wait: 300 })[0], "a")
  await view.rerender("ab")
  await s.do(() => vi.advanceTimersByTime(299))
  expect(view.current).toBe("a")
  await s.do(() => vi.advanceTimersByTime(1))
  expect(view.current).toBe("ab")
})

it("so do a limiter and its stats", async () => {
  vi.useFakeTimers()
  const s = stage(true)
  const view = await s.hook(() => useLimiter({ rate: "1/s" }, (stats) => stats.waiting))
  await s.do(() => [1, 2, 3].map((n) => view.current.run(() => n)))
  expect(view.current.state).toBe(2)
  await s.do(() => vi.advanceTimersByTime(1000))
  expect(view.current.state).toBe(1)
})
