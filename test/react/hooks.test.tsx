// @vitest-environment happy-dom
import * as React from "react"
import { hydrateRoot } from "react-dom/client"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { Adaptive, createLimiter, type TaskContext } from "../../src/promise/index.js"
import * as Hooks from "../../src/react/index.js"
import { fate, recorder, unhandledDuring } from "../pacing/time.js"
import { forbidWarnings, stage } from "./render.js"

forbidWarnings()

/** A task that ends only when it is aborted. */
const endless = (signals: Array<AbortSignal>) => ({ signal }: TaskContext) =>
  new Promise((_, reject) => {
    signals.push(signal)
    signal.addEventListener("abort", () => reject(signal.reason))
  })

describe.each([["plain", false], ["StrictMode", true]])("%s", (_, strict) => {
  it("useThrottledState sets now, then once per wait", async () => {
    const s = stage(strict)
    const view = await s.hook(() => Hooks.useThrottledState(0, { wait: 1000, clock: s.clock }))
    const [, set] = view.current
    await s.do(() => [set(1), set(2), set((n) => n + 10)])
    await s.to(999)
    expect(view.current[0]).toBe(1)
    await s.to(1000)
    expect(view.current[0]).toBe(11)
    expect(view.current[1]).toBe(set)
  })

  it("useDebouncedState and useRateLimitedState", async () => {
    const s = stage(strict)
    const view = await s.hook(() => ({
      debounced: Hooks.useDebouncedState(() => "", { wait: 100, clock: s.clock }),
      limited: Hooks.useRateLimitedState(0, { limit: 2, window: 500, clock: s.clock }, (state) => state.remaining)
    }))
    await s.do(() => {
      view.current.debounced[1]("a")
      expect([1, 2, 3].map((n) => view.current.limited[1](n))).toEqual([true, true, false])
    })
    const shown = () => [view.current.debounced[0], view.current.limited[0], view.current.limited[2].state]
    expect(shown()).toEqual(["", 2, 0])
    await s.to(500)
    expect(shown()).toEqual(["a", 2, 2])
  })

  it("value hooks follow their input, and spend nothing on the first render", async () => {
    const s = stage(strict)
    const { clock } = s
    const view = await s.hook((input: string) =>
      [
        Hooks.useThrottledValue(input, { wait: 100, clock })[0],
        Hooks.useDebouncedValue(input, { wait: 200, clock })[0],
        Hooks.useRateLimitedValue(input, { limit: 1, window: 300, clock })[0]
      ].join(""), "a")
    for (const input of ["b", "c", "d"]) await view.rerender(input)
    const shown = [view.current]
    for (const instant of [100, 200, 300]) {
      await s.to(instant)
      shown.push(view.current)
    }
    expect(shown).toEqual(["bab", "dab", "ddb", "ddd"])
  })

  it("a value that returns to what is shown replaces the waiting one, and a function stays a value", async () => {
    const s = stage(strict)
    const [a, b] = [vi.fn(), vi.fn()]
    const view = await s.hook(
      (input: () => void) => Hooks.useDebouncedValue(input, { wait: 100, clock: s.clock })[0],
      a
    )
    await view.rerender(b)
    await view.rerender(a)
    await s.to(100)
    expect(view.current).toBe(a)
    await view.rerender(b)
    await s.to(200)
    expect(view.current).toBe(b)
    expect([a.mock.calls, b.mock.calls]).toEqual([[], []])
  })

  it("a value catches up when it is enabled again", async () => {
    const s = stage(strict)
    const view = await s.hook(
      ([input, enabled]: [string, boolean]) =>
        Hooks.useThrottledValue(input, { wait: 100, enabled, clock: s.clock })[0],
      ["a", false]
    )
    await view.rerender(["b", false])
    expect(view.current).toBe("a")
    await view.rerender(["b", true])
    expect(view.current).toBe("b")
  })

  it("uses only B when rendered with callback A, then B, then unmounted", async () => {
    const s = stage(strict)
    const log: Array<string> = []
    const view = await s.hook((name: string) =>
      Hooks.useDebouncedCallback(() => log.push(`run ${name}`), {
        wait: 100,
        clock: s.clock,
        onUnmount: (debouncer) => void [log.push(`unmount ${name}`), debouncer.flush()]
      }), "A")
    const first = view.current
    void first()
    await view.rerender("B")
    expect(view.current).toBe(first)
    s.unmount()
    expect(log).toEqual(["unmount B", "run B"])
  })

  it("applies changed and removed options, and the latest function options", async () => {
    const s = stage(strict)
    const { fn, runs } = recorder(s.time)
    const view = await s.hook(
      (options: object) =>
        Hooks.useBatchedCallback((items: Array<number>) => fn(items), { wait: 100, ...options, clock: s.clock }),
      { maxSize: 2, maxCost: 9, cost: () => 9 }
    )
    await view.rerender({ wait: 300, maxCost: 9, cost: () => 1 })
    void [1, 2, 3].map(view.current)
    await s.to(1000)
    expect(runs).toEqual(["1,2,3@300"])
  })

  it("renders again only when the selection changes", async () => {
    const s = stage(strict)
    const view = await s.hook(() => ({
      silent: Hooks.useThrottler(() => {}, { wait: 100, clock: s.clock }),
      watched: Hooks.useDebouncer(() => {}, { wait: 100, clock: s.clock }, (state) => ({ busy: state.waiting > 0 }))
    }))
    const perRender = view.renders
    const { silent, watched } = view.current
    await s.do(() => [silent.run(), silent.run()])
    expect(view.renders).toBe(perRender)
    for (let i = 0; i < 3; i++) await s.do(watched.run)
    expect([view.renders / perRender, view.current.watched.state]).toEqual([2, { busy: true }])
    const busy = view.current.watched
    await view.rerender()
    expect(view.current.watched).toBe(busy)
    await s.to(100)
    expect([view.renders / perRender, view.current.watched.state]).toEqual([4, { busy: false }])
    expect(view.current.silent).toBe(silent)
    expect(view.current.watched.run).toBe(watched.run)
  })

  it("Subscribe renders without its parent, also for a limiter made elsewhere", async () => {
    const s = stage(strict)
    const limiter = createLimiter({ rate: "1/s", clock: s.clock })
    const parent = vi.fn()
    const App = () => {
      parent()
      return (
        <Hooks.Subscribe source={limiter} selector={(stats) => [stats.waiting, stats.rates[0].remaining]}>
          {([waiting, remaining]) => `${waiting} waiting, ${remaining} left`}
        </Hooks.Subscribe>
      )
    }
    await s.render(<App />)
    parent.mockClear()
    await s.do(() => [limiter.run(() => {}), limiter.run(() => {})])
    expect(s.text()).toBe("1 waiting, 0 left")
    await s.to(1000)
    expect(s.text()).toBe("0 waiting, 0 left")
    await s.to(2000)
    expect(s.text()).toBe("0 waiting, 1 left")
    expect(parent).not.toHaveBeenCalled()
    await s.do(() => limiter.run(() => {}))
    s.unmount()
    expect(s.time.timers()).toBe(0)
  })

  it("keeps a call that a child makes once, as it mounts", async () => {
    const s = stage(strict)
    const { fn, runs } = recorder(s.time)
    const Child = ({ save }: { save: (text: string) => unknown }) => {
      const done = React.useRef(false)
      React.useEffect(() => {
        if (!done.current) save("hello")
        done.current = true
      }, [save])
      return null
    }
    const Parent = () => <Child save={Hooks.useDebouncedCallback(fn, { wait: 100, clock: s.clock })} />
    await s.render(<Parent />)
    await s.to(100)
    expect(runs).toEqual(["hello@100"])
  })

  it("unmounting a pacer drops, aborts and refuses, with no unhandled rejection", async () => {
    const s = stage(strict)
    const signals: Array<AbortSignal> = []
    const view = await s.hook(() => {
      const throttler = Hooks.useThrottler((): Promise<unknown> => endless(signals)(throttler as never), {
        wait: 100,
        clock: s.clock
      })
      return throttler
    })
    const { run } = view.current
    const calls = [run(), run()]
    expect(await unhandledDuring(() => [s.unmount(), calls.push(run())])).toEqual([])
    expect(await Promise.all(calls.map(fate))).toEqual(["AbortError", "Cleared", "Cleared"])
    expect(signals.map((signal) => signal.aborted)).toEqual([true])
    expect(s.time.timers()).toBe(0)
  })

  it("unmounting a limiter aborts calls of every kind", async () => {
    const s = stage(strict)
    const signals: Array<AbortSignal> = []
    const task = endless(signals)
    const { current: limiter } = await s.hook(() => Hooks.useLimiter({ concurrency: 2, clock: s.clock }))
    const calls: Array<Promise<unknown>> = [
      limiter.run(task, { signal: new AbortController().signal }),
      limiter.map([1], (_item, _index, context) => task(context)),
      limiter.wrap(() => "ran")(),
      limiter.acquire()
    ]
    expect(await unhandledDuring(() => [s.unmount(), calls.push(limiter.run(task))])).toEqual([])
    expect(await Promise.all(calls.map(fate))).toEqual(Array(5).fill("AbortError"))
    expect(signals.map((signal) => signal.aborted)).toEqual([true, true])
    expect(limiter.stats()).toMatchObject({ running: 0, waiting: 0 })
  })

  it("a limiter takes live options, and a render neither undoes a pause nor restarts an inline Adaptive", async () => {
    const s = stage(strict)
    const view = await s.hook(
      (queue: object) =>
        Hooks.useLimiter(
          { concurrency: Adaptive.aimd({ initial: 1 }), paused: false, queue, clock: s.clock },
          (all) => all
        ),
      { capacity: 0 }
    )
    const events: Array<string> = []
    view.current.subscribe((event) => events.push(event._tag))
    await s.do(() => view.current.pause())
    await view.rerender({ capacity: 0 })
    expect(events).toEqual(["Paused"])
    await view.rerender({ order: "lifo" })
    await s.do(() => view.current.run(() => {}))
    expect(view.current.state).toMatchObject({ paused: true, waiting: 1 })
    s.unmount()
  })

  it("useAsyncQueuedState shows pending items, and unmounting stops the queue", async () => {
    const s = stage(strict)
    const signals: Array<AbortSignal> = []
    const view = await s.hook((concurrency: number) =>
      Hooks.useAsyncQueuedState(
        (_item: string, context) => endless(signals)(context),
        { concurrency, clock: s.clock },
        (state) => state.active
      ), 1)
    const [, add, queue] = view.current
    await s.do(() => ["a", "b", "c"].map((item) => add(item)))
    expect([view.current[0], view.current[2].state]).toEqual([["b", "c"], ["a"]])
    await view.rerender(2)
    expect([view.current[0], view.current[2].state]).toEqual([["c"], ["a", "b"]])
    expect(await unhandledDuring(() => [queue.run("d"), s.unmount()])).toEqual([])
    expect(signals.map((signal) => signal.aborted)).toEqual([true, true])
    expect(add("late")).toBe(false)
    expect(queue.getState()).toMatchObject({ pending: [], active: [] })
  })

  it("onUnmount can let a queue finish", async () => {
    const s = stage(strict)
    const { fn, runs } = recorder(s.time)
    const { current: queue } = await s.hook(() =>
      Hooks.useAsyncQueuer((item: string) => fn(item), { rate: "1/s", clock: s.clock, onUnmount: () => {} })
    )
    void ["a", "b"].map((item) => queue.add(item))
    s.unmount()
    await s.to(1000)
    expect(runs).toEqual(["a@0", "b@1000"])
  })

  it.runIf("Activity" in React)("stops while an Activity hides it, and works again when shown", async () => {
    const s = stage(strict)
    const Text = ({ input }: { input: string }) => Hooks.useDebouncedValue(input, { wait: 100, clock: s.clock })[0]
    const show = (mode: "visible" | "hidden", input: string) =>
      s.render(
        <React.Activity mode={mode}>
          <b>
            <Text input={input} />
          </b>
        </React.Activity>
      )
    await show("visible", "a")
    await show("visible", "b")
    await show("hidden", "b")
    expect(s.time.timers()).toBe(0)
    await s.to(500)
    await show("visible", "b")
    expect(s.text()).toBe("a")
    await s.to(600)
    expect(s.text()).toBe("b")
  })
})

