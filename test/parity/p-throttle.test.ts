import { expect, it, vi } from "vitest"
import { after, fate, finish, starts, time, work } from "./support.js"

const setUp = async () => {
  const controller = new AbortController()
  const onDelay = vi.fn()
  const getUser = (id: number) => work(id, 0)
  const { limiter, setEnabled, throttled } = await after("p-throttle", { getUser, signal: controller.signal, onDelay })
  return { controller, limiter, onDelay, setEnabled, throttled }
}

it.each([["strict", 1900], ["windowed", 1000]])("is %s", async (kind, fourth) => {
  const { limiter, throttled } = await setUp()
  if (kind === "windowed") limiter.update({ rate: { limit: 2, window: 1000, algorithm: "fixed-window" } })
  throttled(1)
  await time.to(900)
  await finish(Promise.all([2, 3, 4].map((id) => throttled(id))))
  expect(starts).toEqual(["1@0", "2@900", "3@1000", `4@${fourth}`])
})

it("gives notice of a delay, tells the queue's size, and aborts", async () => {
  const { controller, limiter, onDelay, throttled } = await setUp()
  const calls = [1, 2, 3, 4].map((id) => fate(throttled(id)))
  await time.to(10)
  expect(onDelay.mock.calls).toEqual([[3], [4]])
  expect(limiter.stats().waiting).toBe(2)
  controller.abort()
  expect(await Promise.all(calls)).toEqual([1, 2, "AbortError", "AbortError"])
  expect(limiter.stats().waiting).toBe(0)
})

it("switches off and on", async () => {
  const { setEnabled, throttled } = await setUp()
  for (const id of [1, 2, 3]) throttled(id)
  setEnabled(false)
  throttled(4)
  await time.to(5000)
  setEnabled(true)
  await finish(Promise.all([5, 6, 7].map((id) => throttled(id))))
  expect(starts).toEqual(["1@0", "2@0", "3@0", "4@0", "5@5000", "6@5000", "7@6000"])
})
