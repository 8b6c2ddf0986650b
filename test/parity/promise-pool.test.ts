import { expect, it, vi } from "vitest"
import { after, api, finish, starts, work } from "./support.js"

const pool = () => api.createLimiter({ concurrency: 2 })
const each = (name: string) => work(name, name === "slow" ? 9000 : 100)
const tags = (results: Array<{ _tag: string }>) => results.map((result) => result._tag)

it("gives results, errors with their items, a timeout per task and a percentage", async () => {
  const show = vi.fn()
  const { errors, results } = await finish(
    after("@supercharge/promise-pool", { ids: ["a", "bad", "slow", "b"], getUser: each, show })
  )
  expect(results).toEqual(["a", "b"])
  expect(errors).toMatchObject([
    { item: "bad", index: 1, error: { message: "bad" } },
    { item: "slow", index: 2, error: { name: "TimeoutError" } }
  ])
  expect(show.mock.calls.flat()).toEqual([25, 50, 75, 100])
})

it("reports each start and finish with counts", async () => {
  const seen: Array<string> = []
  await finish(
    api.createLimiter({ concurrency: 1 }).map(["a", "bad"], each, {
      errors: "collect",
      onProgress: (step) => seen.push(`${step._tag} ${step.item} ${step.started} ${step.finished} ${step.failed}`)
    })
  )
  expect(seen).toEqual(["Started a 1 0 0", "Done a 1 1 0", "Started bad 2 1 0", "Failed bad 2 2 1"])
})

it("stops from a task, and lets the running ones finish", async () => {
  let stop = false
  const results = await finish(
    pool().map([..."abcd"], (name) => {
      stop ||= name === "b"
      return each(name)
    }, { errors: "collect", until: () => stop })
  )
  expect(results).toEqual({ results: ["a", "b"], errors: [] })
  expect(starts).toEqual(["a@0", "b@0"])
})

it("stops from an error handler, and marks failed and not run by position", async () => {
  const results = await finish(
    pool().map(["bad", "b", "c", "d"], each, { errors: "settled", until: (last) => last._tag === "Failed" })
  )
  expect(tags(results)).toEqual(["Failed", "Done", "Skipped", "Skipped"])
})

it("lets an error handler put up with one error and raise another", async () => {
  const handled: Array<string> = []
  const mapping = pool().map(["bad1", "b", "bad2", "slow", "e"], each, {
    errors: "settled",
    until: (last) => {
      if (last._tag !== "Failed") return false
      if (last.item === "bad2") throw last.error
      handled.push(last.item)
      return false
    }
  })
  await expect(finish(mapping)).rejects.toThrow("bad2")
  expect(handled).toEqual(["bad1"])
  expect(starts).toEqual(["bad1@0", "b@0", "bad2@100", "slow@100"])
})
