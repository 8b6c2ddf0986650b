/** The server limits of the migration page, beside the packages they replace. */
import express from "express"
import { describe, expect, it } from "vitest"
import * as Http from "../../src/http/index.js"
import * as Promises from "../../src/promise/index.js"
import { serve } from "../http/support.js"
import { after, before, callAt, type Constants, sideBySide, time } from "./support.js"

const modules = { "effect-limits/http": Http, "effect-limits/promise": Promises }

/** Asks for each path in turn behind a middleware. A path that is a number is answered with that status. */
const repliesOf = async (middleware: express.RequestHandler, paths: ReadonlyArray<string | number>) => {
  const url = await serve(
    express().use(middleware).use(({ path }, response) => void response.sendStatus(Number(path.slice(1)) || 200))
  )
  const replies = []
  for (const path of paths) {
    const response = await fetch(new URL(`/${path}`, url))
    await response.text()
    const { headers, status } = response
    const minutes = Math.round(Number(headers.get("Retry-After")) / 60)
    replies.push({
      answer: minutes ? `${status} for ${minutes} min` : status,
      left: headers.get("RateLimit")?.match(/r=(\d+)/)?.[1]
    })
  }
  return replies
}

const answersOf = async (middleware: express.RequestHandler, paths: ReadonlyArray<number>) =>
  (await repliesOf(middleware, paths)).map(({ answer }) => answer)

describe("express-rate-limit", () => {
  const sides = () => Promise.all([before("express-rate-limit"), after("express-rate-limit", {}, modules)])

  it("counts down, skips and refuses alike", async () => {
    for (const { limitApi } of await sides()) {
      expect(await repliesOf(limitApi, ["a", "health", "b", "c", "d", "health"])).toEqual([
        { answer: 200, left: "2" },
        { answer: 200 },
        { answer: 200, left: "1" },
        { answer: 200, left: "0" },
        { answer: "429 for 15 min", left: "0" },
        { answer: 200 }
      ])
    }
  })

  it("counts only failed logins", async () => {
    for (const { limitLogins } of await sides()) {
      expect(await answersOf(limitLogins, [200, 200, 401, 200, 401, 200])).toEqual([
        200,
        200,
        401,
        200,
        401,
        "429 for 15 min"
      ])
    }
  })
})

describe("rate-limiter-flexible", () => {
  const play = async (scenario: (code: Constants) => Promise<unknown>) => {
    const { after, before } = await sideBySide("rate-limiter-flexible", {}, scenario, modules)
    return [before.result, after.result]
  }

  it("spends points per key and window, and tells the same wait", async () => {
    const waits = [0, 0, 0, 700, 0, 0]
    expect(
      await play(({ waitFor }) => callAt([100, 200, 300, 400, 500, 1200], (at) => waitFor(at === 500 ? "b" : "a")))
    )
      .toEqual([waits, waits])
  })

  it("blocks and forgets alike", async () => {
    const waits = [3000, 0]
    expect(
      await play(async ({ block, forget, waitFor }) => {
        await block("a", 5)
        await time.sleep(2000)
        const blocked = await waitFor("a")
        await forget("a")
        return [blocked, await waitFor("a", 3)]
      })
    ).toEqual([waits, waits])
  })

  it("charges a refused call, and we do not", async () => {
    expect(await play(async ({ waitFor }) => [await waitFor("a", 2), await waitFor("a", 2), await waitFor("a", 1)]))
      .toEqual([[0, 1000, 1000], [0, 1000, 0]])
  })

  it("blocks a client that runs over alike", async () => {
    for (const { limitLogins } of [
      await before("rate-limiter-flexible"),
      await after("rate-limiter-flexible", {}, modules)
    ]) {
      expect(await answersOf(limitLogins, [200, 200, 200, 200])).toEqual([200, 200, "429 for 15 min", "429 for 15 min"])
    }
  })
})
