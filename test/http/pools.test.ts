import { Effect } from "effect"
import { FetchHttpClient, HttpClient, HttpClientRequest } from "effect/http"
import { text } from "node:stream/consumers"
import { fetch as undiciFetch } from "undici"
import { describe, expect, it } from "vitest"
import { limitClient } from "../../src/http/effect.js"
import { createFetch, type Fetch, vendors } from "../../src/http/index.js"
import { all, any, createLimiter } from "../../src/promise/index.js"
import { leaky, startServer } from "./grid/servers.js"
import { inVirtualTime } from "./grid/time.js"
import { clients, scripted, serve, type Step, times, virtualTime } from "./support.js"

const wait = (seconds: number): Step => ({ status: 429, headers: { "retry-after": `${seconds}` } })

describe.each(clients)("%s", (name, makeClient) => {
  const at = (request, url: string) =>
    name === "createFetch" ? new Request(url, request) : HttpClientRequest.setUrl(request, url)

  /** Each member has a host of its own: a, b and c. `log` has the host and the time of each request. */
  const setUp = async (answer: (host: string, now: number) => Step, pick?: "in-turn", options: object = {}) => {
    const time = await virtualTime()
    const members = times(3, () => createLimiter({ concurrency: 2, clock: time.clock }))
    const log: Array<string> = []
    const server = scripted(time, (_, { host }) => (log.push(`${host[0]}@${time.now()}`), answer(host[0], time.now())))
    const prepare = (request, { limiter }) =>
      at(request, `https://${"abc"[members.findIndex((each) => each === limiter || each.effect === limiter)]}.test/`)
    const pool = any(members, { pick })
    const send = makeClient(pool, { prepare, retry: { jitter: false }, ...options }, server.fetch, time)
    return { log, members, pool, send, time }
  }

  it("holds only the member that was refused, and sends a POST again through another", async () => {
    const { log, members, pool, send, time } = await setUp((host) => host === "a" ? wait(30) : {})
    const result = send("https://pool.test/", { method: "POST", body: "x" })
    await time.advanceTo(100)
    expect([(await result).status, log]).toEqual([200, ["a@0", "b@100"]])
    expect([pool, ...members].map((each) => each.stats().heldFor)).toEqual([0, 29_900, 0, 0])
  })

  it("follows each member's own count", async () => {
    const { log, send } = await setUp((host) => ({ headers: { RateLimit: `"k";r=${host === "a" ? 0 : 9};t=60` } }))
    for (let call = 0; call < 3; call++) await send()
    expect(log).toEqual(["a@0", "b@0", "b@0"])
  })

  it("takes turns", async () => {
    const { log, send } = await setUp(() => ({}), "in-turn")
    for (let call = 0; call < 5; call++) await send()
    expect(log.map((each) => each[0]).join("")).toBe("abcab")
  })

  it("sets aside a member that is spent beyond maxHold", async () => {
    const { log, send, time } = await setUp((host) => host === "c" ? {} : wait(3600), undefined, { maxHold: "10s" })
    const first = send()
    await time.advanceTo(200)
    expect([(await first).status, (await send()).status]).toEqual([200, 200])
    await time.advanceTo(10_000)
    void send()
    await time.advanceTo(10_050)
    expect(log).toEqual(["a@0", "b@100", "c@200", "c@200", "a@10000"])
  })

  it("hands over the refusal once every member is spent", async () => {
    const { log, send, time } = await setUp(() => wait(3600))
    const first = send()
    await time.advanceTo(200)
    expect([(await first).status, (await send()).status]).toEqual([429, 429])
    expect(log).toEqual(["a@0", "b@100", "c@200", "c@200"])
  })

  it("does not count on a member that is paused, or that has turned this request away", async () => {
    const { log, members, send, time } = await setUp(() => ({ ...wait(3600), after: 500 }), undefined, { maxHold: 100 })
    members[2].pause()
    const result = send()
    await time.advanceTo(1100)
    expect([(await result).status, log]).toEqual([429, ["a@0", "b@600"]])
  })

  it.each([
    [429, { code: "insufficient_quota" }],
    [400, { message: "Your credit balance is too low to access the Anthropic API." }],
    [400, { message: "You have reached your specified API usage limits." }],
    [402, { type: "billing_error" }]
  ])("goes round a member that a preset finds spent by %d %j, until all are", async (status, error) => {
    const body = JSON.stringify({ error })
    const answer = (host: string, now: number) => host === "c" && now < 2000 ? {} : { status, body }
    const { log, send, time } = await setUp(answer, "in-turn", { ...vendors.openai, retry: { jitter: false } })
    const post = () => send(undefined, { method: "POST", body: "{}" })
    const results = Promise.all(times(20, post))
    await time.advanceTo(2000)
    expect(new Set((await results).map(({ status }) => status))).toEqual(new Set([200]))
    expect(log.filter((each) => each[0] !== "c")).toHaveLength(4)
    expect(await post()).toEqual({ status, text: body })
  })

  it.each([[400, "Bad"], [402, "This request requires more credits, or fewer max_tokens."]])(
    "sets no member aside for a bad request: %d",
    async (status, message) => {
      const body = JSON.stringify({ error: { message } })
      const { log, send } = await setUp(() => ({ status, body }), undefined, vendors.anthropic)
      expect([(await send()).status, (await send()).status, log]).toEqual([status, status, ["a@0", "a@0"]])
    }
  )

  it.each<Step>([{ status: 500 }, { error: new TypeError("fetch failed") }])(
    "loses no call under a budget to a member that always fails: %j",
    async (fault) => {
      const { log, send, time } = await setUp((host) => host === "a" ? fault : {}, "in-turn", {
        retry: { budget: 0.2 }
      })
      const results: Array<Promise<{ status: number }>> = []
      for (let at = 0; at < 25_000; at += 100) {
        await time.advanceTo(at)
        results.push(send())
      }
      await time.advanceTo(26_000)
      expect(new Set((await Promise.all(results)).map(({ status }) => status))).toEqual(new Set([200]))
      expect(log.filter((each) => each[0] === "a")).toHaveLength(10)
    }
  )

  it("sets no member aside when all of them fail", async () => {
    const { members, send } = await setUp(() => ({ status: 502 }), "in-turn", { retry: 0 })
    for (let call = 0; call < 30; call++) await send()
    expect(members.map((each) => each.stats().heldFor)).toEqual([0, 0, 0])
  })

  /** Sends a request each 100 ms, and gives when those that failed were made. */
  const steady = async ({ send, time }: Awaited<ReturnType<typeof setUp>>, until: number) => {
    const lost: Array<number> = []
    for (let at = 0; at < until; at += 100) {
      await time.advanceTo(at)
      void send().then(({ status }) => status === 200 || lost.push(at))
    }
    await time.advanceTo(until + 12_000)
    return lost
  }

  it("comes to a sound member that is further down the list than its retries reach", async () => {
    const pool = await setUp((host) => ({ status: host === "c" ? 200 : 500 }), undefined, {
      retry: { times: 1, delay: 0 }
    })
    expect(await steady(pool, 3000)).toEqual([0, 100, 200, 300, 400])
  })

  it("waits for a member that was down when the other goes down", async () => {
    const pool = await setUp((host, now) => ({ status: (host === "a" ? now < 2000 : now > 3000) ? 500 : 200 }))
    pool.members[2].pause()
    expect((await steady(pool, 8000)).length).toBeLessThan(5)
  })

  it.each<[Step, string]>([[{ status: 500 }, "aabba"], [{ status: 429 }, "aabbba"]])(
    "keeps its last retries for a member that has been working: %j",
    async (bad, hosts) => {
      const answer = (host: string, now: number) => host !== "a" ? bad : now > 0 && now < 6000 ? wait(6) : {}
      const { log, members, send, time } = await setUp(answer)
      members[2].pause()
      await send()
      await time.advanceTo(50)
      const result = send()
      await time.advanceTo(7000)
      expect([(await result).status, log.map(([host]) => host).join(""), log.at(-1)]).toEqual([200, hosts, "a@6050"])
    }
  )

  it("waits with its last retry when the members share a stated wait", async () => {
    const { log, send, time } = await setUp((_, now) => now < 5000 ? wait(5) : {}, undefined, {
      retry: { times: 2, jitter: false }
    })
    const result = send()
    await time.advanceTo(5100)
    expect([(await result).status, log]).toEqual([200, ["a@0", "b@100", "c@5100"]])
  })

  it("holds nobody for long after a blip of the whole server", async () => {
    const pool = await setUp((_, now) => ({ status: now < 1500 ? 500 : 200 }), undefined, { retry: 0 })
    await steady(pool, 3000)
    expect(pool.log.filter((each) => Number(each.slice(2)) > 3000)).toEqual([])
  })

  it("blames no member for requests that fail at each", async () => {
    const { members, send, time } = await setUp(() => ({ status: 500 }), "in-turn")
    const results = Promise.all(times(8, () => send()))
    await time.advanceTo(2000)
    await results
    expect(members.map((each) => each.stats().heldFor)).toEqual([0, 0, 0])
  })

  it("waits for a member that is down rather than use one that is spent", async () => {
    const answer = (host: string, now: number): Step =>
      host === "a" ? { status: now < 1000 ? 500 : 200 } : now < 1000 ? {} : wait(3600)
    const { log, send, time } = await setUp(answer, "in-turn", { retry: 0 })
    for (let at = 0; at < 1000; at += 50) await time.advanceTo(at).then(() => send())
    await time.advanceTo(1000)
    const results = times(6, () => send())
    await time.advanceTo(11_000)
    expect([(await results[5]).status, log.at(-1)]).toEqual([200, "a@1600"])
  })

  it("keeps a member in use whose faults come between successes, or that sends what the others do", async () => {
    let count = 0
    for (
      const [answer, options] of [[() => ++count % 5 ? 500 : 200, {}], [() => 500, { prepare: undefined }]] as const
    ) {
      const { members, send } = await setUp(() => ({ status: answer() }), undefined, { retry: 0, ...options })
      for (let call = 0; call < 20; call++) await send()
      expect(members[0].stats().totals.started).toBe(20)
    }
  })

  it("keeps away from a member that sends nothing but 503", async () => {
    const { send, time } = await setUp((host) => ({ status: host === "a" ? 503 : 200 }))
    const late: Array<number> = []
    for (let at = 0; at < 40_000; at += 200) {
      await time.advanceTo(at)
      void send(undefined, { method: "POST", body: "x" }).then(({ status }) => at > 12_000 && late.push(status))
    }
    expect([late.length > 130, late.filter((status) => status === 503).length]).toEqual([true, 2])
  })

  it("teaches a member inside an `all`, and none of `within`", async () => {
    const time = await virtualTime()
    const [a, b, shared, x, y] = times(5, () => createLimiter({ clock: time.clock }))
    const { fetch } = scripted(time, () => wait(5))
    await makeClient(all([any([a, b]), shared]), { retry: 0 }, fetch, time)()
    await makeClient(b, { retry: 0, within: any([x, y]) }, fetch, time)()
    expect([a, b, shared, x, y].map((each) => each.stats().heldFor)).toEqual([5000, 5000, 0, 0, 0])
  })

  it("prepares each attempt after its wait, from the caller's request", async () => {
    const time = await virtualTime()
    const limiter = createLimiter({ clock: time.clock })
    const seen: Array<unknown> = []
    const prepare = async (request, context) => {
      seen.push([time.now(), context.attempt, [limiter, limiter.effect].includes(context.limiter), String(request.url)])
      await time.sleep(50)
      return at(request, `https://a.test/${context.attempt}`)
    }
    const server = scripted(time, [wait(1)])
    const result = makeClient(limiter, { prepare }, server.fetch, time)("https://a.test/0")
    await time.advanceTo(1100)
    expect([(await result).status, server.paths]).toEqual([200, ["/1", "/2"]])
    expect(seen).toEqual([[0, 1, true, "https://a.test/0"], [1050, 2, true, "https://a.test/0"]])
  })

  it.each([
    [() => Promise.reject(new Error("No token")), "No token"],
    [() => undefined, "Invalid prepare(): got undefined"]
  ])("fails once, and sends nothing, if prepare does not give a request", async (prepare, message) => {
    const time = await virtualTime()
    const [limiter, server] = [createLimiter({ clock: time.clock }), scripted(time, [])]
    await expect(makeClient(limiter, { prepare }, server.fetch, time)()).rejects.toThrow(message)
    expect([server.times, limiter.stats().running, limiter.stats().totals.started]).toEqual([[], 0, 1])
  })

  it("sends nothing once prepare has outlasted the timeout", async () => {
    const time = await virtualTime()
    const server = scripted(time, [])
    const options = { timeout: 100, retry: 0, prepare: async (request) => (await time.sleep(200), request) }
    const result = makeClient(createLimiter({ clock: time.clock }), options, server.fetch, time)().catch(() => "failed")
    await time.advanceTo(500)
    expect([await result, server.times]).toEqual(["failed", []])
  })
})

