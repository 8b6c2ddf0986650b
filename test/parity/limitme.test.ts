import { expect, it } from "vitest"
import { after, finish, time } from "./support.js"

it("waits for a bare turn, keeps the gap and reports the time waited", async () => {
  const { turn } = await after("limitme")
  const early = [turn(), turn()]
  await time.to(100)
  expect(await finish(Promise.all([...early, turn()]))).toEqual([0, 250, 400])
})

it("has five named levels, and next", async () => {
  const { turn } = await after("limitme")
  await turn()
  const turns = ["lowest", "low", "normal", "high", "highest", "next"].map((level) => turn(level))
  expect(await finish(Promise.all(turns))).toEqual([1500, 1250, 1000, 750, 500, 250])
})
