import * as Solid from "solid-js"
import { afterEach, beforeEach, expect, it, onTestFinished, vi } from "vitest"
import { createLimiter } from "../../src/promise/index.js"
import * as Paced from "../../src/solid/index.js"
import { fate, makeTime, recorder, type Time, unhandledDuring } from "../pacing/time.js"

let time: Time

beforeEach(() => {
  expect("onSettled" in Solid ? "2" : "1").toBe(process.env.MAJOR)
  expect(Solid.DEV).toBeDefined()
  time = makeTime()
  vi.spyOn(console, "warn")
})

afterEach(() => {
  const warnings = vi.mocked(console.warn).mock.calls
  vi.restoreAllMocks()
  expect(warnings).toEqual([])
})

/** Solid 2 applies writes in a microtask. */
const settle = (): Promise<void> => time.to(time.now())

/** Runs `setUp` as the body of a component. */
const mount = async <T>(setUp: () => T): Promise<readonly [T, () => void]> => {
  let result!: T
  const dispose = Solid.createRoot((dispose) => {
    Solid.createComponent(() => void (result = setUp()), {})
    return dispose
  })
  await settle()
  return [result, dispose]
}

it("state primitives pace their setters", async () => {
  const { clock } = time
  const [all] = await mount(() => [
    Paced.createThrottledState(0, { wait: 100, clock }),
    Paced.createDebouncedState(0, { wait: 200, clock }),
    Paced.createRateLimitedState(0, { limit: 2, window: 300, clock })
  ])
  for (const [, set] of all) for (let i = 0; i < 3; i++) set((n) => n + 1)
  const shown = []
  for (const instant of [0, 100, 200, 300]) {
    await time.to(instant)
    shown.push(all.map(([value]) => value()).join(""))
  }
  expect(shown).toEqual(["102", "202", "212", "212"])
})

it("value primitives follow their input, and spend nothing at first", async () => {
  const { clock } = time
  const [input, setInput] = Solid.createSignal("a")
  const [all] = await mount(() => [
    Paced.createThrottledValue(input, { wait: 100, clock }),
    Paced.createDebouncedValue(input, { wait: 200, clock }),
    Paced.createRateLimitedValue(input, { limit: 1, window: 300, clock })
  ])
  for (const next of ["b", "c", "d"]) {
    setInput(next)
    await settle()
  }
  const shown = []
  for (const instant of [0, 100, 200, 300]) {
    await time.to(instant)
    shown.push(all.map(([value]) => value()).join(""))
  }
  expect(shown).toEqual(["bab", "dab", "ddb", "ddd"])
})

it("a value may be a function or a promise", async () => {
  const values = [vi.fn(), new Promise(() => {}), "plain"]
  const [index, setIndex] = Solid.createSignal(0)
  const [[value]] = await mount(() => Paced.createThrottledValue(() => values[index()], { wait: 0, clock: time.clock }))
  for (const next of [0, 1, 2]) {
    setIndex(next)
    await settle()
    expect(value()).toBe(values[next])
  }
  expect(values[0]).not.toHaveBeenCalled()
})

it("may be called from the body of a component", async () => {
  const [value] = await mount(() => {
    const [value, set] = Paced.createThrottledState(0, { wait: 100, clock: time.clock }, (state) => state.totals)
    set(1)
    return value
  })
  expect(value()).toBe(1)
})

it("follows options given as an accessor or as getters", async () => {
  const { fn, runs } = recorder(time)
  const [wait, setWait] = Solid.createSignal(100)
  const [[debounced, batched]] = await mount(() =>
    [
      Paced.createDebouncedCallback(fn<string>, () => ({ wait: wait(), clock: time.clock })),
      Paced.createBatchedCallback((items: Array<string>) => fn(items), {
        get wait() {
          return wait() * 2
        },
        clock: time.clock
      })
    ] as const
  )
  void [debounced("a"), batched("b"), batched("c")]
  setWait(300)
  await time.to(1000)
  expect(runs).toEqual(["a@300", "b,c@600"])
})

it("follows an option that lives in a store", async () => {
  const isCurrent = "createStore" in Solid
  const { createStore } = isCurrent ? Solid : await import("./v1/node_modules/solid-js/store/dist/dev.js")
  const [settings, set] = createStore({ rate: { limit: 1, window: 1000 } })
  const { rate } = settings
  const [limiter] = await mount(() => Paced.createLimiter({ rate, clock: time.clock }))
  if (isCurrent) set((draft) => void (draft.rate.limit = 7))
  else set("rate", "limit", 7)
  await settle()
  expect(limiter.stats().rates[0].limit).toBe(7)
})

