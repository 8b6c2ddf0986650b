import { expect, it } from "vitest"
import { after, api, finish, time } from "./support.js"

it("checks without spending, consumes, and resets", async () => {
  const { check, limiter, tryConsume } = await after("A window throttle")
  expect([check(limiter), check(limiter)]).toMatchObject([{ remaining: 2, nextIn: 0 }, { remaining: 2, nextIn: 0 }])
  expect(await tryConsume()).toBe(true)
  await time.to(300)
  expect([await tryConsume(), await tryConsume()]).toEqual([true, false])
  expect(check(limiter)).toMatchObject({ remaining: 0, nextIn: 700, resetIn: 1000 })
  limiter.reset()
  expect(check(limiter)).toMatchObject({ remaining: 2, nextIn: 0 })
})

it("gives permits in order of arrival", async () => {
  const { limiter } = await after("A window throttle")
  const permits = [1, 2, 3, 4, 5].map(() => limiter.acquire().then(time.now))
  expect(await finish(Promise.all(permits))).toEqual([0, 0, 1000, 1000, 2000])
})

it("picks the least constricted of a pool", async () => {
  const { leastConstricted } = await after("A window throttle")
  const pool = [api.createLimiter({ rate: "1/min" }), api.createLimiter({ rate: "3/s" })]
  const pick = async () => `${pool.indexOf((await leastConstricted(pool)).limiter)}@${time.now()}`
  expect(await finish(Promise.all([1, 2, 3, 4, 5].map(pick)))).toEqual(["1@0", "1@0", "0@0", "1@0", "1@1000"])
})
