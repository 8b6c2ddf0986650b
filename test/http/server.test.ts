import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { Effect, Layer, ManagedRuntime, Stream } from "effect"
import { HttpRouter, HttpServerResponse } from "effect/http"
import express from "express"
import { createServer } from "node:http"
import * as http2 from "node:http2"
import { type AddressInfo, connect } from "node:net"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { limitServer } from "../../src/http/effect.js"
import { createMiddleware, readRateLimit } from "../../src/http/index.js"
import { clientAddress } from "../../src/http/server/address.js"
import { any, createKeyed, createLimiter } from "../../src/promise/index.js"
import { serveApp, servers } from "./servers.js"
import { serve, virtualTime } from "./support.js"

const get = async (url: string, init?: RequestInit) => {
  const response = await fetch(url, init)
  const { headers, status } = response
  const [state, policy, retryAfter] = ["ratelimit", "ratelimit-policy", "retry-after"].map((name) => headers.get(name))
  return { status, state, policy, retryAfter, text: await response.text(), headers }
}

/** Starts a request, and gives the function that hangs up. */
const open = (url: string) => {
  const controller = new AbortController()
  fetch(url, { signal: controller.signal }).catch(() => {})
  return () => controller.abort()
}

const never = () => new Promise(() => {})

const reaches = (limiter: { stats(): object }, expected: object) =>
  vi.waitFor(() => expect(limiter.stats()).toMatchObject(expected), { timeout: 10_000, interval: 5 })

describe.each(servers)("%s", (_, makeServer) => {
  it("counts down, answers 429, and admits again after Retry-After", async () => {
    const time = await virtualTime(10_000)
    const url = await makeServer(createLimiter({ rate: "2/minute", clock: time.clock }))
    const policy = `"default";q=2;w=60`
    expect(await get(url)).toMatchObject({ status: 200, policy, state: `"default";r=1;t=60`, retryAfter: null })
    await time.advanceTo(20_500)
    expect(await get(url)).toMatchObject({ status: 200, state: `"default";r=0;t=40` })
    expect(await get(url)).toMatchObject({ status: 429, policy, state: `"default";r=0;t=40`, retryAfter: "40" })
    await time.advanceTo(60_000)
    expect((await get(url)).status).toBe(200)
  })

  it("states every limit, in whole numbers and with its name escaped", async () => {
    const { clock } = await virtualTime()
    const rate = ["5/250ms", { limit: 1000, window: "1m", unit: "tokens" }]
    const limiter = createLimiter({ name: `a"\\\r\né`, rate, clock })
    const within = createLimiter({ concurrency: 8, clock })
    const { headers, policy } = await get(await makeServer(limiter, { within, cost: { tokens: 10.5 } }))
    const name = `a\\"\\\\%0d%0a%c3%a9`
    expect(policy).toBe(
      `"${name}";q=20;w=1, "${name}-2";q=1000;qu="tokens";w=60, "shared-concurrency";q=8;qu="concurrent-requests"`
    )
    expect(readRateLimit(headers).quotas.map(({ remaining }) => remaining)).toEqual([4, 989, 7])
  })

  it("states only the member of an any that admitted the request", async () => {
    const url = await makeServer(any(["a", "b"].map((name) => createLimiter({ name, rate: "1/hour" }))))
    expect([(await get(url)).policy, (await get(url)).policy]).toEqual([`"a";q=1;w=3600`, `"b";q=1;w=3600`])
  })

  it("sheds with 503, and frees the slot of a client that leaves", async () => {
    const limiter = createLimiter({ concurrency: 1, rate: "100/hour" })
    const url = await makeServer(limiter, {}, async (path) => path === "/slow" && never())
    const hangUp = open(`${url}/slow`)
    await reaches(limiter, { running: 1 })
    expect(await get(url)).toMatchObject({ status: 503, retryAfter: "1", text: "Service Unavailable" })
    hangUp()
    await reaches(limiter, { running: 0 })
    expect((await get(url)).status).toBe(200)
    await reaches(limiter, { running: 0, totals: { started: 2, finished: 2 } })
  })

  it("queues up to the capacity, and frees the place of a client that leaves", async () => {
    const limiter = createLimiter({ paused: true, queue: { capacity: 1 } })
    const handled: Array<string> = []
    const url = await makeServer(limiter, {}, async (path) => handled.push(path))
    const hangUp = open(`${url}/gone`)
    await reaches(limiter, { waiting: 1 })
    expect((await get(url)).status).toBe(503)
    hangUp()
    await reaches(limiter, { waiting: 0 })
    const patient = get(`${url}/patient`)
    await reaches(limiter, { waiting: 1 })
    limiter.resume()
    expect([(await patient).status, handled]).toEqual([200, ["/patient"]])
  })

  it("answers 429 when a rate has filled the queue", async () => {
    const { clock } = await virtualTime()
    const url = await makeServer(createLimiter({ rate: "1/minute", queue: { capacity: 0 }, clock }))
    await get(url)
    expect(await get(url)).toMatchObject({ status: 429, retryAfter: "60" })
  })

  it("frees the slot and keeps the headers when the handler fails", async () => {
    const limiter = createLimiter({ concurrency: 1 })
    const url = await makeServer(limiter, {}, () => Promise.reject(new Error("broken")))
    expect(await get(url)).toMatchObject({ status: 500, state: `"default-concurrency";r=0` })
    await reaches(limiter, { running: 0, totals: { failed: 1 } })
  })

  it.each([[0, ["127.0.0.1"]], [1, ["192.0.2.2"]], [2, ["192.0.2.1"]]])(
    "with %d trusted proxies keys by %j",
    async (trustProxies, keys) => {
      const perClient = createKeyed({ rate: "1/hour" })
      const url = await makeServer(perClient, trustProxies ? { trustProxies } : {})
      const send = async (claim: string) =>
        (await get(url, { headers: { "X-Forwarded-For": `${claim}, 192.0.2.1, 192.0.2.2`, "X-Real-IP": claim } }))
          .status
      expect([await send("198.51.100.1"), await send("198.51.100.2"), perClient.keys()]).toEqual([200, 429, keys])
    }
  )

  it("takes a key function, and answers 503 past maxKeys", async () => {
    const perClient = createKeyed({ rate: "1/hour", maxKeys: 1 })
    const url = await makeServer(perClient, {
      key: (request: { url: string }, address: string) => address + request.url
    })
    expect([(await get(`${url}/a`)).status, (await get(`${url}/b`)).status]).toEqual([200, 503])
    expect(perClient.keys()).toEqual(["127.0.0.1/a"])
  })

  it("answers 413 for a cost that never fits, 503 once closed, and 500 for the program's own faults", async () => {
    const limiter = createLimiter({ rate: "5/s" })
    const status = async (...args: Parameters<typeof makeServer>) => (await get(await makeServer(...args))).status
    const throwing = () => {
      throw undefined
    }
    expect(await status(limiter, { cost: 6 })).toBe(413)
    expect(await status(limiter, { cost: () => -1 })).toBe(500)
    expect(await status(limiter, { cost: throwing })).toBe(500)
    expect(await status(createKeyed({}), { key: () => undefined })).toBe(500)
    await limiter.close()
    expect(await status(limiter)).toBe(503)
  })

  it("names a bad option", async () => {
    await expect(makeServer(createKeyed({}), { trustProxies: true })).rejects.toThrow("Invalid trustProxies: got true")
    await expect(makeServer(createKeyed({}), { ipv6Prefix: 129 })).rejects.toThrow("Invalid ipv6Prefix: got 129")
  })
})

