/** Runs the code of docs/http-server.md against the real frameworks. */
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import cors from "@fastify/cors"
import { Effect, Layer, ManagedRuntime } from "effect"
import { transformSync } from "esbuild"
import type { RequestHandler } from "express"
import Fastify, { type FastifyInstance } from "fastify"
import { Hono } from "hono"
import { cors as honoCors } from "hono/cors"
import Koa from "koa"
import { readFileSync } from "node:fs"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { expect, it, onTestFinished, vi } from "vitest"
import { ask, dial, eventually, inTurn, serveFastify, serveHono, slowHandler } from "./frameworks.js"
import { serve, times } from "./support.js"

const sections = readFileSync(new URL("../../docs/http-server.md", import.meta.url), "utf8").split(/^## /m)

const load = (name: string) =>
  import(name.startsWith("effect-limits") ? `../../src/${sources[name]}` : name) as Promise<object>

const sources: Record<string, string> = {
  "effect-limits": "index.ts",
  "effect-limits/http": "http/index.ts",
  "effect-limits/http/effect": "http/effect.ts",
  "effect-limits/promise": "promise/index.ts"
}

/** Runs a section's block with values for what it declares, and gives its constants. `app` replaces the one it makes. */
const run = async (heading: string, declared: Record<string, unknown> = {}) => {
  const block = /^```ts\n(.*?)^```/ms.exec(sections.find((section) => section.startsWith(`${heading}\n`))!)![1]
  const source = block.replace("app" in declared ? /^const app = .*/m : /^$/, "").replace(/^const /gm, "export const ")
  const { code } = transformSync(source, { loader: "ts", format: "cjs" })
  const modules = new Map<string, object>()
  for (const [, name] of code.matchAll(/require\("(.*?)"\)/g)) {
    modules.set(name, { __esModule: true, ...await load(name) })
  }
  const module = { exports: {} }
  new Function("module", "require", ...Object.keys(declared), code)(
    module,
    (name: string) => modules.get(name),
    ...Object.values(declared)
  )
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- the page's types are checked with the page
  return module.exports as Record<string, any>
}

const fromBrowser = { headers: { Origin: "https://b.test" } }

/** Spends the page's 100 a minute, and gives the answer to one more request. */
const overLimit = async (send: () => Promise<{ status: number; headers: Headers }>) => {
  for (let left = 99; left >= 0; left--) {
    const { headers, status } = await send()
    expect([status, headers.get("RateLimit")]).toEqual([200, expect.stringContaining(`"default";r=${left};`)])
  }
  const { headers, status } = await send()
  expect([status, headers.get("Retry-After")]).toEqual([429, expect.stringMatching(/^\d+$/)])
  return headers
}

it("Express", async () => {
  const { app } = await run("Express")
  const url = await serve(app.use(((_, response) => void response.send("ok")) satisfies RequestHandler))
  await overLimit(() => ask(url))
  expect((await ask(url, { headers: { "X-Forwarded-For": "192.0.2.1" } })).status).toBe(200)
})

it("Fastify: a refusal has the CORS headers and passes onSend", async () => {
  const app = Fastify()
  await app.register(cors)
  await run("Fastify", { app })
  app.addHook("onSend", async (_, reply) => void reply.header("X-Sent", reply.statusCode)).get("/", async () => "ok")
  const url = await serveFastify(app)
  const headers = await overLimit(() => ask(url, fromBrowser))
  expect([headers.get("Access-Control-Allow-Origin"), headers.get("X-Sent")]).toEqual(["*", "429"])
})

it("Fastify: a refused client that hangs up during onSend does not reach the handler", async () => {
  const app: FastifyInstance = (await run("Fastify")).app
  const [sending, handler] = [slowHandler(), vi.fn(async () => "ok")]
  app.addHook("onSend", async ({ url }) => void await sending.handle(url)).get("/*", handler)
  const url = await serveFastify(app)
  await overLimit(() => ask(url))
  const hangUp = dial(`${url}/slow`)
  await eventually(sending.running).toBe(1)
  hangUp()
  await inTurn(url, [200, 200])
  sending.letGo()
  await ask(url)
  expect(handler).toHaveBeenCalledTimes(100)
})

it("Koa: the outer middleware finishes on a refusal", async () => {
  const app = new Koa().use(async (ctx, next) => {
    await next()
    ctx.set("X-Seen", String(ctx.status))
  })
  await run("Koa", { app })
  const url = await serve(app.use((ctx) => ctx.body = "ok").callback())
  expect((await overLimit(() => ask(url))).get("X-Seen")).toBe("429")
})

it("Hono: the outer middleware finishes on a refusal, which has the CORS headers", async () => {
  const app = new Hono().use(honoCors()).use(async (c, next) => {
    await next()
    c.header("X-Seen", String(c.res.status))
  })
  await run("Hono", { app })
  const url = await serveHono(app.get("/", (c) => c.text("ok")))
  const headers = await overLimit(() => ask(url, fromBrowser))
  expect([headers.get("Access-Control-Allow-Origin"), headers.get("X-Seen")]).toEqual(["*", "429"])
})

it("Hono: the guard's count stands beside that of a proxied response, also without a socket", async () => {
  const app = new Hono()
  await run("Hono", { app })
  const upstream = await serve((_, response) => response.setHeader("RateLimit", `"up";r=9;t=1`).end("ok"))
  const env = { incoming: { socket: { remoteAddress: "127.0.0.1" } } }
  const response = await app.get("/", () => fetch(upstream)).request("/", {}, env)
  expect([await response.text(), response.headers.get("RateLimit")]).toEqual([
    "ok",
    `"up";r=9;t=1, "default";r=99;t=60`
  ])
})

it("a route handler", async () => {
  const { GET } = await run("Next.js, Bun, Deno and Workers")
  const from = (address: string) => GET(new Request("https://a.test/a", { headers: { "X-Forwarded-For": address } }))
  await overLimit(() => from("192.0.2.1"))
  expect(await (await from("192.0.2.2")).json()).toEqual({ path: "/a" })
})

it("Effect", async () => {
  const server = createServer()
  const live: Layer.Layer<never> = (await run("Effect")).ServerLive
  const runtime = ManagedRuntime.make(
    Layer.provide(live, NodeHttpServer.layer(() => server, { port: 0, host: "127.0.0.1" }))
  )
  onTestFinished(() => runtime.dispose())
  await runtime.runPromise(Effect.void)
  await overLimit(() => ask(`http://127.0.0.1:${(server.address() as AddressInfo).port}`))
  server.closeAllConnections()
})

it("Protect a login", async () => {
  const logIn: RequestHandler = ({ body }, response) => void response.sendStatus(body.password === "right" ? 200 : 401)
  const { app, attempts } = await run("Protect a login", { logIn })
  const url = `${await serve(app)}/login`
  const headers = { "Content-Type": "application/json" }
  const send = (user: string, password: string) =>
    ask(url, { method: "POST", headers, body: JSON.stringify({ user, password }) })
  for (let i = 0; i < 8; i++) expect((await send("ada", "right")).status).toBe(200)
  for (let i = 0; i < 5; i++) expect((await send("Ada", "wrong")).status).toBe(401)
  expect(await send("ada", "right")).toMatchObject({ status: 429, retryAfter: "3600" })
  expect((await send("bob", "right")).status).toBe(200)
  attempts.get("127.0.0.1 ada").reset()
  expect((await send("ada", "right")).status).toBe(200)
})

it("Protect a login: one address cannot take the room of others", async () => {
  const logIn: RequestHandler = ({ body }, response) => void response.sendStatus(body.user === "ada" ? 200 : 401)
  const { app, attempts } = await run("Protect a login", { logIn })
  const url = await serve((request, response) => {
    Object.defineProperty(request.socket, "remoteAddress", { value: request.headers.from, configurable: true })
    app(request, response)
  })
  const send = (from: string, user: string) =>
    ask(`${url}/login`, {
      method: "POST",
      headers: { from, "Content-Type": "application/json" },
      body: JSON.stringify({ user })
    })
  for (let i = 0; i < 150; i++) expect((await send(`2001:db8::${i}`, `name ${i}`)).status).toBe(i < 100 ? 401 : 429)
  expect([(await send("192.0.2.1", "ada")).status, attempts.keys().length]).toEqual([200, 100])
})

it("Tell the handler what is left", async () => {
  const { text } = await ask(`${await serve((await run("Tell the handler what is left")).app)}/usage`)
  expect(JSON.parse(text)).toMatchObject({ key: "127.0.0.1", limit: 10, remaining: 9 })
})

it("Who the client is", async () => {
  const { app, unblock } = await run("Who the client is")
  const url = await serve(app.use(((_, response) => void response.end()) satisfies RequestHandler))
  let host = 0
  const send = () => ask(url, { headers: { "X-Forwarded-For": `2001:db8::${++host}` } })
  await overLimit(send)
  unblock("2001:db8::1")
  expect((await send()).status).toBe(200)
})

it("Free and paid plans", async () => {
  const account = { id: "ada", plan: "free" }
  const findAccount = async (token?: string) => token === "secret" ? account : undefined
  const { app } = await run("Free and paid plans", { findAccount })
  const url = await serve(app.use(((_, response) => void response.send("ok")) satisfies RequestHandler))
  const send = () => ask(url, { headers: { Authorization: "secret" } })
  const replies = await Promise.all(times(12, send))
  expect(replies.filter(({ status }) => status === 200)).toHaveLength(10)
  account.plan = "paid"
  const states = [await send(), await ask(url), await ask(`${url}/health`)].map(({ state }) => state?.split(";")[1])
  expect(states).toEqual(["r=999", "r=9", undefined])
})

it("Try a limit before you enforce it", async () => {
  const log = vi.fn()
  const { trial } = await run("Try a limit before you enforce it", { log })
  const url = await serve((request, response) => trial(request, response, () => response.end()))
  expect(await inTurn(url, times(101, (index) => index))).toEqual(times(101, () => 200))
  expect(log.mock.calls).toEqual([["would refuse /100 for 127.0.0.1: WaitExceeded"]])
})
