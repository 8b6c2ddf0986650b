import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Batch } from "../../src/index.js"
import { batch } from "../../src/promise/index.js"
import { fate } from "./time.js"

it("onError gets each failed batch's items, though the function emptied its array, and an item too dear", async () => {
  const heard: Array<Array<number>> = []
  const send = batch((items: Array<number>) => items.splice(0).includes(1) ? Promise.reject(new Error("no")) : [], {
    wait: Infinity,
    maxSize: 2,
    maxCost: 10,
    cost: (item) => item,
    onError: (_, items) => heard.push(items)
  })
  expect(await Promise.all([1, 2, 11, 3, 4].map((item) => fate(send(item)))))
    .toEqual(["Error", "Error", "CostTooLarge", "InvalidCall", "InvalidCall"])
  expect(heard.sort()).toEqual([[1, 2], [11], [3, 4]])
})

it.effect("so does Batch.make's", () =>
  Effect.gen(function*() {
    const heard: Array<unknown> = []
    const send = yield* Batch.make((_: Array<number>) => Effect.fail("no"), {
      wait: Infinity,
      onError: (error, items) => heard.push(error, items)
    })
    yield* Effect.all([send.offer(1), send.offer(2), Effect.flip(send.flush)])
    expect(heard).toEqual(["no", [1, 2]])
  }))
