import { expect, it, onTestFinished } from "vitest"
import * as Promises from "../../src/promise/index.js"
import * as Redis from "../../src/redis/index.js"
import { connect, describeRedis, useRedis } from "../redis/support/server.js"
import { after, api, fate, finish, starts, task, time } from "./support.js"

const setUp = (modules?: object) => after("Bottleneck", {}, { "effect-limits/redis": Redis, ...modules })

it("keeps maxConcurrent and minTime", async () => {
  const { limiter } = await setUp()
  await finish(Promise.all([..."abcd"].map((name) => limiter.run(task(name, 250)))))
  expect(starts).toEqual(["a@0", "b@100", "c@250", "d@350"])
})

it("groups by key", async () => {
  const { group } = await setUp()
  await finish(Promise.all(["a1", "a2", "b1"].map((name) => group.get(name[0]).run(task(name)))))
  expect(starts).toEqual(["a1@0", "b1@0", "a2@100"])
})

it("chains to a parent", async () => {
  const { group, limiter } = await setUp()
  await finish(Promise.all(["a1", "a2", "b1"].map((id) => api.all([group.get(id[0]), limiter]).run(task(id, 250)))))
  expect(starts).toEqual(["a1@0", "b1@100", "a2@250"])
})

it("refreshes a reservoir that calls spend by weight", async () => {
  const limiter = api.createLimiter({ rate: { limit: 5, window: 1000, algorithm: "fixed-window" } })
  expect(await finish(Promise.all([3, 2, 4].map((cost) => limiter.run(time.now, { cost }))))).toEqual([0, 0, 1000])
})

it("sheds the newest of the lowest priority at the high-water mark", async () => {
  const limiter = api.createLimiter({ concurrency: 1, queue: { capacity: 2, overflow: "drop-lowest" } })
  const calls = [0, 0, 0, 1].map((priority, i) => fate(limiter.run(task(i), { priority })))
  expect(await finish(Promise.all(calls))).toEqual([0, 1, "QueueFull", 3])
})

describeRedis("clustering", () => {
  const redis = useRedis()

  it("shares one cap among limiters on separate connections", async () => {
    const { joinFleet } = await setUp({ "effect-limits/promise": Promises })
    const otherClient = connect(redis.server.port)
    onTestFinished(() => otherClient.disconnect())
    const [one, other]: Array<Promises.Limiter> = [redis.client, otherClient].map(joinFleet)
    const permit = await one.acquire()
    expect(await fate(other.run(() => "ran", { maxWait: 0 }))).toBe("WaitExceeded")
    const waiter = other.run(() => "ran")
    expect(await other.stats({ fresh: true })).toMatchObject({ waiting: 1, available: 0 })
    permit.release()
    expect(await waiter).toBe("ran")
    await Promise.all([one.close(), other.close()])
  })
})
