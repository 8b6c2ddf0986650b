import { expect, it } from "vitest"
import { after, fate, finish, starts, work } from "./support.js"

it("caps calls and keeps their results", async () => {
  const { users } = await finish(after("p-limit", { ids: [1, 2, 3], getUser: work }))
  expect(users).toEqual([1, 2, 3])
  expect(starts).toEqual(["1@0", "2@0", "3@100"])
})

it("counts calls, changes the cap and clears the queue", async () => {
  const { limiter } = await after("p-limit", { ids: [] })
  const calls = [1, 2, 3, 4, 5].map((id) => fate(limiter.wrap(work)(id)))
  expect(limiter.stats()).toMatchObject({ running: 2, waiting: 3 })
  limiter.update({ concurrency: 3 })
  expect(limiter.stats()).toMatchObject({ running: 3, waiting: 2 })
  limiter.clear()
  expect(await finish(Promise.all(calls))).toEqual([1, 2, 3, "Cleared", "Cleared"])
})
