import { Hono } from "hono"
import { AsyncLocalStorage } from "node:async_hooks"
import { getEventListeners } from "node:events"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { createGuard } from "../../src/http/index.js"
import { createKeyed, createLimiter } from "../../src/promise/index.js"
import { eventually } from "./frameworks.js"
import { serve, times } from "./support.js"

const request = (init?: RequestInit) => new Request("https://a.test/", init)
const ok = () => new Response("ok")

describe("the key", () => {
  it.each([
    ["::ffff:192.0.2.1", "192.0.2.1"],
    ["2001:db8:0:12ff::9", "2001:db8:0:1200::/56"],
    ["user 7", "user 7"]
  ])("of the address %s is %s", async (address, key) => {
    const keyed = createKeyed({ rate: "1/hour" })
    await createGuard(keyed)(request({ headers: { "X-Forwarded-For": "192.0.2.9" } }), ok, address)
    expect(keyed.keys()).toEqual([key])
  })

  it.each([7, "abc::1"])("that is given is %s, whatever the proxies and options say", async (key) => {
    const keyed = createKeyed({ rate: "1/hour" })
    const guard = createGuard(keyed, { trustProxies: 1, key: () => "guest" })
    await guard(request({ headers: { "X-Forwarded-For": "192.0.2.9" } }), ok, { key })
    expect(keyed.keys()).toEqual([String(key)])
  })

  it.each<[object, unknown, string]>([
    [{}, { key: undefined }, "Invalid key: got undefined"],
    [{}, undefined, "Invalid address: got undefined, expected the client's address as the guard's third argument"],
    [{}, null, "Invalid address: got null"],
    [{}, "", `Invalid address: got ""`],
    [{}, { address: "192.0.2.1" }, `Invalid address: got {"address":"192.0.2.1"}`],
    [{ trustProxies: 1 }, undefined, "Invalid address"],
    [{ key: (_: Request, address: string) => address }, undefined, "Invalid key: got undefined"],
    [{ key: ({ headers }: Request) => headers.get("X-User") }, "192.0.2.1", "Invalid key: got null"]
  ])("is never shared for want of one: %j, %j", async (options, address, message) => {
    const next = vi.fn(ok)
    await expect(createGuard(createKeyed({}), options)(request(), next, address as string)).rejects.toThrow(message)
    expect(next).not.toHaveBeenCalled()
  })
})

describe("the response", () => {
  it("gets the headers though its own are immutable", async () => {
    const upstream = await serve((_, response) => response.writeHead(201, { "Set-Cookie": ["a=1", "b=2"] }).end("hi"))
    const guard = createGuard(createLimiter({ rate: "9/hour" }))
    const fetched = await guard(request(), () => fetch(upstream))
    expect([fetched.status, fetched.headers.getSetCookie(), await fetched.text()]).toEqual([201, ["a=1", "b=2"], "hi"])
    expect(fetched.headers.get("RateLimit")).toContain("r=8")
    const { headers, status } = await guard(request(), () => Response.redirect("https://b.test/", 307))
    expect([status, headers.get("Location"), headers.has("RateLimit")]).toEqual([307, "https://b.test/", true])
  })

  it("is not changed when all requests share it", async () => {
    const [guard, shared] = [createGuard(createLimiter({ rate: "9/hour" })), new Response(null, { status: 204 })]
    await guard(request(), () => shared)
    expect((await guard(request(), () => shared)).headers.get("RateLimit")).toMatch(/^"default";r=7;t=\d+$/)
  })

  it("stays the same object under rates alone, and stacked guards add up", async () => {
    const [outer, inner] = ["outer", "inner"].map((name) => createGuard(createLimiter({ name, rate: "9/hour" })))
    const made = ok()
    expect(await outer(request(), (passed) => inner(passed, () => made))).toBe(made)
    expect(made.headers.get("RateLimit-Policy")).toBe(`"inner";q=9;w=3600, "outer";q=9;w=3600`)
  })

  it.each([[true, null], [false, "text/plain; charset=utf-8"]])(
    "without a type, where the platform types text at once (%s) or later as Bun does, gets %s",
    async (atOnce, type) => {
      class Untyped extends Response {
        constructor(body: string, init?: ResponseInit) {
          super(typeof body === "string" ? Buffer.from(body) : body, init)
        }
      }
      vi.stubGlobal("Response", atOnce ? Response : Untyped)
      onTestFinished(() => void vi.unstubAllGlobals())
      const response = await createGuard(createLimiter({ concurrency: 1 }))(request(), () => new Untyped("<b>"))
      expect(response.headers.get("Content-Type")).toBe(type)
    }
  )

  it("to a refusal can be replaced", async () => {
    const guard = createGuard(createLimiter({ rate: "1/hour" }), {
      onRefused: async (_, response, error) => new Response(error.reason._tag, response)
    })
    await guard(request(), ok)
    const refused = await guard(request(), ok)
    expect([refused.status, refused.headers.has("Retry-After"), await refused.text()])
      .toEqual([429, true, "WaitExceeded"])
  })
})

