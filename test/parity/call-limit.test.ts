import { expect, it, vi } from "vitest"
import { after, api, finish, starts, work } from "./support.js"

const setUp = async () => {
  class Client {
    constructor(readonly host: string) {}
    send(text: string) {
      return work(`${this.host}:${text}`)
    }
  }
  const { wrapCallback } = await after("call-limit", { Client })
  return { Client, wrapCallback, limiter: api.createLimiter({ concurrency: 1 }) }
}

it("wraps a promise function", async () => {
  const limited = (await setUp()).limiter.wrap(work)
  expect(await finish(Promise.all([limited("a", 30), limited("b")]))).toEqual(["a", "b"])
  expect(starts).toEqual(["a@0", "b@30"])
})

it("wraps a class's method under one cap for all instances, keeping this", async () => {
  const { Client } = await setUp()
  await finish(Promise.all(["x", "y", "z"].map((host) => new Client(host).send("hi"))))
  expect(starts).toEqual(["x:hi@0", "y:hi@0", "z:hi@100"])
})

it("wraps an object's method, keeping this", async () => {
  const { limiter, wrapCallback } = await setUp()
  const object = {
    name: "own",
    promised() {
      return this.name
    },
    calledBack(done: (error: null, name: string) => void) {
      done(null, this.name)
    }
  }
  Object.assign(object, {
    promised: limiter.wrap(object.promised),
    calledBack: wrapCallback(limiter, object.calledBack)
  })
  expect(await object.promised()).toBe("own")
  expect(await new Promise((resolve) => object.calledBack((_, name) => resolve(name)))).toBe("own")
})

it("wraps a callback function, whose caller's callback is optional", async () => {
  const { limiter, wrapCallback } = await setUp()
  const limited = wrapCallback(limiter, (name: string, done: (...results: Array<unknown>) => void) => {
    if (name === "throws") throw new Error(name)
    work(name).then((value) => done(null, value, "extra"), done)
  })
  const callback = vi.fn()
  limited("a")
  for (const name of ["bad", "throws", "b"]) limited(name, callback)
  await finish(limiter.idle())
  expect(starts).toEqual(["a@0", "bad@100", "b@200"])
  expect(callback.mock.calls).toEqual([[new Error("bad")], [new Error("throws")], [null, "b", "extra"]])
})
