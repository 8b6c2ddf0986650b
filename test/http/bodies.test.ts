import * as NodeHttpClient from "@effect/platform-node/NodeHttpClient"
import { Context, Effect, Fiber, Stream } from "effect"
import { Cookies, FetchHttpClient, HttpClient, type HttpClientError } from "effect/http"
import type { ServerResponse } from "node:http"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { describe, expect, it, vi } from "vitest"
import { limitClient } from "../../src/http/effect.js"
import { createFetch, type FetchOptions } from "../../src/http/index.js"
import { handleOf } from "../../src/internal/engine/handle.js"
import { createLimiter } from "../../src/promise/index.js"
import { serve, virtualTime } from "./support.js"

const soon = (check: () => void) => vi.waitFor(check, 10_000)

const collectGarbage = async () => {
  setFlagsFromString("--expose-gc")
  for (let i = 0; i < 2; i++) await new Promise((resolve) => setTimeout(resolve, 10, runInNewContext("gc")()))
}

describe("createFetch under holdUntil: body", () => {
  /** A body that the test writes. */
  const setUp = async (options: FetchOptions = {}) => {
    const time = await virtualTime(1000)
    const limiter = createLimiter({ rate: { limit: 100, window: "1 hour", unit: "tokens" }, clock: time.clock })
    const { readable, writable } = new TransformStream<Uint8Array, Uint8Array>()
    const writer = writable.getWriter()
    const fetch = createFetch(limiter, {
      holdUntil: "body",
      cost: { tokens: 50 },
      fetch: async (_, init) => {
        init?.signal?.addEventListener("abort", () => void writer.abort(init.signal!.reason).catch(() => {}))
        return new Response(readable)
      },
      ...options
    })
    const response = await fetch("https://a.test/")
    const running = async (at = time.now()) => (await time.advanceTo(at), limiter.stats().running)
    const write = (text: string) => writer.write(new TextEncoder().encode(text))
    return { limiter, response, running, time, write, writer }
  }
  const settle = async (copy: Response) => ({ tokens: Number((await copy.text()).split(",").at(-1)) })

  it("passes each chunk on as it comes, and settles from the last before the slot is freed", async () => {
    const { limiter, response, running, write, writer } = await setUp({ settle })
    const left: Array<number> = []
    void limiter.idle().then(() => left.push(limiter.stats().rates[0].remaining))
    const reader = response.body!.pipeThrough(new TextDecoderStream()).getReader()
    for (const text of ["a,", "7"]) {
      void write(text)
      expect([(await reader.read()).value, await running()]).toEqual([text, 1])
    }
    await writer.close()
    expect([await running(), left]).toEqual([0, [93]])
  })

  it("takes no more from the connection than the caller reads, though settle reads on", async () => {
    const { running, write } = await setUp({ settle })
    let taken = 0
    for (let i = 0; i < 100; i++) void write("x".repeat(16_384)).then(() => taken++)
    await running()
    expect(taken).toBe(4)
  })

  it("frees the slot and the connection when the caller cancels", async () => {
    const { limiter, response, running, writer } = await setUp({ settle })
    const logged = vi.spyOn(handleOf(limiter.effect).host, "logError")
    await response.body!.cancel("enough")
    await expect(writer.closed).rejects.toBe("enough")
    expect([await running(), limiter.stats().rates[0].remaining, logged.mock.calls]).toEqual([0, 50, []])
  })

  it("frees the slot of a short body that nobody reads", async () => {
    const { response, running, write, writer } = await setUp()
    await write("short")
    await writer.close()
    expect([await running(), await response.text()]).toEqual([0, "short"])
  })

  it("frees the slot after 10 s without a read, and the body stays readable", async () => {
    const { response, running, write, writer } = await setUp()
    expect([await running(9000), await running(10_000)]).toEqual([1, 0])
    void write("late").then(() => writer.close())
    expect(await response.text()).toBe("late")
  })

  it("keeps the slot while the caller waits for the server", async () => {
    const { response, running } = await setUp()
    void response.text()
    expect(await running(60_000)).toBe(1)
  })

  it("ends a body that outlasts the timeout, and does not send again", async () => {
    const { limiter, response, running } = await setUp({ timeout: "5s" })
    const text = response.text().catch((error) => error.name)
    expect([await running(4000), await running(8000), await text]).toEqual([1, 0, "TimeoutError"])
    expect(limiter.stats().totals.started).toBe(1)
  })

  it("keeps all that a response says of itself, in its clones too", async () => {
    const url = await serve(({ url }, response) =>
      url === "/" ? response.writeHead(302, { location: "/b" }).end() : response.writeHead(999, "Odd").end("text")
    )
    const response = await createFetch(createLimiter(), { holdUntil: "body" })(url)
    for (const each of [response.clone(), response]) {
      expect([each.url, each.redirected, each.status, each.statusText, each.ok, each.type, await each.text()])
        .toEqual([`${url}/b`, true, 999, "Odd", false, "basic", "text"])
    }
  })
})

