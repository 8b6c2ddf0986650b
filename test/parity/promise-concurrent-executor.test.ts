import { expect, it } from "vitest"
import { after, finish, starts, task, time } from "./support.js"

const setUp = (name = "Ada") => after("promise-concurrent-executor", { getName: task(name), getAge: task(36) })

it("collects tasks and starts them later", async () => {
  const { executeAll } = await setUp()
  await time.to(500)
  expect(await finish(executeAll())).toEqual(["Ada", 36])
  expect(starts).toEqual(["Ada@500", "36@500"])
})

it("rejects with the first failure, or gives all settled", async () => {
  const { executeAll, tasks } = await setUp("bad")
  await expect(finish(executeAll())).rejects.toThrow("bad")
  expect(await Promise.allSettled(tasks)).toMatchObject([{ status: "rejected" }, { status: "fulfilled", value: 36 }])
})

it("starts by itself at a threshold, and keeps no results", async () => {
  const { automatic } = await setUp()
  for (const name of "ab") automatic.add(task(name))
  await time.to(500)
  automatic.add(task("c"))
  await time.to(1000)
  automatic.add(task("d"))
  await time.to(2000)
  expect(await finish(automatic.drain())).toBeUndefined()
  expect(starts).toEqual(["a@500", "b@500", "c@600", "d@2000"])
  expect(automatic.getState()).toMatchObject({ pending: [], active: [], totals: { succeeded: 4 } })
})

it("changes its concurrency", async () => {
  const { executeAll, executor } = await setUp()
  executor.update({ concurrency: 1 })
  await finish(executeAll())
  expect(starts).toEqual(["Ada@0", "36@100"])
})
