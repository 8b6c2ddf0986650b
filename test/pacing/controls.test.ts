/** What every pacer does alike. */
import { build } from "esbuild"
import { describe, expect, it, vi } from "vitest"
import { batch, debounce, InvalidOptions, rateLimit, throttle } from "../../src/promise/index.js"
import { fate, makeTime, unhandledDuring } from "./time.js"

type Make = (fn: (value: string) => unknown, options: object) => ReturnType<typeof debounce<[string], unknown>>

const waitingKinds: Record<string, Make> = {
  throttle: (fn, options) => throttle(fn, { wait: 100, leading: false, ...options }),
  debounce: (fn, options) => debounce(fn, { wait: 100, ...options }),
  batch: (fn, options) =>
    batch(async (items: Array<string>) => [await fn(items.at(-1)!), ...items.slice(1)], { wait: 100, ...options })
}

describe.each(Object.entries(waitingKinds))("%s", (kind, make) => {
  const setUp = (fn: (value: string) => unknown = (value) => value, options = {}) => {
    const time = makeTime()
    const spy = vi.fn(fn)
    return { time, spy, paced: make(spy, { ...options, clock: time.clock }) }
  }

  it.each(
    [
      ["cancel", "Cleared"],
      ["abort", "Cleared"],
      ["reset", "Cleared"],
      ["close", "Closed"]
    ] as const
  )("%s answers waiting callers with %s, and leaves no timer", async (control, reason) => {
    const { paced, spy, time } = setUp()
    const calls = [fate(paced("a")), fate(paced("b"))]
    void paced[control]()
    expect(await Promise.all(calls)).toEqual([reason, reason])
    expect(time.timers()).toBe(0)
    await time.to(1000)
    expect(spy).not.toHaveBeenCalled()
  })

  it("lets dropped calls be ignored", async () => {
    const { paced } = setUp()
    const unhandled = await unhandledDuring(() => {
      for (const drop of [paced.cancel, paced.reset, () => paced.update({ enabled: false }), paced.close]) {
        void [paced("a"), paced("b"), drop(), paced("c")]
      }
    })
    expect(unhandled).toEqual([])
  })

  it("reports an ignored failure as unhandled, unless onError hears of it", async () => {
    const error = new Error("no")
    const { paced, time } = setUp(() => Promise.reject(error))
    expect(await unhandledDuring(() => (void paced("a"), time.to(100)))).toEqual([error])
    const onError = vi.fn()
    paced.update({ onError })
    expect(await unhandledDuring(() => (void paced("a"), time.to(200)))).toEqual([])
    const awaited = paced("a")
    await time.to(300)
    await expect(awaited).rejects.toBe(error)
    const heard = kind === "batch" ? [error, ["a"]] : [error]
    expect(onError.mock.calls).toEqual([heard, heard])
    expect(paced.getState()).toMatchObject({ lastError: error, totals: { failed: 3 } })
  })

  it("flushes once", async () => {
    const { paced, spy, time } = setUp()
    expect(await paced.flush()).toBeUndefined()
    const call = paced("a")
    void paced.flush()
    expect(spy).toHaveBeenCalledOnce()
    expect(await call).toBe("a")
    await time.to(1000)
    expect(spy).toHaveBeenCalledOnce()
  })

  it("drops waiting and later calls while disabled", async () => {
    const { paced, time } = setUp()
    const calls = [fate(paced("a"))]
    paced.update({ enabled: false })
    calls.push(fate(paced("b")))
    paced.update({ enabled: undefined })
    calls.push(fate(paced("c")))
    await time.to(1000)
    expect(await Promise.all(calls)).toEqual(["Cleared", "Cleared", "c"])
    expect(paced.getState().totals).toMatchObject({ calls: 3, cancelled: 1, refused: 1, started: 1 })
  })

  it("aborts a run: the caller is answered, the signal fires, and it is no failure", async () => {
    const signals: Array<AbortSignal> = []
    const onError = vi.fn()
    const { paced, time } = setUp(async () => {
      const { signal } = paced
      signals.push(signal)
      await time.sleep(500)
      signal.throwIfAborted()
    }, { onError })
    const first = fate(paced("a"))
    await time.to(100)
    paced.abort()
    expect(await first).toBe("AbortError")
    expect(paced.getState().running).toBe(1)
    void paced("b")
    await time.to(2000)
    expect(signals.map((signal) => signal.aborted)).toEqual([true, false])
    expect(paced.getState()).toMatchObject({ running: 0, totals: { finished: 2, failed: 0 } })
    expect(onError).not.toHaveBeenCalled()
  })

  it("closes when the run in progress has ended", async () => {
    const { paced, time } = setUp(() => time.sleep(500).then(() => "done"))
    const call = paced("a")
    await time.to(100)
    const closedAt = paced.close().then(time.now)
    await time.to(599)
    await time.to(600)
    expect([await closedAt, await call, await fate(paced("b"))]).toEqual([600, "done", "Closed"])
  })

  it("keeps one snapshot until something changes, and tells listeners", async () => {
    const { paced, time } = setUp(() => time.sleep(50))
    const seen: Array<string> = []
    const stop = paced.subscribe(() =>
      seen.push(`${paced.getState().waiting}/${paced.getState().running}@${time.now()}`)
    )
    const before = paced.getState()
    paced.cancel()
    await time.to(10)
    expect(paced.getState()).toBe(before)
    void paced("a")
    expect(paced.getState()).toMatchObject({ lastArgs: ["a"], nextRunAt: 110, lastRunAt: undefined })
    await time.to(160)
    expect(paced.getState()).toMatchObject({ nextRunAt: undefined, lastRunAt: 110 })
    stop()
    void paced("b")
    expect(seen).toEqual(["1/0@10", "0/1@110", "0/0@160"])
    expect(before).toMatchObject({ waiting: 0, totals: { calls: 0 } })
  })

  it("does not let a slow old run overwrite the result of a newer one", async () => {
    const { paced, time } = setUp((name) => time.sleep(name === "slow" ? 900 : 10).then(() => name))
    void paced("slow")
    await time.to(300)
    void paced("quick")
    await time.to(500)
    await time.to(2000)
    expect([paced.getState().lastResult].flat()).toEqual(["quick"])
  })

  it("changes nothing on a bad update", async () => {
    const { paced, time } = setUp()
    const call = paced("a")
    expect(() => paced.update({ enabled: false, wait: -1 })).toThrow("Invalid wait: got -1")
    await time.to(100)
    expect(await call).toBe("a")
  })
})

