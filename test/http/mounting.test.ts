/** Guards among the ways of their frameworks: mounted twice, stacked, and around handlers that throw. */
import { Effect } from "effect"
import { HttpEffect, HttpServerResponse } from "effect/http"
import { HTTPException } from "hono/http-exception"
import Koa from "koa"
import { describe, expect, it, vi } from "vitest"
import { limitServer } from "../../src/http/effect.js"
import { createCheck, createGuard } from "../../src/http/index.js"
import { createKeyed, createLimiter } from "../../src/promise/index.js"
import { ask, eventually, hush, inTurn } from "./frameworks.js"
import { type Layer, stacks } from "./stacks.js"
import { serve, times, virtualTime } from "./support.js"

const itemsOf = (field: string | null) => field?.split(", ").sort()

describe.each(Object.entries(stacks))("%s", (_, stack) => {
  it("counts, states and settles once for a guard that is mounted twice", async () => {
    const [{ clock }, settle] = [await virtualTime(), vi.fn()]
    const guard: Layer = [createKeyed({ rate: "3/minute", concurrency: 1, clock }), { settle }]
    const url = await stack([guard, [createLimiter()], guard])
    expect((await ask(url)).state).toBe(`"default";r=2;t=60, "default-concurrency";r=0`)
    expect(await inTurn(url, [1, 2, 3])).toEqual([200, 200, 429])
    await eventually(() => settle.mock.calls.length).toBe(3)
  })

  it("counts once in a dry run too", async () => {
    const limiter = createLimiter({ rate: "1/h" })
    const guard: Layer = [limiter, { dryRun: true }]
    await ask(await stack([guard, guard]))
    expect(limiter.stats().totals).toMatchObject({ started: 1, refused: 0 })
  })

  it("counts again under another key, after a skip, and at another guard of the limiter", async () => {
    const [keyed, keys, skips] = [createKeyed({ rate: "9/h" }), ["a", "b", "a"], [true]]
    const guard: Layer = [keyed, { key: () => keys.shift(), skip: () => skips.shift() }]
    await ask(await stack([...times(4, () => guard), [keyed, { key: () => "b", cost: 3 }]]))
    expect(["a", "b"].map((key) => keyed.get(key).stats().rates[0].remaining)).toEqual([8, 5])
  })

  it("names stacked items apart from the outside in, also on a refusal", async () => {
    const limiter = (rate: Array<string>) => createLimiter({ rate, concurrency: 7 })
    const url = await stack([
      [limiter(["9/h"]), { dryRun: true }],
      [limiter(["8/h"]), { headers: false }],
      [limiter(["5/h", "6/d"])],
      [limiter(["1/h"])]
    ])
    for (const status of [200, 429]) {
      const { headers, ...reply } = await ask(url)
      expect([reply.status, itemsOf(headers.get("RateLimit-Policy"))]).toEqual([status, [
        `"default";q=5;w=3600`,
        `"default-2";q=6;w=86400`,
        `"default-3";q=1;w=3600`,
        `"default-concurrency";q=7;qu="concurrent-requests"`,
        `"default-concurrency-2";q=7;qu="concurrent-requests"`
      ]])
      expect(reply.retryAfter).toBe(status === 429 ? "3600" : null)
    }
  })

  it("keeps a name that is given twice as text", async () => {
    const named = () => createLimiter({ name: "a\"\r\né", rate: "5/h" })
    const { headers } = await ask(await stack([[named(), { within: named() }]]))
    expect(headers.get("RateLimit-Policy")).toBe(`"a\\"%0d%0a%c3%a9";q=5;w=3600, "a\\"%0d%0a%c3%a9-2";q=5;w=3600`)
  })

  it("keeps each request's headers on the 500 for an error that all share", async () => {
    hush("log")
    const [{ clock }, error] = [await virtualTime(), new Error("broken")]
    const layers = ["5/minute", "9/minute"].map((rate): Layer => [createLimiter({ rate, clock })])
    const url = await stack(layers, () => Promise.reject(error))
    for (const spent of [1, 2]) {
      const { headers, state, status } = await ask(url)
      expect([status, itemsOf(state), headers.has("RateLimit-Policy")])
        .toEqual([500, [`"default";r=${5 - spent};t=60`, `"default-2";r=${9 - spent};t=60`], true])
    }
  })
})