describe("createMiddleware", () => {
  it("stacks under Express, and lets onRefused write the body", async () => {
    const app = express()
      .use(createMiddleware(createLimiter({ name: "all", rate: "9/hour" })))
      .use(createMiddleware<express.Request, express.Response>(createLimiter({ rate: "1/hour" }), {
        onRefused: (_, response, error) => response.json({ reason: error.reason._tag })
      }))
      .use((_, response) => void response.send("ok"))
    const url = await serve(app)
    expect((await get(url)).policy).toBe(`"all";q=9;w=3600, "default";q=1;w=3600`)
    expect(await get(url)).toMatchObject({ status: 429, text: `{"reason":"WaitExceeded"}` })
  })

  it("spends nothing on a client that has already gone", async () => {
    const limiter = createLimiter({ concurrency: 1 })
    const next = vi.fn()
    await new Promise<void>((resolve) =>
      void serve((request, response) => {
        response.on("close", () => resolve(createMiddleware(limiter)(request, response, next)))
        request.socket.destroy()
      }).then(open)
    )
    await new Promise((resolve) => setImmediate(resolve))
    expect([limiter.stats().totals.started, next.mock.calls]).toEqual([0, []])
  })

  it("frees all the pipelined requests of a socket that closes", async () => {
    const limiter = createLimiter({ concurrency: 2, maxWait: "1m" })
    const { port } = new URL(await servers[0][1](limiter, {}, never))
    const socket = connect(Number(port), "127.0.0.1")
    socket.write("GET / HTTP/1.1\r\nHost: a\r\n\r\n".repeat(15))
    await reaches(limiter, { running: 2, waiting: 13 })
    socket.destroy()
    await reaches(limiter, { running: 0, waiting: 0, totals: { started: 2, cancelled: 13 } })
  })

  it("frees the slot of a cancelled HTTP/2 stream", async () => {
    const limiter = createLimiter({ concurrency: 1 })
    const middleware = createMiddleware(limiter)
    const server = http2.createServer((request, response) => middleware(request, response, () => {}))
    await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve))
    const session = http2.connect(`http://127.0.0.1:${(server.address() as AddressInfo).port}`)
    onTestFinished(() => {
      session.destroy()
      server.close()
    })
    const stream = session.request()
    await reaches(limiter, { running: 1 })
    stream.close(http2.constants.NGHTTP2_CANCEL)
    await reaches(limiter, { running: 0 })
  })
})

