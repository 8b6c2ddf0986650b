import { renderToString } from "react-dom/server"
import { expect, it } from "vitest"
import * as Hooks from "../../src/react/index.js"
import { makeTime } from "../pacing/time.js"
import { forbidWarnings } from "./render.js"

forbidWarnings()

it("renders initial values on a server, and starts no timer", () => {
  const { clock, timers } = makeTime()
  const App = () => {
    const [count] = Hooks.useThrottledState(1, { wait: 100, clock })
    const [text, rate] = Hooks.useRateLimitedValue("a", { limit: 3, window: 100, clock }, (state) => state.remaining)
    const [pending] = Hooks.useAsyncQueuedState(() => {}, { clock })
    const limiter = Hooks.useLimiter({ concurrency: 4, clock })
    return (
      <Hooks.Subscribe source={limiter}>
        {(stats) => [count, text, rate.state, pending.length, stats.available].join(" ")}
      </Hooks.Subscribe>
    )
  }
  expect(renderToString(<App />)).toBe("1 a 3 0 4")
  expect(timers()).toBe(0)
})

it.each([
  [() => Hooks.useDebouncedValue(1, { wait: "soon" }), "Invalid wait: got \"soon\""],
  [() => Hooks.useDebouncedValue(1, -300), "Invalid wait: got -300"],
  [() => Hooks.useRateLimitedValue(1, 300 as never), "Invalid options: got 300"],
  [() => Hooks.useDebouncedCallback(() => {}, 300, { leading: true } as never), "Invalid third argument"],
  [() => Hooks.useDebouncer(undefined as never, { wait: 1 }), "Invalid fn: got undefined"],
  [() => Hooks.useLimiter({ onUnmount: "flush" as never }), "Invalid onUnmount: got \"flush\""],
  [() => Hooks.Subscribe({ source: undefined as never, children: () => null }), "Invalid source: got undefined"]
])("names a bad argument: %#", (use, message) => {
  const App = () => (use(), null)
  expect(() => renderToString(<App />)).toThrow(message)
})
