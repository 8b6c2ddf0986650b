import { expect, it } from "vitest"
import { after, fate, finish, starts, task, time } from "./support.js"

it("caps each type, with a default, and keeps the order within a type", async () => {
  const { enqueue } = await after("p-throttler")
  for (const name of ["d1", "d2", "d3"]) enqueue(task(name, 30), ["disk"])
  for (const name of ["n1", "n2", "n3"]) enqueue(task(name, 50), ["network"])
  for (const name of ["o1", "o2", "o3", "o4"]) enqueue(task(name))
  await time.to(1000)
  expect(starts.join(" ")).toBe("d1@0 n1@0 n2@0 o1@0 o2@0 o3@0 d2@30 n3@50 d3@60 o4@100")
})

it("takes several types at once, holding none meanwhile and keeping order", async () => {
  const { enqueue, types } = await after("p-throttler")
  enqueue(task("disk"), ["disk"])
  for (const name of ["both1", "both2"]) enqueue(task(name), ["network", "disk"])
  expect(types.get("network").stats().available).toBe(2)
  await time.to(150)
  expect([types.get("network").stats().available, types.get("disk").stats().available]).toEqual([1, 0])
  await time.to(1000)
  expect(starts).toEqual(["disk@0", "both1@100", "both2@200"])
})

it.each(["abort", "close"])("%s drops waiters and resolves when the running finish", async (how) => {
  const { abort, enqueue, types } = await after("p-throttler")
  const calls = [["disk"], ["network", "disk"], ["disk"]].map((needs, i) => fate(enqueue(task(i), needs)))
  expect(await finish((how === "abort" ? abort() : types.close()).then(time.now))).toBe(100)
  const reason = how === "abort" ? "Cleared" : "Closed"
  expect(await Promise.all(calls)).toEqual([0, reason, reason])
  expect(await fate(enqueue(() => "ran"))).toBe(how === "abort" ? "ran" : "Closed")
})

it.each(["abort", "close"])("keeps order among equal needs in a mixed load, and %s starts no waiter", async (how) => {
  const mixes = [["network"], ["disk"], ["network", "disk"], ["default", "network"], ["default", "disk"]]
  let seed = 1
  const next = (bound: number) => (seed = seed * 48_271 % 2_147_483_647) % bound
  for (let round = 0; round < 100; round++) {
    const { abort, enqueue, types } = await after("p-throttler")
    const started: Array<Array<number>> = mixes.map(() => [])
    for (let i = 0; i < 40; i++) {
      const [mix, millis] = [next(mixes.length), 10 + next(50)]
      fate(enqueue(() => {
        started[mix].push(i)
        return time.sleep(millis)
      }, mixes[mix]))
    }
    await time.to(time.now() + next(400))
    const inOrder = started.map((each) => each.toSorted((a, b) => a - b))
    expect(started).toEqual(inOrder)
    await finish(how === "abort" ? abort() : types.close())
    expect(started, "after the abort").toEqual(inOrder)
  }
})
