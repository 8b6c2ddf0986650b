/* global __dirname, expect, jest, require, Response, test */
/* eslint-disable @typescript-eslint/no-require-imports */
// Run by realms.test.ts. Jest gives a test a realm of its own, but `fetch` and its results belong to the outer one.
const { diskCache, memoize } = require("./library.js")

const reply = () => new Response(`{ "id": 1, "tags": ["a"] }`).json()

test("what response.json() gives is a key, and a result on disk", async () => {
  expect(Object.getPrototypeOf(await reply())).not.toBe(Object.prototype)
  const fn = jest.fn(reply)
  const onStorageError = jest.fn()
  const open = () => memoize(fn, { storage: diskCache(`${__dirname}/results`), name: "user", onStorageError })
  await open()(await reply())
  expect(await open()({ id: 1, tags: ["a"] })).toStrictEqual({ id: 1, tags: ["a"] })
  expect([fn.mock.calls.length, onStorageError.mock.calls]).toEqual([1, []])
})

test("a date is the same key with and without fake timers", async () => {
  const fn = jest.fn()
  const get = memoize(fn)
  const real = new Date(5)
  await get(real)
  jest.useFakeTimers({ now: 5 })
  await Promise.all([get(new Date()), get(real)])
  jest.useRealTimers()
  expect(fn.mock.calls.length).toBe(1)
})
