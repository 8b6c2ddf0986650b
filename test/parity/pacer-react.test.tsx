// @vitest-environment happy-dom
import * as React from "react"
import { describe, expect, it, vi } from "vitest"
import type { TaskContext } from "../../src/promise/index.js"
import * as Source from "../../src/react/index.js"
import { forbidWarnings, stage } from "../react/render.js"
import { after, onTestClock, starts, time, work } from "./support.js"

forbidWarnings()

const Hooks = onTestClock(Source, /^use/)
const setUp = () => after("Pacer: React", { save: work }, { "effect-limits/react": Hooks, react: React })
const to = async (instant: number) => await React.act(() => time.to(instant))
const wait = { wait: 100 }
const limit = { limit: 1, window: 100 }

describe.each([false, true])("StrictMode: %s", (strict) => {
  it("selects state, and takes the user's own action on unmount", async () => {
    const page = stage(strict)
    const view = await page.hook((await setUp()).useEditor)
    await page.do(() => [1, 2].map((count) => view.current.setCount(count)))
    expect(view.current).toMatchObject({ count: 1, pending: true })
    await to(100)
    expect(view.current).toMatchObject({ count: 2, pending: false })
    view.current.save("draft")
    page.unmount()
    await to(1000)
    expect(starts).toEqual(["draft@100"])
  })

  it.each([
    ["useThrottler", "useThrottledCallback", wait, ["a@0", "b@100"]],
    ["useDebouncer", "useDebouncedCallback", wait, ["b@100"]],
    ["useRateLimiter", "useRateLimitedCallback", limit, ["a@0"]],
    ["useBatcher", "useBatchedCallback", wait, ["a,b@100"]]
  ])(
    "%s and %s pace a function, and do not render again without a selector",
    async (instance, callback, options, runs) => {
      const view = await stage(strict).hook(() => [Hooks[instance](work, options).run, Hooks[callback](work, options)])
      const { renders } = view
      for (const text of "ab") for (const run of view.current) run(text)
      await to(1000)
      expect(starts).toEqual(runs.flatMap((run) => [run, run]))
      expect(view.renders).toBe(renders)
    }
  )

  it.each([
    ["useThrottledState", "useThrottledValue", wait, [1, 1], [2, 2]],
    ["useDebouncedState", "useDebouncedValue", wait, [0, 0], [2, 2]],
    ["useRateLimitedState", "useRateLimitedValue", limit, [1, 1], [1, 2]]
  ])("%s and %s pace a value", async (state, value, options, atOnce, later) => {
    const page = stage(strict)
    const view = await page.hook((input) => [Hooks[state](0, options), Hooks[value](input, options)], 0)
    for (const next of [1, 2]) {
      await page.do(() => view.current[0][1](next))
      await view.rerender(next)
    }
    expect(view.current.map(([shown]) => shown)).toEqual(atOnce)
    await to(100)
    expect(view.current.map(([shown]) => shown)).toEqual(later)
  })

  it("shows every queued value in turn", async () => {
    const { useQueuedValue } = await setUp()
    const view = await stage(strict).hook((value) => useQueuedValue(value, 100), 0)
    for (const next of [1, 2, 3]) await view.rerender(next)
    const shown = []
    for (const instant of [0, 100, 200]) shown.push(await to(instant).then(() => view.current))
    expect(shown).toEqual([1, 2, 3])
  })

  it("shows a queue's items, and stops and aborts it on unmount", async () => {
    const page = stage(strict)
    const signals: Array<AbortSignal> = []
    const handler = (name: string, { signal }: TaskContext) => {
      signals.push(signal)
      return work(name)
    }
    const view = await page.hook(() => Hooks.useAsyncQueuedState(handler, { concurrency: 1 }))
    await page.do(() => [..."abc"].map((name) => view.current[1](name)))
    expect(view.current[0]).toEqual(["b", "c"])
    page.unmount()
    await to(1000)
    expect(starts).toEqual(["a@0"])
    expect(signals.map((signal) => signal.aborted)).toEqual([true])
  })

  it("renders Subscribe's children without their parent", async () => {
    const page = stage(strict)
    const rendered = vi.fn()
    const Parent = () => {
      const debouncer = Hooks.useDebouncer(work, wait)
      rendered(debouncer)
      return <Hooks.Subscribe source={debouncer} selector={(state) => state.waiting}>{String}</Hooks.Subscribe>
    }
    await page.render(<Parent />)
    const [debouncer] = rendered.mock.lastCall!
    rendered.mockClear()
    await page.do(() => [..."ab"].map((text) => debouncer.run(text)))
    expect(page.text()).toBe("2")
    await to(100)
    expect(page.text()).toBe("0")
    expect(rendered).not.toHaveBeenCalled()
  })
})
