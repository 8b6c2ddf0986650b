import * as Solid from "solid-js"
import { expect, it } from "vitest"
import * as Paced from "../../src/solid/index.js"
import { makeTime } from "../pacing/time.js"

it("gives initial values on a server, and starts no timer", async () => {
  expect("onSettled" in Solid ? "2" : "1").toBe(process.env.MAJOR)
  const { clock, timers, to } = makeTime()
  const shown = Solid.createRoot(() => {
    const [count] = Paced.createThrottledState(1, { wait: 100, clock })
    const [text, rate] = Paced.createRateLimitedValue(() => "a", { limit: 3, window: 100, clock }, (s) => s.remaining)
    const [pending] = Paced.createAsyncQueuedState(() => {}, { clock })
    const source = Paced.createLimiter({ rate: "4/s", clock })
    const stats = Paced.Subscribe({ source, children: (stats) => stats })
    void source.run(() => {})
    return [count(), text(), rate.state(), pending().length, stats().rates[0].remaining]
  })
  expect(shown).toEqual([1, "a", 3, 0, 4])
  await to(1)
  expect(timers()).toBe(0)
})
