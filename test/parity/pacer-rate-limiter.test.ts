import { expect, it, vi } from "vitest"
import { after, fate, starts, time, work } from "./support.js"

/** One of the two calls a window allows has been made. */
const setUp = async () => {
  const onRefused = vi.fn()
  const { limited, ran } = await after("Pacer: rate limiter", { send: (text: string) => work(text, 0), onRefused })
  return { limited, onRefused, ran }
}

it("refuses instead of queueing, with a boolean or a result, and tells the reject hook", async () => {
  const { limited, onRefused, ran } = await setUp()
  expect([ran, await limited("b")]).toEqual([true, "b"])
  await time.to(300)
  expect([limited.tryRun("c"), await fate(limited("d"))]).toEqual([false, "WaitExceeded"])
  expect(onRefused.mock.calls.map(([error]) => error.retryAfter)).toEqual([700, 700])
  await time.to(5000)
  expect(starts).toEqual(["hello@0", "b@0"])
})

it.each([["fixed-window", true], ["sliding-window", false]])("counts in a %s", async (algorithm, fourth) => {
  const { limited } = await setUp()
  limited.update({ algorithm })
  await time.to(900)
  limited.tryRun("b")
  await time.to(1000)
  expect([limited.tryRun("c"), limited.tryRun("d")]).toEqual([true, fourth])
})

it("tells the remainder, the next window and counts, and resets", async () => {
  const { limited } = await setUp()
  expect(limited.getState().remaining).toBe(1)
  for (const text of "bc") limited.tryRun(text)
  expect(limited.getState())
    .toMatchObject({ remaining: 0, nextRunAt: 1000, totals: { calls: 3, started: 2, refused: 1 } })
  limited.reset()
  expect(limited.getState()).toMatchObject({ remaining: 2, nextRunAt: undefined, totals: { calls: 0 } })
})

it("changes options live, and keeps what was spent", async () => {
  const { limited } = await setUp()
  limited.update({ limit: 3 })
  expect([..."bcd"].map((text) => limited.tryRun(text))).toEqual([true, true, false])
})
