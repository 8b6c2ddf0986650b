import { expect, it } from "vitest"
import { after, finish, starts, time, work } from "./support.js"

const setUp = () =>
  after("When new calls starve behind old ones", { getTile: work, placeholder: (id: number) => `blank ${id}` })

it("shows the queue, and serves the newest first", async () => {
  const { loadTile, queuedIds } = await setUp()
  for (const id of [1, 2, 3, 4]) loadTile(id)
  expect(queuedIds()).toEqual([4, 3, 2])
  await time.to(5000)
  expect(starts).toEqual(["1@0", "4@1000", "3@2000", "2@3000"])
})

it("drops chosen and stale waiters, and answers them from their arguments", async () => {
  const { drop, dropStale, loadTile } = await setUp()
  const old = [1, 2, 3].map((id) => loadTile(id))
  await time.to(600)
  const recent = [4, 5].map((id) => loadTile(id))
  expect([drop(5), dropStale()]).toEqual([1, 2])
  expect(await finish(Promise.all([...old, ...recent]))).toEqual([1, "blank 2", "blank 3", 4, "blank 5"])
})

it("drops stale waiters by itself under maxWait", async () => {
  const { limiter, loadTile } = await setUp()
  limiter.update({ maxWait: 1500 })
  expect(await finish(Promise.all([1, 2, 3].map((id) => loadTile(id))))).toEqual([1, "blank 2", 3])
})

it("does not hide the task's own error", async () => {
  await expect(finish((await setUp()).loadTile("bad"))).rejects.toThrow("bad")
})
