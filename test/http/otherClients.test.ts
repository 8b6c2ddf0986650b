import { Octokit } from "@octokit/core"
import axios from "axios"
import got from "got"
import ky from "ky"
import { request } from "undici"
import { describe, expect, it } from "vitest"
import { type AnyReply, applyFeedback, createFetch, type Fetch } from "../../src/http/index.js"
import { createLimiter } from "../../src/promise/index.js"
import { serve, times } from "./support.js"

describe("applyFeedback", () => {
  const refusing = () => serve((_, response) => response.writeHead(429, { "retry-after": "30" }).end())

  const senders: Array<[string, (url: string) => Promise<AnyReply>]> = [
    ["axios", (url) => axios.get(url, { proxy: false })],
    ["Octokit", (baseUrl) => new Octokit({ baseUrl }).request("GET /")],
    ["ky", (url) => ky(url, { retry: 0 })],
    ["got", (url) => got(url, { retry: { limit: 0 } })],
    ["undici", (url) => request(url)]
  ]

  it.each(
    [
      ...senders,
      ["axios, not throwing", (url) => axios.get(url, { proxy: false, validateStatus: null })],
      ["got, not throwing", (url) => got(url, { retry: { limit: 0 }, throwHttpErrors: false })]
    ] as typeof senders
  )("reads a refusal from %s", async (_, send) => {
    const reply = await send(await refusing()).catch((error) => error)
    expect(applyFeedback(createLimiter(), reply)).toEqual({ refused: true, retryAfter: 30_000 })
  })

  it.each(senders)("learns nothing from the error of %s for a broken connection", async (_, send) => {
    const error = await send(await serve(({ socket }) => socket.destroy())).catch((error) => error)
    expect(error).toBeInstanceOf(Error)
    expect(applyFeedback(createLimiter(), error)).toEqual({ refused: false, retryAfter: undefined })
  })
})

describe("the recipes in docs/http.md", () => {
  const limiter = () => createLimiter({ concurrency: 2 })

  const overFetch = (make: (fetch: Fetch) => (url: string) => Promise<unknown>) => () => make(createFetch(limiter()))

  const withGot = () => {
    const limits = limiter()
    return (url: string) =>
      limits.run(async ({ signal }) => {
        const response = await got(url, {
          signal,
          timeout: { request: 30_000 },
          retry: { limit: 0 },
          throwHttpErrors: false
        })
        if (applyFeedback(limits, response).refused) throw new Error(`Refused: ${url}`)
        return response
      }, { retry: 3 }).then(({ body }) => body)
  }

  it.each([
    ["ky", overFetch((fetch) => (url) => ky.create({ fetch, retry: 0, timeout: false })(url).text())],
    [
      "axios",
      overFetch((fetch) => async (url) => (await axios.create({ adapter: "fetch", env: { fetch } })(url)).data)
    ],
    ["got", withGot]
  ])("%s keeps to the cap and recovers from a refusal", async (_, make) => {
    let [count, open, peak] = [0, 0, 0]
    const url = await serve((_, response) => {
      if (count++ === 0) return void response.writeHead(429, { "retry-after-ms": "20" }).end()
      peak = Math.max(peak, ++open)
      setTimeout(() => (open--, response.end("ok")), 10)
    })
    const get = make()
    expect([await Promise.all(times(8, () => get(url))), count, peak <= 2]).toEqual([times(8, () => "ok"), 9, true])
  })
})
