import { expect, it } from "vitest"
import { after, finish, time } from "./support.js"

it("starts full, refills in steps, and holds no more than its capacity", async () => {
  const { throttled } = await after("promise-throttle-bucket", { send: time.now })
  const burst = (length: number) => finish(Promise.all(Array.from({ length }, () => throttled())))
  expect(await burst(10)).toEqual([0, 0, 0, 0, 0, 1000, 1000, 2000, 2000, 3000])
  const later = time.now()
  expect(await burst(6)).toEqual([0, 0, 0, 0, 0, 1000].map((offset) => later + offset))
})