describe("after a garbage collection", () => {
  it.each([{}, { timeout: "1 minute" }])(
    "a Request's signal frees the socket and the slot, with %j",
    async (options) => {
      const seen = { arrived: false, closed: false }
      const url = await serve((_, response) => {
        seen.arrived = true
        response.on("close", () => seen.closed = true)
      })
      const [limiter, controller] = [createLimiter(), new AbortController()]
      const fetch = createFetch(limiter, options as FetchOptions)
      const result = fetch(new Request(url, { method: "POST", body: "x", signal: controller.signal })).catch((e) => e)
      await soon(() => expect(seen.arrived).toBe(true))
      await collectGarbage()
      controller.abort("enough")
      expect(await result).toBe("enough")
      await soon(() => expect([seen.closed, limiter.stats().running]).toEqual([true, 0]))
    }
  )

  it("a long body that was dropped unread frees the socket and the slot", async () => {
    let closed = false
    const url = await serve((_, response) => response.on("close", () => closed = true).write("x".repeat(200_000)))
    const limiter = createLimiter()
    await createFetch(limiter, { classify: () => undefined })(url).then(() => {})
    await vi.waitFor(async () => (await collectGarbage(), expect(closed).toBe(true)), 10_000)
  })
})

describe.each([
  ["fetch", FetchHttpClient.layer],
  ["node:http", NodeHttpClient.layerNodeHttp],
  ["undici", NodeHttpClient.layerUndici]
])("limitClient over %s", (_, layer) => {
  const run = <A, E>(use: (client: HttpClient.HttpClient) => Effect.Effect<A, E>) =>
    Effect.runPromise(Effect.flatMap(HttpClient.HttpClient, use).pipe(Effect.provide(layer)))
  const until = (check: () => void) => Effect.promise(() => soon(check))

  const streaming = async () => {
    const open = new Set<ServerResponse>()
    const url = await serve((_, response) => {
      open.add(response.on("close", () => open.delete(response)))
      response.writeHead(200, { "set-cookie": "a=1" }).write("4")
    })
    return { open, url }
  }

  it("holds the slot for the body, and settles by an effect that needs a service", async () => {
    class Factor extends Context.Service<Factor, number>()("Factor") {}
    const { open, url } = await streaming()
    const limiter = createLimiter({ rate: "100/hour" })
    const limited = limitClient(limiter, {
      holdUntil: "body",
      settle: (copy) => Effect.zipWith(Effect.promise(() => copy.text()), Factor, (text, factor) => +text * factor)
    })
    await run((client) =>
      Effect.gen(function*() {
        const response = yield* limited(client).get(url)
        expect([limiter.stats().running, Cookies.toRecord(response.cookies)]).toEqual([1, { a: "1" }])
        open.forEach((each) => each.end("2"))
        expect(yield* response.text).toBe("42")
        yield* Effect.promise(() => limiter.idle())
      }).pipe(Effect.provideService(Factor, 2))
    )
    expect(limiter.stats().rates[0].remaining).toBe(16)
  })

  it("frees the slot and the socket when a read stops or is interrupted", async () => {
    const { open, url } = await streaming()
    const limiter = createLimiter()
    const freed = until(() => expect([open.size, limiter.stats().running]).toEqual([0, 0]))
    await run((client) =>
      Effect.gen(function*() {
        const get = limitClient(limiter, { holdUntil: "body" })(client).get(url)
        yield* Stream.runHead((yield* get).stream)
        yield* freed
        yield* Fiber.interrupt(yield* Effect.forkChild((yield* get).text, { startImmediately: true }))
        yield* freed
      })
    )
  })

  it("places an order once when followRedirects ends in a refusal", async () => {
    let orders = 0
    const url = await serve(({ method }, response) => {
      if (method === "POST") orders++
      response.writeHead(method === "POST" ? 303 : 429, { "location": "/done", "retry-after-ms": "1" }).end()
    })
    const limited = limitClient(createLimiter(), { retry: { delay: 1 } })
    const { status } = await run((client) => limited(HttpClient.followRedirects(client)).post(url))
    expect([status, orders]).toEqual([429, 1])
  })

  it("ends a body that outlasts the timeout", async () => {
    const { open, url } = await streaming()
    const limiter = createLimiter()
    await run((client) =>
      limitClient(limiter, { holdUntil: "body", timeout: 1000 })(client).get(url).pipe(
        Effect.flatMap((response) => Effect.flip(response.text)),
        Effect.andThen(until(() => expect([open.size, limiter.stats().running]).toEqual([0, 0])))
      )
    )
  })

  it("leaves the body readable in the error of a status filter below it, also for a stand-in", async () => {
    let sent = 0
    const url = await serve((_, response) => response.writeHead(429, { "retry-after": "3600" }).end(`no ${++sent}`))
    const limited = limitClient(createLimiter(), { classify: (copy) => copy.text().then(() => undefined) })
    const texts = await run((client) => {
      const failure = Effect.flip(limited(HttpClient.filterStatusOk(client)).get(url))
      return Effect.replicateEffect(
        Effect.flatMap(failure, (error) => (error as HttpClientError.HttpClientError).response!.text),
        6
      )
    })
    expect([texts.at(-1), sent < 4]).toEqual([`no ${sent}`, true])
  })
})
