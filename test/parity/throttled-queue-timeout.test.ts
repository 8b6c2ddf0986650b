import { expect, it } from "vitest"
import { after, finish, time } from "./support.js"

it.each([
  ["bursts", [0, 0, 1000, 1000]],
  ["even", [0, 500, 1000, 1500]]
])("%s: spreads calls, and refuses at once the one that would wait too long", async (kind, instants) => {
  const limiter = (await after("throttled-queue-timeout"))[kind]
  const calls = instants.map(() => limiter.run(time.now))
  await expect(limiter.run(time.now)).rejects.toMatchObject({ reason: { _tag: "WaitExceeded", retryAfter: 2000 } })
  expect(await finish(Promise.all(calls))).toEqual(instants)
})
