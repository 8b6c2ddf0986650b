import { expect, it } from "vitest"
import type { Event } from "../../src/promise/index.js"
import { after, fate, finish, starts, task } from "./support.js"

const setUp = () => after("@mareers/async-throttle")

it("runs rounds with a delay between them", async () => {
  const { add } = await setUp()
  await finish(Promise.all([..."abcde"].map((name) => add(task(name)))))
  expect(starts).toEqual(["a@0", "b@0", "c@1100", "d@1100", "e@2200"])
})

it("does not let a slow task hold up the other slot", async () => {
  const { add } = await setUp()
  await finish(Promise.all([add(task("slow", 5000)), add(task("b")), add(task("c"))]))
  expect(starts).toEqual(["slow@0", "b@0", "c@1100"])
})

it("keeps ids and priorities", async () => {
  const { add, limiter } = await setUp()
  limiter.pause()
  for (const [id, priority] of [["low", -5], ["plain", 0], ["high", 10]]) add(task(id), id, priority)
  expect(limiter.waiting().map((call: { meta: unknown }) => call.meta)).toEqual(["high", "plain", "low"])
  limiter.resume()
  expect(starts).toEqual(["high@0", "plain@0"])
})

it("retries with a delay", async () => {
  const { add } = await setUp()
  await expect(finish(add(task("bad")))).rejects.toThrow("bad")
  expect(starts).toEqual(["bad@0", "bad@600", "bad@1200"])
})

it("pauses, resumes, clears and stops, with an event for each step", async () => {
  const { add, limiter } = await setUp()
  const events: Array<Event> = []
  limiter.subscribe((event: Event) => events.push(event))
  const tagsOf = async (step: () => unknown) => {
    events.length = 0
    await finish(Promise.resolve(step()))
    return events.map((event) => event._tag)
  }
  expect(await tagsOf(() => add(task("a")))).toEqual(["Started", "Finished", "Idle"])
  expect(events[1]).toMatchObject({ outcome: { ok: true, value: "a" } })
  await tagsOf(() => fate(add(task("bad"), "job")))
  expect(events[1]).toMatchObject({ call: { meta: "job" }, outcome: { ok: false, error: new Error("bad") } })
  expect(await tagsOf(() => limiter.pause())).toEqual(["Paused"])
  let waiter
  expect(await tagsOf(() => void (waiter = fate(add(task("b")))))).toEqual(["Queued"])
  expect(await tagsOf(() => limiter.clear())).toEqual(["Refused", "Cleared", "Idle"])
  expect(await waiter).toBe("Cleared")
  expect(await tagsOf(() => limiter.resume())).toEqual(["Resumed"])
  expect(await tagsOf(() => limiter.close())).toEqual(["Closed"])
  expect(await fate(add(task("c")))).toBe("Closed")
})

it.each([
  ["debug", ["debug Started", "error Finished", "info Idle"]],
  ["info", ["error Finished", "info Idle"]],
  ["error", ["error Finished"]]
])("logs from the level %s up, until unsubscribed", async (lowest, expected) => {
  const { limiter, logFrom } = await setUp()
  const lines: Array<string> = []
  const line = (level: string) => (event: Event) => lines.push(`${level} ${event._tag}`)
  const unsubscribe = logFrom(lowest, { debug: line("debug"), info: line("info"), error: line("error") })
  await finish(fate(limiter.run(task("bad"))))
  unsubscribe()
  await finish(fate(limiter.run(task("bad"))))
  expect(lines).toEqual(expected)
})