it("notifies only when the selection changes", async () => {
  const seen: Array<boolean> = []
  const [debouncer] = await mount(() => {
    const made = Paced.createDebouncer(() => {}, { wait: 100, clock: time.clock }, (s) => ({ busy: s.waiting > 0 }))
    Solid.createMemo(() => seen.push(made.state().busy))
    return made
  })
  for (const instant of [10, 20, 1000]) {
    void debouncer.run()
    await time.to(instant)
  }
  expect(seen).toEqual([false, true, false])
})

it("createAsyncRateLimiter gives results, refusals and a live remainder", async () => {
  const [limiter, dispose] = await mount(() =>
    Paced.createAsyncRateLimiter(
      async (n: number) => n * 2,
      { limit: 1, window: 500, clock: time.clock },
      (s) => s.remaining
    )
  )
  expect([await limiter.run(2), await fate(limiter.run(3))]).toEqual([4, "WaitExceeded"])
  await time.to(499)
  expect(limiter.state()).toBe(0)
  await time.to(500)
  expect(limiter.state()).toBe(1)
  await limiter.run(1)
  dispose()
  await settle()
  expect(time.timers()).toBe(0)
})

it("Subscribe follows its source, also when that is replaced", async () => {
  const limiters = [1, 5].map((concurrency) => createLimiter({ concurrency, clock: time.clock }))
  const [index, setIndex] = Solid.createSignal(0)
  const [available] = await mount(() =>
    Paced.Subscribe({
      get source() {
        return limiters[index()]
      },
      selector: (stats) => stats.available,
      children: (selected) => selected
    })
  )
  await limiters[0].acquire()
  await settle()
  expect(available()).toBe(0)
  setIndex(1)
  await settle()
  expect(available()).toBe(5)
})

it("disposal drops and aborts, with no unhandled rejection", async () => {
  const { clock } = time
  const signals: Array<AbortSignal> = []
  const hold = (signal: AbortSignal) => new Promise(() => signals.push(signal))
  const run = vi.fn()
  const [{ debounced, limiter, queued: [pending, add] }, dispose] = await mount(() => ({
    debounced: Paced.createDebouncedCallback(run, { wait: 100, clock }),
    limiter: Paced.createLimiter({ concurrency: 1, clock }),
    queued: Paced.createAsyncQueuedState((_: string, { signal }) => hold(signal), { concurrency: 1, clock })
  }))
  const calls = [debounced(), limiter.run(({ signal }) => hold(signal)), limiter.run(run)]
  void [add("a"), add("b")]
  await settle()
  expect(pending()).toEqual(["b"])
  expect(await unhandledDuring(dispose)).toEqual([])
  expect(await Promise.all(calls.map(fate))).toEqual(["Cleared", "AbortError", "AbortError"])
  await time.to(1000)
  expect(signals.map((signal) => signal.aborted)).toEqual([true, true])
  expect(run).not.toHaveBeenCalled()
})

it("uses only the latest onUnmount", async () => {
  const log: Array<string> = []
  const [name, setName] = Solid.createSignal("A")
  const [save, dispose] = await mount(() =>
    Paced.createDebouncedCallback(() => log.push("run"), () => {
      const current = name()
      return { wait: 100, clock: time.clock, onUnmount: (debouncer) => void [log.push(current), debouncer.flush()] }
    })
  )
  void save()
  setName("B")
  await settle()
  dispose()
  expect(log).toEqual(["B", "run"])
})

it("refuses a plain value where an accessor belongs", () => {
  expect(() => Paced.createDebouncedValue("text" as never, { wait: 1 })).toThrow("Invalid value: got \"text\"")
})

it("a duration, or an accessor of one, stands for { wait }", async () => {
  vi.useFakeTimers({ now: 0, toFake: ["setTimeout", "clearTimeout", "performance", "Date"] })
  onTestFinished(() => void vi.useRealTimers())
  const [text, setText] = Solid.createSignal("a")
  const [wait, setWait] = Solid.createSignal(100)
  const [values] = await mount(() => [Paced.createDebouncedValue(text, 200), Paced.createDebouncedValue(text, wait)])
  setWait(300)
  setText("b")
  await settle()
  const shown = []
  for (const step of [199, 1, 100]) {
    vi.advanceTimersByTime(step)
    await settle()
    shown.push(values.map(([value]) => value()).join(""))
  }
  expect(shown).toEqual(["aa", "ba", "bb"])
})
