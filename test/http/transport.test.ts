import * as NodeHttpClient from "@effect/platform-node/NodeHttpClient"
import { Effect, Stream } from "effect"
import { FetchHttpClient, HttpBody, HttpClient } from "effect/http"
import { text } from "node:stream/consumers"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { limitClient } from "../../src/http/effect.js"
import { createFetch } from "../../src/http/index.js"
import * as Keyed from "../../src/Keyed.js"
import { createLimiter } from "../../src/promise/index.js"
import { serve } from "./support.js"

const retry = { delay: 1 }

/** Refuses the first request with a body that never ends, and echoes the others. */
const refusingOnce = async () => {
  const seen = { bodies: [] as Array<string>, dropped: false }
  const url = await serve(async (request, response) => {
    const body = await text(request)
    if (seen.bodies.push(body) > 1) return response.end(`${request.url} ${request.headers["x-page"]} ${body}`)
    response.on("close", () => seen.dropped = true).writeHead(429, { "retry-after-ms": "5" }).write("no")
  })
  return { url, seen }
}

describe("createFetch", () => {
  it("resends a Request made from a value, and frees the refusal", async () => {
    const { seen, url } = await refusingOnce()
    const response = await createFetch(createLimiter(), { retry })(new Request(url, { method: "POST", body: "hi" }))
    expect([response.status, seen.bodies]).toEqual([200, ["hi", "hi"]])
    await vi.waitFor(() => expect(seen.dropped).toBe(true))
  })

  it("sends a Request made from a stream once", async () => {
    const { seen, url } = await refusingOnce()
    const request = new Request(url, { method: "PUT", body: new Blob(["hi"]).stream(), duplex: "half" } as RequestInit)
    const response = await createFetch(createLimiter(), { retry })(request)
    expect([response.status, seen.bodies, seen.dropped]).toEqual([429, ["hi"], false])
  })

  it("takes a Request as the options", async () => {
    const { seen, url } = await refusingOnce()
    await createFetch(createLimiter(), { retry })(url, new Request(`${url}/other`, { method: "POST", body: "hi" }))
    expect(seen.bodies[0]).toBe("hi")
  })

  it("sends the arguments as they were at the call", async () => {
    const url = new URL("/1", (await refusingOnce()).url)
    const init = { method: "POST", headers: { "x-page": "1" }, body: new URLSearchParams({ page: "1" }) }
    const response = createFetch(createLimiter(), { retry })(url, init)
    url.pathname = init.headers["x-page"] = "2"
    init.body.set("page", "2")
    expect(await (await response).text()).toBe("/1 1 page=1")
  })

  it("frees the slot at the headers, and the signal still reaches the body", async () => {
    const url = await serve((_, response) => response.write("more to come"))
    const limiter = createLimiter({ concurrency: 1 })
    const controller = new AbortController()
    const response = await createFetch(limiter)(url, { signal: controller.signal })
    expect(limiter.stats().running).toBe(0)
    const body = response.text()
    controller.abort()
    await expect(body).rejects.toMatchObject({ name: "AbortError" })
  })

  it("rejects with the reason of a Request's signal while it waits", async () => {
    const limiter = createLimiter({ paused: true })
    const controller = new AbortController()
    const response = createFetch(limiter, { fetch: vi.fn() })(new Request("https://a.test/", controller))
    controller.abort("enough")
    await expect(response).rejects.toBe("enough")
    expect(limiter.stats().waiting).toBe(0)
  })

  it("rejects a bad URL without spending, and a failure with the transport's own error", async () => {
    const limiter = createLimiter()
    const failure = new TypeError("fetch failed")
    const fetch = createFetch(limiter, { retry, fetch: () => Promise.reject(failure) })
    await expect(fetch("no url")).rejects.toThrow("Invalid URL")
    expect(limiter.stats().totals.started).toBe(0)
    await expect(fetch("https://a.test/")).rejects.toBe(failure)
    expect(limiter.stats().totals.started).toBe(4)
  })

  it("can replace the global fetch", async () => {
    const url = await serve((_, response) => response.end("ok"))
    vi.stubGlobal("fetch", createFetch(createLimiter({ concurrency: 1 })))
    onTestFinished(() => void vi.unstubAllGlobals())
    expect(await (await fetch(url)).text()).toBe("ok")
  })
})

describe.each([
  ["fetch", FetchHttpClient.layer],
  ["node:http", NodeHttpClient.layerNodeHttp],
  ["undici", NodeHttpClient.layerUndici]
])("limitClient over %s", (_, layer) => {
  const run = <A, E>(use: (client: HttpClient.HttpClient) => Effect.Effect<A, E, Keyed.Keyed>) =>
    Effect.runPromise(Effect.flatMap(HttpClient.HttpClient, use).pipe(Effect.provide([layer, Keyed.layer({})])))
  const limited = limitClient(Keyed.Keyed, { retry })

  it("takes its Keyed from a service, resends, and frees the refusal", async () => {
    const { seen, url } = await refusingOnce()
    await run((client) =>
      Effect.andThen(
        limited(client).post(url, { body: HttpBody.text("hi") }),
        Effect.promise(() => vi.waitFor(() => expect(seen).toEqual({ bodies: ["hi", "hi"], dropped: true })))
      )
    )
  })

  it("sends a stream once, and keeps the error of a status filter below it", async () => {
    const { seen, url } = await refusingOnce()
    const body = HttpBody.stream(Stream.make(new TextEncoder().encode("hi")))
    const error = await run((client) => Effect.flip(limited(HttpClient.filterStatusOk(client)).put(url, { body })))
    expect([error.reason._tag, seen.bodies]).toEqual(["StatusCodeError", ["hi"]])
  })

  it("sees a refusal through a status filter below it", async () => {
    const { url } = await refusingOnce()
    expect((await run((client) => limited(HttpClient.filterStatusOk(client)).get(url))).status).toBe(200)
  })
})