const fn = (): void => {}

it.each([
  [() => debounce(fn, {} as never), "Invalid wait: got undefined"],
  [() => debounce(fn, "soon"), "Invalid wait: got \"soon\""],
  [() => debounce(fn, 300, { leading: true } as never), "expected all options in the second"],
  [() => throttle(fn, 300, { leading: false } as never), "expected all options in the second"],
  [() => rateLimit(fn, 300 as never), "Invalid options: got 300"],
  [() => debounce(fn, { wait: 1, delay: 2 } as never), "Invalid delay: got 2"],
  [() => debounce(fn, { wait: 1, trailing: false }), "nothing would ever run"],
  [() => throttle(fn, { wait: 1, leading: false, trailing: false }), "nothing would ever run"],
  [() => throttle(fn, { wait: NaN }), "Invalid wait: got NaN"],
  [() => throttle(fn, { wait: 1, clock: {} as never }), "Invalid clock"],
  [() => throttle("fn" as never, { wait: 1 }), "Invalid fn: got \"fn\""],
  [() => batch(fn, { wait: 1, maxSize: 0 }), "Invalid maxSize: got 0"],
  [() => rateLimit(fn, { limit: 0, window: 1 }), "Invalid limit: got 0"],
  [() => rateLimit(fn, { limit: 1, window: 1 }).subscribe(1 as never), "Invalid listener: got 1"]
])("names a bad option: %#", (make, message) => {
  expect(make).toThrow(InvalidOptions)
  expect(make).toThrow(message)
})

it("is left out of a bundle that uses only createLimiter", async () => {
  const pacingIn = async (name: string): Promise<Array<string>> => {
    const { metafile } = await build({
      stdin: { contents: `export { ${name} } from "./src/promise/index.ts"`, resolveDir: "." },
      bundle: true,
      format: "esm",
      external: ["effect/*"],
      metafile: true,
      write: false
    })
    const { inputs } = Object.values(metafile.outputs)[0]
    return Object.keys(inputs).filter((file) => /\/pac(ing|ed)/.test(file) && inputs[file].bytesInOutput > 0)
  }
  expect(await pacingIn("createLimiter")).toEqual([])
  expect(await pacingIn("debounce")).toContain("src/internal/pacing/merging.ts")
})
