import { expect, it } from "vitest"
import { after, starts, task, time } from "./support.js"

it("gives categories their own caps and call defaults", async () => {
  const { queue } = await after("ch")
  for (const name of ["f1", "f2", "f3"]) queue("files", task(name))
  for (const name of ["s1", "s2"]) queue("sockets", task(name, 50))
  await time.to(1000)
  expect(starts).toEqual(["f1@0", "f2@0", "s1@0", "s2@50", "f3@100"])
})

it("lets a call take several units, and tells max, running and free", async () => {
  const { files, queue } = await after("ch")
  queue("files", task("a"), { permits: 3 })
  expect(files.stats()).toMatchObject({ concurrency: 4, running: 1, available: 1 })
})

it("starts a call inline when a slot is free, and waiters at once when the cap is raised", async () => {
  const { files, queue } = await after("ch")
  for (const name of "abc") queue("files", task(name))
  expect(starts).toEqual(["a@0", "b@0"])
  files.update({ concurrency: 6 })
  expect(starts).toEqual(["a@0", "b@0", "c@0"])
})

it("jumps to the front", async () => {
  const { queue } = await after("ch")
  for (const name of "ab") queue("one", task(name))
  for (const name of "xy") queue("one", task(name), { priority: Infinity })
  await time.to(1000)
  expect(starts).toEqual(["a@0", "x@100", "y@200", "b@300"])
})

it("releases by hand, and shows who holds and who waits", async () => {
  const { files, holders, queue } = await after("ch")
  const view = () => [[...holders.values()], files.waiting().map((call: { meta: unknown }) => call.meta)]
  const permit = await files.acquire({ permits: 3, meta: "backup" })
  queue("files", task("copy"), { meta: "copy" })
  await time.to(500)
  expect(view()).toEqual([["backup"], ["copy"]])
  permit.release()
  await time.to(550)
  expect(view()).toEqual([["copy"], []])
  await time.to(600)
  expect(view()).toEqual([[], []])
})
