import { expect, it } from "vitest"
import { after, api, finish, starts, task, work } from "./support.js"

const mapOver = (ids: Array<string>) => finish(after("promise-limit", { ids, getUser: (id: string) => work(id) }))

it("has no cap unless given one", () => {
  const limiter = api.createLimiter()
  for (let i = 0; i < 1000; i++) limiter.run(task(i, 0))
  expect(limiter.stats()).toMatchObject({ running: 1000, waiting: 0 })
  expect(() => api.createLimiter({ concurrency: 0 })).toThrow(/concurrency/)
})

it("maps in input order", async () => {
  expect((await mapOver(["a", "b", "c"])).users).toEqual(["a", "b", "c"])
  expect(starts).toEqual(["a@0", "b@0", "c@100"])
})

it("starts nothing after a failure", async () => {
  await expect(mapOver(["bad", "b", "c", "d"])).rejects.toThrow("bad")
  expect(starts).toEqual(["bad@0", "b@0"])
})

it("tells the length of the queue, where a map counts as one", async () => {
  const { limiter } = await mapOver([])
  for (const id of "abcde") limiter.run(task(id))
  expect(limiter.stats().waiting).toBe(3)
  limiter.map([1, 2, 3], (id: number) => work(id))
  expect(limiter.stats().waiting).toBe(4)
})
