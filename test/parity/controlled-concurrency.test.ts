import { expect, it } from "vitest"
import { after, api, finish, starts, time, work } from "./support.js"

const insert = (row: string) => work(row, row === "slow" ? 500 : 100)

it("makes the producer await room, and finishes with the results in order", async () => {
  const produced: Array<number> = []
  async function* rows() {
    for (const row of ["slow", "b", "c", "d", "e"]) {
      produced.push(time.now())
      yield row
    }
  }
  const { results } = await finish(after("controlled-concurrency", { rows: rows(), insert }))
  expect(results).toEqual(["slow", "b", "c", "d", "e"])
  expect(produced).toEqual([0, 0, 0, 100, 200])
})

it("raises an error", async () => {
  await expect(finish(after("controlled-concurrency", { rows: ["a", "bad"], insert }))).rejects.toThrow("bad")
})

it("swallows errors and keeps no results", async () => {
  const mapping = api.createLimiter({ concurrency: 1 }).map(["bad", "b"], insert, { errors: "settled", discard: true })
  expect(await finish(mapping)).toBeUndefined()
  expect(starts).toEqual(["bad@0", "b@100"])
})

it("makes a producer that pushes await room, and drains", async () => {
  const queue = api.createWorkQueue(insert, { concurrency: 1, queue: { capacity: 1 } })
  const produce = async () => {
    const instants = []
    for (const row of "abcd") instants.push(await queue.put(row).then(time.now))
    return [...instants, await queue.drain().then(time.now)]
  }
  expect(await finish(produce())).toEqual([0, 0, 100, 200, 400])
})