describe("limitServer", () => {
  it("works as the middleware of HttpRouter.serve", async () => {
    const limiter = createLimiter({ concurrency: 1 })
    const server = createServer()
    const routes = HttpRouter.add("GET", "/slow", Effect.never)
    const runtime = ManagedRuntime.make(
      HttpRouter.serve(routes, { middleware: limitServer(limiter), disableLogger: true, disableListenLog: true }).pipe(
        Layer.provide(NodeHttpServer.layer(() => server, { port: 0, host: "127.0.0.1" }))
      )
    )
    onTestFinished(() => {
      server.closeAllConnections()
      return runtime.dispose()
    })
    await runtime.runPromise(Effect.void)
    const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`
    const hangUp = open(`${url}/slow`)
    await reaches(limiter, { running: 1 })
    expect(await get(url)).toMatchObject({ status: 503, retryAfter: "1" })
    hangUp()
    await reaches(limiter, { running: 0 })
    expect(await get(url)).toMatchObject({ status: 404, state: `"default-concurrency";r=0` })
  })

  it("holds the slot while the body streams", async () => {
    const limiter = createLimiter({ concurrency: 1 })
    const body = Stream.concat(Stream.make(new Uint8Array(1)), Stream.never)
    const response = await fetch(await serveApp(limitServer(limiter)(Effect.succeed(HttpServerResponse.stream(body)))))
    expect(limiter.stats().running).toBe(1)
    await response.body!.cancel()
    await reaches(limiter, { running: 0 })
  })

  it("stacks, and lets onRefused change the response", async () => {
    const url = await serveApp(
      Effect.succeed(HttpServerResponse.empty()).pipe(
        limitServer(createLimiter({ rate: "1/hour" }), {
          onRefused: (_, { headers, status }, error) => HttpServerResponse.text(error.reason._tag, { headers, status })
        }),
        limitServer(Effect.succeed(createLimiter({ name: "all", rate: "9/hour" })))
      )
    )
    expect((await get(url)).policy).toBe(`"all";q=9;w=3600, "default";q=1;w=3600`)
    expect(await get(url)).toMatchObject({ status: 429, text: "WaitExceeded" })
  })
})

it.each<[peer: string | undefined, forwardedFor: string | undefined, prefix: number, key: string]>([
  ["192.0.2.1", undefined, 56, "192.0.2.1"],
  ["::ffff:192.0.2.1", undefined, 56, "192.0.2.1"],
  ["::FFFF:c000:201", undefined, 56, "192.0.2.1"],
  ["2001:DB8:0:12ff:1:2:3:4", undefined, 56, "2001:db8:0:1200::/56"],
  ["2001:db8:0:12ff::9", undefined, 64, "2001:db8:0:12ff::/64"],
  ["fe80::1%eth0", undefined, 128, "fe80::1/128"],
  ["::1", undefined, 56, "::/56"],
  [undefined, undefined, 56, "unknown"],
  ["192.0.2.1", "198.51.100.7:4711", 56, "198.51.100.7"],
  ["192.0.2.1", "x, [2001:db8::1]:443", 56, "2001:db8::/56"],
  ["192.0.2.1", "198.51.100.7, unknown", 56, "192.0.2.1"],
  ["192.0.2.1", "198.51.100.007", 56, "192.0.2.1"],
  ["192.0.2.1", "198.51.100.256", 56, "192.0.2.1"],
  ["192.0.2.1", "x, ::ffff:198.51.100.7 ", 56, "198.51.100.7"]
])("behind one proxy, %s with %s and /%d is the client %s", (peer, forwardedFor, prefix, key) => {
  expect(clientAddress({ peer, forwardedFor }, 1, prefix)).toBe(key)
})
