import * as fc from "fast-check"
import { expect, it } from "vitest"
import { batch, type BatchOptions } from "../../src/promise/index.js"
import { seeded } from "../support/seeded.js"
import { fate, makeTime, recorder } from "./time.js"

const doubling = (options: Partial<BatchOptions<number>>) => {
  const time = makeTime()
  const { fn, runs } = recorder(time)
  const add = batch((items: Array<number>) => fn(items).map((n) => n * 2), { wait: 100, ...options, clock: time.clock })
  return { time, runs, add }
}

it("sends a full batch within the call, and the rest when its oldest item has waited", async () => {
  const { add, runs, time } = doubling({ maxSize: 3 })
  const calls = [1, 2, 3].map(add)
  expect(runs).toEqual(["1,2,3@0"])
  await time.to(40)
  calls.push(add(4))
  await time.to(130)
  calls.push(add(5))
  expect(add.getState()).toMatchObject({ items: [4, 5], waiting: 2, nextRunAt: 140, lastResult: [2, 4, 6] })
  await time.to(1000)
  expect(runs).toEqual(["1,2,3@0", "4,5@140"])
  expect(await Promise.all(calls)).toEqual([2, 4, 6, 8, 10])
})

it("closes a batch before the item that would make it too dear, and refuses one that never fits", async () => {
  const { add, runs, time } = doubling({ maxCost: 10, cost: (n) => n })
  const calls = [4, 5, 2, 11, 8, -1, NaN, 1].map((n) => fate(add(n)))
  await time.to(100)
  expect(runs).toEqual(["4,5@0", "2,8@0", "1@100"])
  expect(await Promise.all(calls)).toEqual([8, 10, 4, "CostTooLarge", 16, "InvalidCall", "InvalidCall", 2])
})

it("fills a batch of 0.3 with 0.1 and 0.2", () => {
  const { add, runs } = doubling({ maxCost: 0.3, cost: (n) => n })
  void [0.1, 0.2].map(add)
  expect(runs).toEqual(["0.1,0.2@0"])
})

it("sends each item once, in order and within both bounds", () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(fc.nat(10), { maxLength: 30 }),
      fc.integer({ min: 1, max: 6 }),
      async (items, maxSize) => {
        const batches: Array<Array<number>> = []
        const add = batch((all: Array<number>) => (batches.push(all), all), {
          wait: Infinity,
          maxSize,
          maxCost: 10,
          cost: (n) => n
        })
        const calls = items.map(add)
        await add.flush()
        expect(await Promise.all(calls)).toEqual(items)
        expect(batches.flat()).toEqual(items)
        for (const sent of batches) {
          expect(sent.length).toBeLessThanOrEqual(maxSize)
          expect(sent.reduce((a, b) => a + b)).toBeLessThanOrEqual(10)
        }
      }
    ),
    seeded(100)
  ))

it("splits the waiting items when a bound is lowered", async () => {
  const { add, runs, time } = doubling({})
  void [1, 2, 3, 4, 5].map(add)
  await time.to(30)
  add.update({ maxSize: 2 })
  await time.to(1000)
  expect(runs).toEqual(["1,2@30", "3,4@30", "5@100"])
})

it("keeps falsy items, and gives undefined to each caller of a function with no results", async () => {
  const seen: Array<unknown> = []
  const add = batch(async (items: Array<unknown>) => void seen.push(items), { wait: 0 })
  const items = [0, "", false, null, undefined]
  expect(await Promise.all(items.map(add))).toEqual(items.map(() => undefined))
  expect(seen).toEqual([items])
})

it("fails every caller when the function fails, and one caller when its own result does", async () => {
  const whole = batch((_: Array<number>) => Promise.reject(new RangeError()), { wait: 0 })
  expect(await Promise.all([1, 2].map((n) => fate(whole(n))))).toEqual(["RangeError", "RangeError"])
  const each = batch((items: Array<number>) => items.map(async (n) => n.toFixed(n)), { wait: 0 })
  expect(await Promise.all([1, -1].map((n) => fate(each(n))))).toEqual(["1.0", "RangeError"])
})

it("gives no caller a result when their number is wrong", async () => {
  const add = batch((items: Array<number>) => items.slice(1), { wait: 0 })
  const message = "Invalid batch result: got [2], expected an array of 2, one result per item, or undefined"
  await Promise.all([add(1), add(2)].map((call) => expect(call).rejects.toThrow(message)))
  expect(add.getState().totals.failed).toBe(1)
})

it("puts an item added by the function itself into the next batch", async () => {
  const time = makeTime()
  const { fn, runs } = recorder(time)
  const add = batch((items: Array<number>): void => void (fn(items)[0] === 1 && add(9)), {
    wait: 100,
    maxSize: 2,
    clock: time.clock
  })
  void [1, 2, 3].map(add)
  await time.to(1000)
  expect(runs).toEqual(["1,2@0", "9,3@0"])
})