it("learns each member's rate, and uses them all", () =>
  inVirtualTime(1, async (time) => {
    const rates = [2, 10, 30]
    const servers = rates.map((rate) => startServer(time, leaky(rate, 5), "true wait", 0))
    const members = rates.map(() => createLimiter({ concurrency: 8 }))
    const fetch = createFetch(any(members, { pick: "in-turn" }), {
      prepare: (request, { limiter }) => (request.headers.set("key", `${members.indexOf(limiter)}`), request),
      fetch: (_, init) => servers[Number(new Headers(init!.headers).get("key"))].fetch()
    })
    const responses = await Promise.all(times(4200, () => fetch("https://a.test/")))
    expect([responses.every(({ ok }) => ok), time.now() < 130_000]).toEqual([true, true])
    expect(servers.map(({ seen }) => seen.refused < 0.2 * seen.accepted)).toEqual([true, true, true])
  }))

describe("prepare in createFetch", () => {
  const form = () => {
    const data = new FormData()
    data.set("a", "é")
    return data
  }
  const bodies: Array<[string, () => RequestInit]> = [
    ["none", () => ({ method: "GET" })],
    ["an empty POST", () => ({ method: "POST" })],
    ["text", () => ({ method: "POST", body: "é" })],
    ["bytes", () => ({ method: "PUT", body: new Uint8Array([65, 66]) })],
    ["search parameters", () => ({ method: "POST", body: new URLSearchParams({ a: "é" }) })],
    ["a blob", () => ({ method: "POST", body: new Blob(["é"], { type: "a/b" }) })],
    ["a form", () => ({ method: "POST", body: form() })],
    ["a stream", () => ({ method: "POST", body: new Blob(["é"]).stream(), duplex: "half" }) as RequestInit]
  ]
  const ways: Record<string, (request: Request) => Request | Promise<Request>> = {
    "changed in place": (request) => (request.headers.set("key", "k"), request),
    "made anew": (request) => new Request(request, { headers: [...request.headers, ["key", "k"]] }),
    "signed": async (request) => (await request.clone().text(), request.headers.set("key", "k"), request)
  }

  /** Refuses the first request. Each is noted as its method, key, own header, type and body, with any boundary masked. */
  const echo = async () => {
    const seen: Array<string> = []
    const url = await serve(async (request, response) => {
      const { headers, method } = request
      const boundary = /boundary=(.*)/.exec(headers["content-type"] ?? "")?.[1] ?? "none"
      seen.push(
        [method, headers.key, headers.own, headers["content-type"], await text(request)].join().replaceAll(boundary, "")
      )
      response.writeHead(seen.length === 2 ? 429 : 200, { "retry-after-ms": "1" }).end()
    })
    return { seen, url }
  }

  it.each(bodies)("sends what fetch would send, on each attempt: %s", async (kind, init) => {
    for (const prepare of Object.values(ways)) {
      for (const asRequest of [false, true]) {
        const { seen, url } = await echo()
        await fetch(url, { ...init(), headers: { own: "1", key: "k" } })
        const limited = createFetch(createLimiter(), { prepare, retry: { delay: 1 } })
        const given = { ...init(), headers: { own: "1" } }
        await (asRequest ? limited(new Request(url, given)) : limited(url, given))
        expect(seen).toEqual(times(kind === "a stream" ? 2 : 3, () => seen[0]))
      }
    }
  })

  it("keeps the length of a Request that goes to another endpoint", async () => {
    const url = await serve(({ headers }, response) => response.end(headers["content-length"]))
    const limited = createFetch(createLimiter(), { prepare: (request) => new Request(url, request) })
    expect(await (await limited(new Request("https://a.test/", { method: "POST", body: "abc" }))).text()).toBe("3")
  })

  it("works over a fetch that has a Request of its own, and keeps its options", async () => {
    const { seen, url } = await echo()
    const inits: Array<unknown> = []
    const below: Fetch = (input, init) => (inits.push(init), undiciFetch(input as string, init as never) as never)
    const limited = createFetch(createLimiter(), { fetch: below, prepare: ways["made anew"] })
    await limited(url, { method: "POST", body: "x", redirect: "manual", next: 1 } as RequestInit)
    expect([seen, inits]).toMatchObject([["POST,k,,text/plain;charset=UTF-8,x"], [{ redirect: "manual", next: 1 }]])
  })

  it("leaves the caller's signal in charge", async () => {
    const controller = new AbortController()
    const url = await serve(() => controller.abort(new Error("Stopped")))
    const limited = createFetch(createLimiter(), { prepare: (request) => new Request(request.url) })
    await expect(limited(url, { signal: controller.signal })).rejects.toThrow("Stopped")
  })
})

it("runs the effect that prepare gives under limitClient", async () => {
  const url = await serve(({ headers }, response) => response.end(headers.authorization))
  const prepare = (request: HttpClientRequest.HttpClientRequest) =>
    Effect.succeed(HttpClientRequest.bearerToken(request, "t"))
  const body = await HttpClient.HttpClient.pipe(
    Effect.flatMap((client) => client.pipe(limitClient(createLimiter(), { prepare })).get(url)),
    Effect.flatMap((response) => response.text),
    Effect.provide(FetchHttpClient.layer),
    Effect.runPromise
  )
  expect(body).toBe("Bearer t")
})