describe("the slot", () => {
  const streaming = async (init?: RequestInit) => {
    const limiter = createLimiter({ concurrency: 1 })
    const cancel = vi.fn()
    let source!: ReadableStreamDefaultController<Uint8Array>
    const body = new ReadableStream({ start: (controller) => source = controller, cancel })
    const sent = request(init)
    const response = await createGuard(limiter)(sent, () => new Response(body))
    return { limiter, cancel, source, response, sent }
  }

  it("is held until the body ends, and leaves no listener", async () => {
    const { limiter, response, sent, source } = await streaming()
    const reader = response.body!.getReader()
    source.enqueue(Uint8Array.of(1))
    expect([(await reader.read()).value, limiter.stats().running]).toEqual([Uint8Array.of(1), 1])
    source.close()
    expect([(await reader.read()).done, limiter.stats().running]).toEqual([true, 0])
    expect(getEventListeners(sent.signal, "abort")).toEqual([])
  })

  it("is freed when the body is cancelled, which reaches its source", async () => {
    const { cancel, limiter, response } = await streaming()
    await response.body!.cancel("enough")
    expect([limiter.stats().running, cancel.mock.calls]).toEqual([0, [["enough"]]])
  })

  it("is freed when the body fails", async () => {
    const { limiter, response, source } = await streaming()
    source.error(new Error("broken"))
    await expect(response.text()).rejects.toThrow("broken")
    expect(limiter.stats()).toMatchObject({ running: 0, totals: { failed: 1 } })
  })

  it("is freed when the signal fires during the body", async () => {
    const controller = new AbortController()
    const { limiter } = await streaming({ signal: controller.signal })
    controller.abort()
    expect(limiter.stats().running).toBe(0)
  })

  it("is freed at once for HEAD", async () => {
    expect((await streaming({ method: "HEAD" })).limiter.stats().running).toBe(0)
  })

  it("is freed when nobody reads a body made in one piece", async () => {
    const limiter = createLimiter({ concurrency: 1 })
    const response = await createGuard(limiter)(request(), () => new Response("a".repeat(1e6)))
    await limiter.idle()
    expect(await response.text()).toHaveLength(1e6)
  })

  it("is freed when an endless body is dropped unread", async () => {
    setFlagsFromString("--expose-gc")
    const [limiter, cancel, sent] = [createLimiter({ concurrency: 1 }), vi.fn(), request()]
    const body = new ReadableStream({ pull: (controller) => controller.enqueue(Uint8Array.of(1)), cancel })
    await createGuard(limiter)(sent, () => new Response(body)).then(() => {})
    expect(limiter.stats().running).toBe(1)
    await eventually(() => (runInNewContext("gc")(), limiter.stats().running)).toBe(0)
    expect([cancel.mock.calls.length, sent.signal.aborted]).toEqual([1, false])
  })

  it.each<[string, () => unknown, string]>([
    ["throws", () => Promise.reject(new Error("broken")), "broken"],
    ["gives no response", () => undefined, "Invalid next(): got undefined, expected a Response"]
  ])("is freed when the handler %s", async (_, next, message) => {
    const limiter = createLimiter({ concurrency: 1 })
    await expect(createGuard(limiter)(request(), next as typeof ok)).rejects.toThrow(message)
    expect(limiter.stats()).toMatchObject({ running: 0, totals: { failed: 1 } })
  })
})

it("answers 499 to a client that leaves before its turn", async () => {
  const [limiter, next] = [createLimiter({ paused: true, maxWait: "1h" }), vi.fn(ok)]
  const [guard, controller] = [createGuard(limiter), new AbortController()]
  const sent = request({ signal: controller.signal })
  const waiting = guard(sent, next)
  await eventually(() => limiter.stats().waiting).toBe(1)
  controller.abort()
  expect([(await waiting).status, (await guard(sent, next)).status]).toEqual([499, 499])
  expect([limiter.stats().waiting, next.mock.calls]).toEqual([0, []])
})

it("runs the handler and settle of a request that waited in that request's context", async () => {
  const storage = new AsyncLocalStorage<number>()
  const settled: Array<unknown> = []
  const guard = createGuard(createLimiter({ concurrency: 1, maxWait: "1h" }), {
    settle: () => void settled.push(storage.getStore())
  })
  const responses = times(3, (id) => storage.run(id, () => guard(request(), () => Response.json(storage.getStore()))))
  expect(await Promise.all(responses.map(async (response) => (await response).json()))).toEqual([0, 1, 2])
  expect(settled).toEqual([0, 1, 2])
})

it("a Hono app is tested on fake timers", async () => {
  vi.useFakeTimers()
  onTestFinished(() => void vi.useRealTimers())
  const guard = createGuard(createKeyed({ rate: "1/minute", concurrency: 1, maxWait: "10s" }), { blockFor: "15m" })
  const app = new Hono().use(async (c, next) => {
    c.res = await guard(c.req.raw, () => next().then(() => c.res), "ada")
  }).get("/", (c) => c.text("ok"))
  const send = async () => {
    const { headers, status } = await app.request("/")
    return [status, headers.get("Retry-After"), Date.now() - start]
  }
  const start = Date.now()
  expect([await send(), await send()]).toEqual([[200, null, 0], [429, "900", 0]])
  await vi.advanceTimersByTimeAsync(895_000)
  const waiting = send()
  await vi.advanceTimersByTimeAsync(5000)
  expect(await waiting).toEqual([200, null, 900_000])
})
