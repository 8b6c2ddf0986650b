import express from "express"
import { rateLimit } from "express-rate-limit"
import { expect, it, onTestFinished, vi } from "vitest"
import * as Http from "../../src/http/index.js"
import * as Promises from "../../src/promise/index.js"
import { serve } from "../http/support.js"
import { after } from "./support.js"

/** A real server that allows three requests a second, and a client on the real clock. */
const setUp = async (legacyHeaders: boolean, onRefused = () => {}) => {
  const statuses: Array<number> = []
  const app = express()
    .use((_, response, next) => {
      response.on("finish", () => {
        statuses.push(response.statusCode)
        if (response.statusCode === 429) onRefused()
      })
      next()
    })
    .use(rateLimit({ windowMs: 1000, limit: 3, legacyHeaders, standardHeaders: false }))
    .use((_, response) => void response.send("ok"))
  const url = await serve(app)
  const modules = { "effect-limits/promise": Promises, "effect-limits/http": Http }
  const { limitedFetch } = await after("Calling a capped API", {}, modules)
  return { statuses, get: async (send = limitedFetch) => (await send(url)).text() }
}

it("sends ten requests, none refused, though the server sends no hints", async () => {
  const { get, statuses } = await setUp(false)
  expect(await Promise.all(Array.from({ length: 10 }, () => get()))).toEqual(Array(10).fill("ok"))
  expect(statuses).toEqual(Array(10).fill(200))
})

it.each([true, false])("backs off and retries on a refusal; Retry-After sent: %s", async (hints) => {
  // The server's window ends with the refusal, however slow the machine.
  vi.useFakeTimers({ toFake: ["Date"] })
  onTestFinished(() => void vi.useRealTimers())
  const { get, statuses } = await setUp(hints, () => vi.setSystemTime(Date.now() + 1000))
  await Promise.all([1, 2, 3].map(() => get(fetch)))
  const began = performance.now()
  expect(await get()).toBe("ok")
  expect(statuses).toEqual([200, 200, 200, 429, 200])
  expect(performance.now() - began).toBeGreaterThan(900)
})
