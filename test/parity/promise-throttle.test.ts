import { expect, it } from "vitest"
import { after, finish, time } from "./support.js"

it("takes a fractional rate and weights", async () => {
  const { add } = await after("promise-throttle")
  expect(await finish(Promise.all([1, 3, 0.5, 1].map((weight) => add(time.now, weight))))).toEqual([
    0,
    2000,
    8000,
    9000
  ])
})

it("aborts one call or many with one signal, and they use up no turn", async () => {
  const { add } = await after("promise-throttle")
  const [one, many] = [new AbortController(), new AbortController()]
  const calls = [undefined, one, many, many, undefined].map((owner) => add(time.now, 1, owner?.signal).catch(String))
  one.abort("one")
  many.abort("many")
  expect(await finish(Promise.all(calls))).toEqual([0, "one", "many", "many", 2000])
})