it("hydrates the markup of a server", async () => {
  const s = stage(false)
  const element = document.createElement("div")
  element.innerHTML = "<p>a 3</p>"
  const App = () => {
    const [value, limiter] = Hooks.useRateLimitedValue("a", { limit: 3, window: 100 }, (state) => state.remaining)
    return <p>{`${value} ${limiter.state}`}</p>
  }
  const onRecoverableError = vi.fn()
  await s.do(() => hydrateRoot(element, <App />, { onRecoverableError }))
  expect(onRecoverableError).not.toHaveBeenCalled()
  expect(element.innerHTML).toBe("<p>a 3</p>")
})

it("a duration stands for { wait }, and may change", async () => {
  vi.useFakeTimers({ now: 0 })
  onTestFinished(() => void vi.useRealTimers())
  const s = stage(false)
  const save = vi.fn()
  const view = await s.hook(({ text, wait }: { text: string; wait: number }) => ({
    shown: Hooks.useDebouncedValue(text, wait)[0],
    paced: [
      Hooks.useDebouncedCallback(save, wait),
      Hooks.useThrottler(save, wait).run,
      Hooks.useBatcher(save, wait).run
    ]
  }), { text: "a", wait: 100 })
  await view.rerender({ text: "b", wait: 300 })
  await s.do(() => view.current.paced.forEach((call) => call("x")))
  await s.do(() => vi.advanceTimersByTime(299))
  expect([view.current.shown, save.mock.calls.length]).toEqual(["a", 1])
  await s.do(() => vi.advanceTimersByTime(1))
  expect([view.current.shown, save.mock.calls.length]).toEqual(["b", 3])
})
