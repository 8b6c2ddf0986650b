import { expect, it } from "vitest"
import { after, fate, finish, starts, time, work } from "./support.js"

const setUp = () => after("funqueue-promise", { resize: work })

it("orders by arguments, and refuses the call that overflows", async () => {
  const { queuedResize } = await setUp()
  const calls = [9, 5, 1, 3, 2].map((width) => fate(queuedResize(width)))
  expect(await finish(Promise.all(calls))).toEqual([9, 5, 1, 3, "QueueFull"])
  expect(starts).toEqual(["9@0", "1@100", "3@200", "5@300"])
})

it("pauses and resumes", async () => {
  const { queue, queuedResize } = await setUp()
  queue.pause()
  queuedResize(1)
  await time.to(500)
  queue.resume()
  expect(starts).toEqual(["1@500"])
})
