import { describe, expect, it, vi } from "vitest"
import { after, api, fate, finish, starts, time, work } from "./support.js"

const setUp = async () => {
  const onError = vi.fn()
  const save = (text: string) => work(text, 10)
  return Object.assign(await after("Pacer: throttler, debouncer, batcher", { save, onError }), { onError })
}

it.each([
  ["throttled", {}, ["a@0", "b@100"], ["a", "b"]],
  ["throttled", { leading: false }, ["b@100"], ["b", "b"]],
  ["throttled", { trailing: false }, ["a@0"], ["a", "a"]],
  ["debounced", {}, ["b@160"], ["b", "b"]],
  ["debounced", { leading: true }, ["a@0", "b@160"], ["a", "b"]],
  ["debounced", { leading: true, trailing: false }, ["a@0"], ["a", "a"]],
  ["batched", {}, ["a@100", "b@100"], ["a", "b"]],
  ["batched", { maxSize: 2 }, ["a@60", "b@60"], ["a", "b"]]
])("%s with %o runs %j and gives %j", async (kind, options, runs, results) => {
  const paced = (await setUp())[kind]
  paced.update(options)
  const first = paced("a")
  await time.to(60)
  expect(await finish(Promise.all([first, paced("b")]))).toEqual(results)
  expect(starts).toEqual(runs)
})

it("runs a sync function within the call, and has its result at once", () => {
  const paced = [
    api.throttle((n: number) => n * 2, { wait: 100 }),
    api.debounce((n: number) => n * 2, { wait: 100, leading: true }),
    api.batch((all: Array<number>) => all.map((n) => n * 2), { wait: 100, maxSize: 1 })
  ]
  for (const call of paced) call(21)
  expect(paced.map((call) => call.getState().lastResult)).toEqual([42, 42, [42]])
})

it("tells the error hook without throwing, for a caller that catches", async () => {
  const { onError, saveQuietly } = await setUp()
  expect(await finish(saveQuietly("bad"))).toBeUndefined()
  expect(onError.mock.calls).toEqual([[new Error("bad")]])
})

describe.each(["throttled", "debounced", "batched"])("%s", (kind) => {
  const result = kind === "batched" ? ["a"] : "a"
  /** Every call waits, so that the three behave alike. */
  const trailing = async () => {
    const { onError, [kind]: paced } = await setUp()
    if (kind === "throttled") paced.update({ leading: false })
    return { onError, paced }
  }

  it("cancels and flushes", async () => {
    const { paced } = await trailing()
    const cancelled = fate(paced("x"))
    paced.cancel()
    paced("a")
    expect(await finish(Promise.all([cancelled, paced.flush()]))).toEqual(["Cleared", result])
    expect(starts).toEqual(["a@0"])
  })

  it("is switched off and on", async () => {
    const { paced } = await trailing()
    paced.update({ enabled: false })
    expect(await fate(paced("x"))).toBe("Cleared")
    paced.update({ enabled: true })
    await finish(paced("a"))
    expect(starts).toEqual(["a@100"])
  })

  it("tells pending and executing, arguments and result, times and counts", async () => {
    const { paced } = await trailing()
    paced("a")
    expect(paced.getState()).toMatchObject({ waiting: 1, running: 0, lastArgs: ["a"], nextRunAt: 100 })
    await time.to(105)
    expect(paced.getState()).toMatchObject({ waiting: 0, running: 1, lastRunAt: 100, nextRunAt: undefined })
    await time.to(110)
    expect(paced.getState())
      .toMatchObject({ running: 0, lastResult: result, totals: { calls: 1, started: 1, finished: 1, failed: 0 } })
  })

  it("tells the error hook, and throws only at a caller that awaits", async () => {
    const { onError, paced } = await trailing()
    paced("bad, ignored")
    await time.to(1000)
    await expect(finish(paced("bad"))).rejects.toThrow("bad")
    expect(onError.mock.calls).toEqual(
      ["bad, ignored", "bad"].map((text) => kind === "batched" ? [new Error(text), [text]] : [new Error(text)])
    )
    expect(paced.getState().totals.failed).toBe(2)
  })
})