it("Koa keeps only the guard's headers through an error from further out", async () => {
  const check = createCheck(createLimiter({ rate: "5/h" }))
  const app = new Koa().use((ctx, next) => next().then(() => ctx.throw(401, { headers: { "X-Why": "late" } })))
    .use((ctx, next) => check(ctx, ctx.res, next)).use((ctx) => ctx.set("X-Secret", "a"))
  const { headers, state, status } = await ask(await serve(app.callback()))
  expect([status, state, headers.get("X-Why"), headers.has("X-Secret")])
    .toEqual([401, `"default";r=4;t=3600`, "late", false])
})

describe("one Request that is sent again", () => {
  const request = new Request("https://a.test/")

  it("counts each time at createGuard, in turn or side by side", async () => {
    const guard = createGuard(createLimiter({ rate: "3/h" }))
    const send = async () => (await guard(request, () => new Promise((go) => setImmediate(go, new Response())))).status
    expect([await send(), ...await Promise.all(times(3, send))]).toEqual([200, 200, 200, 429])
  })

  it("counts each time at limitServer", async () => {
    const app = Effect.succeed(HttpServerResponse.text("ok")).pipe(limitServer(createLimiter({ rate: "1/h" })))
    const handler = HttpEffect.toWebHandler(app)
    expect([(await handler(request)).status, (await handler(request)).status]).toEqual([200, 429])
  })
})

const digest = (digest: string) => Object.assign(new Error("a"), { digest })

it.each<[string, unknown, number]>([
  ["Next's redirect()", digest("NEXT_REDIRECT;replace;/home;307;"), 307],
  ["Next's permanentRedirect() to a URL with semicolons", digest("NEXT_REDIRECT;replace;/a;303;b;308;"), 308],
  ["Next's redirect() in an action", digest("NEXT_REDIRECT;push;/;303;"), 303],
  ["an older permanentRedirect()", digest("NEXT_REDIRECT;replace;/home;true"), 308],
  ["an older redirect()", digest("NEXT_REDIRECT;/home"), 307],
  ["Next's notFound()", digest("NEXT_HTTP_ERROR_FALLBACK;404"), 404],
  ["Next's unauthorized()", digest("NEXT_HTTP_ERROR_FALLBACK;401"), 401],
  ["an older notFound()", digest("NEXT_NOT_FOUND"), 404],
  ["a Response", new Response(null, { status: 302 }), 302],
  ["Hono's HTTPException", new HTTPException(403), 403],
  ["Hono's HTTPException for a failure", new HTTPException(502), 502],
  ["SvelteKit's redirect()", { status: 303, location: "/" }, 303],
  ["an error with another digest", digest("2738469"), 500],
  ["a digest without a status", digest("NEXT_HTTP_ERROR_FALLBACK;"), 500],
  ["an API client's error", Object.assign(new Error("a"), { status: 401, body: "" }), 500],
  ["nothing", undefined, 500]
])("createGuard settles a thrown %s, and throws it on", async (_, thrown, status) => {
  const [limiter, settle] = [createLimiter({ concurrency: 1 }), vi.fn()]
  const reply = createGuard(limiter, { settle })(new Request("https://a.test/"), () => Promise.reject(thrown))
  await expect(reply).rejects.toBe(thrown)
  expect(settle.mock.calls.map(([seen]) => seen)).toEqual([status])
  expect(limiter.stats()).toMatchObject({ running: 0, totals: { failed: status < 500 ? 0 : 1 } })
})
