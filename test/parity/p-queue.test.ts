import { expect, it } from "vitest"
import { after, api, fate, finish, starts, task, time } from "./support.js"

it("applies a cap and an interval, and waits for idle", async () => {
  const { add, queue } = await after("p-queue")
  for (const name of "abcd") add(task(name))
  expect(queue.stats()).toMatchObject({ running: 2, waiting: 2 })
  expect(await finish(queue.idle().then(time.now))).toBe(1100)
  expect(starts).toEqual(["a@0", "b@0", "c@100", "d@1000"])
})

it("changes a waiting call's priority", async () => {
  const { add, queue, setPriority } = await after("p-queue")
  queue.pause()
  for (const name of "abc") add(task(name), name)
  expect(setPriority("c", 5)).toBe(1)
  queue.resume()
  await time.to(1000)
  expect(starts).toEqual(["c@0", "a@0", "b@100"])
})

it.each([[false, 500], [true, 50]])(
  "times out, and with releaseOnAbort %s frees the slot at %i",
  async (release, at) => {
    const queue = api.createLimiter({ concurrency: 1 })
    const slow = fate(queue.run(task("slow", 500), { timeout: 50, releaseOnAbort: release }))
    expect(await finish(Promise.all([slow, queue.run(time.now)]))).toEqual(["TimeoutError", at])
  }
)
