import { expect, it, vi } from "vitest"
import { after, finish, starts, time, work } from "./support.js"

const setUp = async () => {
  const onSettled = vi.fn()
  const getPriority = (file: string) => file === "urgent" ? 1 : 0
  const { queue } = await after("Pacer: async queuer", { upload: (file: string) => work(file), getPriority, onSettled })
  return { onSettled, queue }
}

it("works through items by priority, within its concurrency and size", async () => {
  const { onSettled, queue } = await setUp()
  expect(["a", "bad", "c", "d", "urgent", "f"].map((file) => queue.add(file)).lastIndexOf(true)).toBe(4)
  expect(queue.getState())
    .toMatchObject({ status: "running", active: ["a", "bad"], pending: ["urgent", "c", "d"], full: true })
  await finish(queue.drain())
  expect(starts).toEqual(["a@0", "bad@0", "urgent@100", "c@100", "d@200"])
  expect(onSettled.mock.calls.flat()).toEqual(["a", "bad", "urgent", "c", "d"])
  expect(queue.getState()).toMatchObject({ status: "idle", totals: { added: 6, succeeded: 4, failed: 1, refused: 1 } })
})

it("has success and error hooks", async () => {
  const { queue } = await setUp()
  const hooks = { onSuccess: vi.fn(), onError: vi.fn() }
  queue.update(hooks)
  for (const file of ["a", "bad"]) queue.add(file)
  await finish(queue.drain())
  expect(hooks.onSuccess.mock.calls).toEqual([["a", "a"]])
  expect(hooks.onError.mock.calls).toEqual([[new Error("bad"), "bad"]])
})

it("stops, lets items expire, and starts", async () => {
  const { queue } = await setUp()
  const onRefused = vi.fn()
  queue.update({ onRefused })
  queue.pause()
  queue.add("old")
  await time.to(3000)
  queue.add("new")
  await time.to(6000)
  expect(queue.getState()).toMatchObject({ status: "paused", pending: ["new"], totals: { expired: 1 } })
  expect(onRefused.mock.calls).toMatchObject([[{ reason: { _tag: "WaitExceeded" } }, "old"]])
  queue.resume()
  expect(starts).toEqual(["new@6000"])
})

it("flushes in spite of a pause, within the limits", async () => {
  const { queue } = await setUp()
  queue.pause()
  for (const file of "abc") queue.add(file)
  expect(await finish(queue.flush().then(time.now))).toBe(200)
  expect(starts).toEqual(["a@0", "b@0", "c@100"])
  queue.add("d")
  expect(queue.clear()).toEqual(["d"])
})
