import { describe, expect, it } from "vitest"
import { applyFeedback, createFetch, ResponseError, vendors } from "../../src/http/index.js"
import { any, createKeyed, createLimiter } from "../../src/promise/index.js"
import { play } from "./grid/grid.js"
import { banning, fixed, leaky, startServer } from "./grid/servers.js"
import { inVirtualTime, type Time } from "./grid/time.js"
import { fixedWindow, leakyBucket } from "./simulation.js"
import { clients, setUpWith, times } from "./support.js"

type Answer = number | readonly [status: number, headers: Record<string, string>]

/** A client with a cap of 8, of a server that answers in 50 ms. `get` gives the status and when it came, in seconds. */
const setUp = (
  time: Time,
  answer: (now: number, url: string) => Answer,
  options: object = {},
  limiter = createLimiter({ concurrency: 8 })
) => {
  const sent: Array<number> = []
  const fetch = createFetch(limiter, {
    ...options,
    fetch: async (url) => {
      sent.push(time.now())
      const [status, headers = {}] = [answer(time.now(), url instanceof Request ? url.url : String(url))].flat() as [
        number,
        Record<string, string>?
      ]
      await time.sleep(50)
      return new Response(null, { status, headers })
    }
  })
  const get = async (path = "") => ({ status: (await fetch(`https://a.test/${path}`)).status, at: time.now() / 1000 })
  return { get, limiter, sent, batch: (count: number) => Promise.all(times(count, () => get())) }
}

const scene = (program: (time: Time) => Promise<void>) => inVirtualTime(1, program)

const refusals: Array<[string, Answer]> = [
  ["a bare 429", 429],
  ["Retry-After: 0", [429, { "retry-after": "0" }]],
  ["Retry-After: 1", [429, { "retry-after": "1" }]],
  ["a 503 with Retry-After: 1", [503, { "retry-after": "1" }]]
]

describe.each(refusals)("under %s", (_, refusal) => {
  it("a lone caller outlasts a window of maxHold", () =>
    scene(async (time) => {
      const { get, sent } = setUp(time, (now) => now === 0 || now > 120_000 ? 200 : refusal)
      await get()
      const { at, status } = await get()
      expect([status, at < 129, sent.length < 25]).toEqual([200, true, true])
    }))

  it("a lone caller gives up soon after maxHold", () =>
    scene(async (time) => {
      const { get } = setUp(time, (now) => now === 0 ? 200 : refusal, { maxHold: "30s" })
      await get()
      const { at, status } = await get()
      expect([status === 200, at > 30 && at < 40]).toEqual([false, true])
    }))

  it.each([[undefined, 0, 4], [2, 1, 4], [0, 1, 2]])(
    "with retry: %s and %d successes before, %d requests go in all",
    (retry, successes, requests) =>
      scene(async (time) => {
        const { get, sent } = setUp(time, (now) => now < successes ? 200 : refusal, { retry })
        for (let call = 0; call <= successes; call++) await get()
        expect(sent).toHaveLength(requests)
      })
  )

  it("500 callers are answered soon after maxHold if nothing was ever accepted, and later ones once it is", () =>
    scene(async (time) => {
      const { batch, get, sent } = setUp(time, (now) => now > 200_000 ? 200 : refusal)
      const ends = (await batch(500)).map(({ at }) => at)
      expect([Math.min(...ends) > 120, Math.max(...ends) < 150, sent.length < 200]).toEqual([true, true, true])
      await time.sleep(60_000)
      expect((await get()).status).toBe(200)
    }))

  it("a caller that has set its retries keeps them after that", () =>
    scene(async (time) => {
      const { batch } = setUp(time, (now) => now > 400_000 ? 200 : refusal, { retry: 100 })
      expect(new Set((await batch(20)).map(({ status }) => status))).toEqual(new Set([200]))
    }))

  it("a batch outlasts a window of 15 minutes", () =>
    scene(async (time) => {
      const { batch } = setUp(time, (now) => now < 500 || now > 900_000 ? 200 : refusal)
      expect(new Set((await batch(300)).map(({ status }) => status))).toEqual(new Set([200]))
    }))

  it("a queue is answered in the end by a server that has stopped accepting", () =>
    scene(async (time) => {
      const { batch } = setUp(time, (now) => now < 100 ? 200 : refusal)
      expect(Math.max(...(await batch(2000)).map(({ at }) => at))).toBeLessThan(66 * 60)
    }))

  it("maxWait ends a request's patience", () =>
    scene(async (time) => {
      const { get } = setUp(time, (now) => now === 0 ? 200 : refusal, { maxWait: "10s" })
      await get()
      expect((await get()).at).toBeLessThan(20)
    }))

  it("a loop waits in vain for one broken URL only, and a real window is then waited for again", () =>
    scene(async (time) => {
      let closedUntil = 0
      const { get } = setUp(time, (now, url) => url.endsWith("bad") || now < closedUntil ? refusal : 200)
      for (let call = 1; call <= 200; call++) await get(call % 40 === 20 ? "bad" : "")
      expect(time.now()).toBeLessThan(230_000)
      const lostToWindow = async () => {
        closedUntil = time.now() + 60_000
        let lost = 0
        while ((await get()).status !== 200) lost++
        return lost
      }
      expect([await lostToWindow(), await lostToWindow()]).toEqual([1, 0])
    }))

  it("steady traffic is back at full speed after one minute of refusals", () =>
    scene(async (time) => {
      const { batch, get } = setUp(time, (now) => now > 60_000 && now < 120_000 ? refusal : 200)
      for (; time.now() < 150_000; await time.sleep(200)) void get()
      expect(Math.max(...(await batch(100)).map(({ at }) => at))).toBeLessThan(151)
    }))

  it("a URL that is always refused gives up while others get through", () =>
    scene(async (time) => {
      let tries = 0
      const { get } = setUp(time, (_, url) => url.endsWith("bad") ? (tries++, refusal) : 200)
      let done = false
      const others = (async () => {
        while (!done) await get()
      })()
      await time.sleep(1000)
      const { status } = await get("bad")
      done = true
      await others
      expect([status === 200, tries > 4 && tries < 20]).toEqual([false, true])
    }))
})

it("does not send during a wait that the server has stated", () =>
  scene(async (time) => {
    const { batch, sent } = setUp(time, (now) => now < 100 || now > 300_000 ? 200 : [429, { "retry-after": "20" }])
    await batch(200)
    const probes = sent.filter((at) => at > 200 && at < 300_000)
    expect(Math.min(...probes.slice(1).map((at, index) => at - probes[index]))).toBeGreaterThanOrEqual(20_000)
  }))

it("keeps to a stated wait after it has given up on the server", () =>
  scene(async (time) => {
    const { get, sent } = setUp(time, () => [429, { "retry-after": "60" }])
    await Promise.all(times(600, (index) => time.sleep(1000 * index).then(() => get())))
    expect(sent.length).toBeLessThan(13)
  }))

it("sends nothing at the start of such a wait, when the copy of the last refusal has just expired", () =>
  scene(async (time) => {
    const { get, sent } = setUp(time, () => [429, { "retry-after": "30" }])
    await Promise.all(times(20, async () => {
      while (time.now() < 400_000) await get().then(() => time.sleep(1000))
    }))
    const late = sent.filter((at) => at > 200_000)
    // A reply takes 50 ms, so those that go sooner have not heard it.
    const gaps = late.slice(1).map((at, index) => at - late[index]).filter((gap) => gap >= 50)
    expect([gaps.length > 4, Math.min(...gaps) >= 30_000]).toEqual([true, true])
  }))

it("outlasts a long window with retries of its own, and stays sparing, when every caller has been refused", () =>
  scene(async (time) => {
    const { get, sent } = setUp(time, (now) => now < 500 || now > 600_000 ? 200 : 429, { retry: 20 })
    const statuses = await Promise.all(times(8, async () => {
      for (let call = 0; call < 15; call++) if ((await get()).status !== 200) return "lost"
    }))
    expect([statuses.includes("lost"), sent.length < 220]).toEqual([false, true])
  }))

it("does not take the 503s of broken URLs in a loop for a limit", () =>
  scene(async (time) => {
    const { get, sent } = setUp(time, (_, url) => Number(url.split("/").pop()) % 20 === 7 ? 503 : 200)
    for (let id = 0; id < 150; id++) await get(`${id}`)
    expect(sent).toHaveLength(150 + 3 * 8)
  }))

it("takes no 503 for a limit because the server's 429s were one", () =>
  scene(async (time) => {
    const { fetch: limited } = startServer(time, fixed(40, 1000), "true wait", 0)
    let broken = 0
    const fetch = createFetch(createLimiter({ concurrency: 8 }), {
      fetch: async (url) => String(url).endsWith("50") ? (broken++, new Response(null, { status: 503 })) : limited()
    })
    await Promise.all(times(1000, (id) => fetch(`https://a.test/${id}`)))
    expect([broken <= 10 * 5, time.now() < 70_000]).toEqual([true, true])
  }))

it("learns no rate from two outages that state a wait", () =>
  scene(async (time) => {
    const isOut = (now: number) => (now > 60_000 && now < 80_000) || (now > 170_000 && now < 190_000)
    const { get, limiter } = setUp(time, (now) => isOut(now) ? [503, { "retry-after": "10" }] : 200)
    while (time.now() < 220_000) await (void get(), time.sleep(100))
    expect(limiter.stats().waiting).toBe(0)
  }))

it("backs off from the start after a fault that follows a long window", () =>
  scene(async (time) => {
    let faults = 1
    const { get, sent } = setUp(time, (now) => now === 0 ? 200 : now < 60_000 ? 429 : faults-- > 0 ? 502 : 200)
    await get()
    expect([(await get()).status, sent.at(-1)! - sent.at(-2)! < 9000]).toEqual([200, true])
  }))

it.each([5, 8, 12])("is not brought to a crawl when every %dth URL is refused", (every) =>
  scene(async (time) => {
    const { get } = setUp(time, (_, url) => Number(url.split("/").pop()) % every === 3 ? 429 : 200)
    const ends = (await Promise.all(times(1000, (id) => get(`${id}`)))).flatMap(({ at, status }) =>
      status === 200 ? at : []
    )
    expect(Math.max(...ends)).toBeLessThan(60)
  }))

describe.each([1, 2, 3, 4, 5, 6, 7, 8])("a server with no limit, seed %d", (seed) => {
  const job = (answer: (chance: number, id: number) => Answer, options: object = {}) =>
    inVirtualTime(seed, async (time) => {
      const { get, sent } = setUp(time, (_, url) => answer(time.random(), Number(url.split("/").pop())), options)
      await Promise.all(times(2000, (id) => get(`${id}`)))
      return { seconds: time.now() / 1000, requests: sent.length }
    })

  it("is not slowed by a fifth of its replies being 503", async () => {
    expect((await job((chance) => chance < 0.2 ? 503 : 200)).seconds).toBeLessThan(60)
  })

  it("gets no storm from broken URLs among random 503s", async () => {
    const answer = (chance: number, id: number) => id % 20 === 15 || chance < 0.1 ? 503 : 200
    expect((await job(answer, { retry: { budget: 0.2 } })).requests).toBeLessThan(2600)
  })

  it("is not taken for ever slower when it sheds load with Retry-After", async () => {
    // The stated waits alone take about 100 s.
    expect((await job((chance) => chance < 0.05 ? [503, { "retry-after": "1" }] : 200)).seconds).toBeLessThan(450)
  })

  it("has the broken URLs at a batch's end waited for once", async () => {
    expect((await job((_, id) => id % 50 === 25 ? [429, { "retry-after": "1" }] : 200)).seconds).toBeLessThan(600)
  })
})

it("keeps to it for requests that are signed one by one, too", () =>
  scene(async (time) => {
    const prepare = (request: Request) => (request.headers.set("authorization", `${time.random()}`), request)
    const { batch, sent } = setUp(time, () => [429, { "retry-after": "60" }], { prepare })
    await batch(30)
    expect(Math.min(...sent.slice(8).map((at, index) => at - sent[index + 7]))).toBeGreaterThanOrEqual(60_000)
  }))

it("lets a key go 10 s after its only stretch of refusals", () =>
  scene(async (time) => {
    const perHost = createKeyed({ concurrency: 1 })
    const { fetch: below } = startServer(time, fixed(5, 1000), "true wait", 0)
    const fetch = createFetch(perHost, { fetch: below })
    await Promise.all(times(7, () => fetch("https://a.test/")))
    expect(perHost.get("a.test").stats().learntRate).toBeGreaterThan(0)
    await time.sleep(10_500)
    expect(perHost.keys()).toEqual([])
  }))

it("learns no rate for a key from a limit on all keys", () =>
  scene(async (time) => {
    const perRoute = createKeyed({ concurrency: 1 })
    let count = 0
    const fetch = createFetch(perRoute, {
      classify: ({ ok }) => ok ? undefined : { retryAfter: 1000, holdAll: true },
      fetch: async () => (await time.sleep(10), new Response(null, { status: ++count === 4 ? 429 : 200 }))
    })
    await Promise.all(times(50, () => fetch("https://a.test/")))
    expect(time.now()).toBe(1510)
  }))

it("knows that a busy key has been accepted, however many others there are", () =>
  scene(async (time) => {
    const fetch = createFetch(createKeyed({ concurrency: 1 }), {
      fetch: async (url) => {
        const closed = url === "https://a.test/" && time.now() > 0 && time.now() < 60_000
        await time.sleep(50)
        return new Response(null, { status: closed ? 429 : 200 })
      }
    })
    await fetch("https://a.test/")
    const second = fetch("https://a.test/")
    await Promise.all(Array.from({ length: 5000 }, (_, host) => fetch(`https://${host}.a.test/`)))
    expect((await second).status).toBe(200)
  }))

it("does not keep a pace that broken URLs have taught it", () =>
  scene(async (time) => {
    const { get } = setUp(time, (_, url) => url.endsWith("bad") ? [429, { "retry-after": "1" }] : 200)
    let call = 0
    await Promise.all(times(8, async () => {
      while (call++ < 1000) await get(call % 50 === 10 ? "bad" : "")
    }))
    expect(time.now()).toBeLessThan(400_000)
  }))

it("only holds for a caller of applyFeedback that passes nothing but its errors", async () => {
  const elapsed = (learn: boolean) =>
    inVirtualTime(1, async (time) => {
      const { fetch } = startServer(time, fixed(10, 1000), "true wait", 0)
      const limiter = createLimiter({ concurrency: 8 })
      const task = async () => {
        const response = await fetch()
        if (!response.ok) throw applyFeedback(limiter, response, { learn })
      }
      await Promise.all(times(100, () => limiter.run(task, { retry: 20 })))
      return time.now()
    })
  expect(await elapsed(true)).toBe(await elapsed(false))
})

it("keeps a queue for a quota that others have spent", () =>
  scene(async (time) => {
    const spent = { "x-ratelimit-limit": "1", "x-ratelimit-remaining": "0", "x-ratelimit-reset": "2" }
    const { batch } = setUp(time, (now) => now > 300_000 ? 200 : [429, spent])
    expect(new Set((await batch(100)).map(({ status }) => status))).toEqual(new Set([200]))
  }))

it("knows that a key has been accepted, though it is evicted between requests", () =>
  scene(async (time) => {
    const perHost = createKeyed({ concurrency: 1 })
    const fetch = createFetch(perHost, {
      fetch: async () => new Response(null, { status: time.now() === 0 || time.now() > 60_000 ? 200 : 429 })
    })
    await fetch("https://a.test/")
    await time.sleep(10)
    expect(perHost.keys()).toEqual([])
    expect((await fetch("https://a.test/")).status).toBe(200)
  }))

describe("under bare 503s", () => {
  it.each([0, 5000])(
    "answers within 15 s once the server is down, after %d ms of service",
    (upFor) =>
      scene(async (time) => {
        const { get } = setUp(time, (now) => now < upFor ? 200 : 503)
        const waits = await Promise.all(times(1500, async (index) => {
          await time.sleep(100 * index)
          return (await get()).at - index / 10
        }))
        expect(Math.max(...waits)).toBeLessThan(15)
      })
  )

  it("does not take short outages for a limit", () =>
    scene(async (time) => {
      const { get } = setUp(time, (now) => now % 60_000 > 57_000 || now > 200_000 ? 503 : 200)
      const waits = await Promise.all(times(3000, async (index) => {
        await time.sleep(100 * index)
        return (await get()).at - index / 10
      }))
      expect(Math.max(...waits)).toBeLessThan(15)
    }))

  it("waits longer for a server whose 503s have been a limit", () =>
    scene(async (time) => {
      const { fetch } = startServer(time, leaky(10, 1), "silent", 0, 503)
      const closed = () => time.now() > 20_000 && time.now() < 80_000
      const limited = createFetch(createLimiter({ concurrency: 8 }), {
        fetch: async () => closed() ? new Response(null, { status: 503 }) : fetch()
      })
      const responses = await Promise.all(times(400, () => limited("https://a.test/")))
      expect(responses.filter(({ ok }) => !ok)).toHaveLength(0)
    }))

  it("comes to wait for a window that it first took for an outage", () =>
    scene(async (time) => {
      const { fetch } = startServer(time, fixed(30, 30_000), "silent", 0, 503)
      const limited = createFetch(createLimiter({ concurrency: 8 }), { fetch })
      const lost: Array<number> = []
      while (time.now() < 300_000) if (!(await limited("https://a.test/")).ok) lost.push(time.now())
      expect([lost.length > 0, lost.at(-1)! < 120_000]).toEqual([true, true])
    }))
})

it("is banned at most twice by a server that bans after five refusals", () =>
  scene(async (time) => {
    const { fetch, seen } = startServer(time, banning(leaky(10, 10), 60_000), "silent", 0)
    const limited = createFetch(createLimiter({ concurrency: 8 }), { fetch })
    await Promise.all(times(2000, () => limited("https://a.test/")))
    expect([seen.accepted, seen.bans <= 2]).toEqual([2000, true])
  }))

it.each(["silent", "true wait"] as const)("finds a window that is nearly spent at the start: %s", async (refusal) => {
  const window = fixed(60, 60_000)
  const counter = (phase: number) => {
    const spent = window.counter(phase)
    for (let used = 0; used < 59; used++) spent.take(0, 0)
    return spent
  }
  const { lost, ratio, refused } = await play(
    { limit: { ...window, counter }, refusal, caller: "a batch" },
    (fetch) => {
      const limited = createFetch(createLimiter({ concurrency: 8 }), { fetch })
      return () => limited("https://a.test/")
    }
  )
  expect([lost, ratio < 1.3, refused < 0.12]).toEqual([0, true, true])
})

describe.each(clients)("%s", (_, makeClient) => {
  const setUp = setUpWith(makeClient)

  it("sends at most 1.3 requests a call to a dead server under a budget, and hands over readable responses", async () => {
    const { send, server, time } = await setUp(() => ({ status: 500, body: "down" }), {}, { retry: { budget: 0.2 } })
    const results = Promise.all(times(200, () => send()))
    await time.advanceTo(2000)
    expect(await results).toEqual(times(200, () => ({ status: 500, text: "down" })))
    expect(server.times).toHaveLength(250)
  })

  it("charges a preset's tokens for no attempt that fails", async () => {
    const rate = { limit: 100_000, window: "1 hour", unit: "tokens" } as const
    const { limiter, send, time } = await setUp(() => ({ status: 500 }), { rate }, { ...vendors.openai, retry: 1 })
    const result = send("https://a.test/v1/chat/completions", { method: "POST", body: `{"max_tokens":20000}` })
    await time.advanceTo(1000)
    expect([(await result).status, limiter.stats().rates[0].remaining]).toEqual([500, 100_000])
  })

  it("pays for no refusal from the budget", async () => {
    const script = (index: number) => ({ status: index < 50 ? 429 : 200, after: 50 })
    const { send, time } = await setUp(script, {}, { retry: { budget: 0 } })
    const results = Promise.all(times(50, () => send()))
    await time.advanceTo(5000)
    expect(new Set((await results).map(({ status }) => status))).toEqual(new Set([200]))
  })

  it("tells onRetry of each back-off, and of none after the last attempt", async () => {
    const heard: Array<unknown> = []
    const onRetry = ({ attempt, delay, error }) => void heard.push([attempt, delay, error instanceof ResponseError])
    const script = [{ status: 429, headers: { "retry-after": "1" } }, { status: 500 }, { status: 500 }]
    const { send, time } = await setUp(script, {}, { retry: { times: 2, jitter: false, onRetry } })
    const result = send()
    await time.advanceTo(2000)
    expect([await result, heard]).toEqual([{ status: 500, text: "reply 2" }, [[1, 1000, true], [2, 200, true]]])
  })
})

it("learns a limit that refuses with 503 and a Retry-After of 0 after earlier traffic", () =>
  scene(async (time) => {
    const accepts = fixedWindow(5, 1000)
    const { batch, get, sent } = setUp(time, (now) => accepts(now) ? 200 : [503, { "retry-after": "0" }])
    for (let call = 0; call < 30; call++) await get().then(() => time.sleep(500))
    expect((await batch(500)).filter(({ status }) => status !== 200)).toEqual([])
    expect(sent.length - 530).toBeLessThan(55)
  }))

it("learns a rate from waits that are as long as its memory", () =>
  scene(async (time) => {
    const { get, sent } = setUp(time, () => sent.length % 601 > 0 ? 200 : [429, { "retry-after": "120" }])
    for (let call = 0; call < 1201; call++) await get()
    expect(sent.length).toBe(1203)
    // Unpaced, these take 5 s. The server has allowed 600 in 150 s.
    const start = time.now()
    for (let call = 0; call < 100; call++) await get()
    expect(time.now() - start).toBeGreaterThan(15_000)
  }))

it.each(
  [
    ["is not slowed by the rounding of timers", fixed(1000, 1000), "true wait"],
    ["takes no wait for its own pace", banning(leaky(10, 10), 60_000), "quota headers"]
  ] as const
)("one of three clients %s", async (_, limit, refusal) => {
  const { ratio } = await play({ limit, refusal, caller: "three clients" }, (fetch) => {
    const limited = createFetch(createLimiter({ concurrency: 8 }), { fetch })
    return () => limited("https://a.test/")
  })
  expect(ratio).toBeLessThan(1.3)
})

describe.each<[Answer]>([[429], [[429, { "retry-after": "1" }]]])(
  "at a limit that refuses with %j",
  (refusal) => {
    /** Learns a limit of 1 a second. From then on `isOpen` answers, by the time since. */
    const learnt = async (time: Time, isOpen: (since: number) => boolean) => {
      const accepts = leakyBucket(1)
      let from = Infinity
      const client = setUp(time, (now) => (now < from ? accepts(now) : isOpen(now - from)) ? 200 : refusal)
      await client.batch(40)
      from = time.now()
      client.sent.length = 0
      return client
    }

    it.each(times(10, (index) => 105 * index))(
      "finds the moments that another client leaves: %i",
      (phase) =>
        scene(async (time) => {
          const { get } = await learnt(time, (since) => since > 70_000 && (since + phase) % 1050 < 60)
          expect((await get()).status).toBe(200)
        })
    )

    it("probes slowly until the last try, and gives up after maxHold", () =>
      scene(async (time) => {
        const { get, sent } = await learnt(time, () => false)
        const { at, status } = await get()
        expect([status, sent.filter((each) => each < sent[0] + 70_000).length]).toEqual([429, 11])
        expect(at - sent[0] / 1000).toBeLessThan(130)
      }))

    it("makes no last try while a queue has first attempts left", () =>
      scene(async (time) => {
        const { batch, sent } = await learnt(time, (since) => since > 200_000)
        await batch(100)
        expect(sent.filter((each) => each < sent[0] + 120_000).length).toBeLessThan(20)
      }))
  }
)

it.each([429, 503])(
  "learns a limit that refuses with %i and Retry-After after earlier traffic",
  (status) =>
    scene(async (time) => {
      let [free, refused] = [0, 0]
      const { batch, get } = setUp(
        time,
        (now) => now < free ? (refused++, [status, { "retry-after": "1" }]) : (free = now + 100, 200)
      )
      for (let call = 0; call < 30; call++) await get().then(() => time.sleep(500))
      const results = await batch(600)
      expect([results.every((each) => each.status === 200), refused < 30, time.now() < 95_000]).toEqual([
        true,
        true,
        true
      ])
    })
)

describe.each(["first", "in-turn"] as const)("a pool that picks %s", (pick) => {
  const perMinute = (refusal: Answer) => {
    const counts: Array<number> = []
    return (now: number) =>
      (counts[Math.floor(now / 60_000)] = (counts[Math.floor(now / 60_000)] ?? 0) + 1) > 100 ? refusal : 200
  }

  it.each<[string, () => (now: number) => Answer]>([
    ["a limit with bare refusals", () => perMinute(429)],
    ["a limit with too short a wait", () => perMinute([429, { "retry-after": "1" }])],
    ["an outage", () => (now) => now > 15_000 && now < 45_000 ? [503, { "retry-after": "5" }] : 200]
  ])("loses no call when its keys share %s", (_, server) =>
    scene(async (time) => {
      const pool = any(times(5, () => createLimiter({ concurrency: 4 })), { pick })
      const { get } = setUp(time, server(), { prepare: (request: Request) => request }, pool)
      let lost = 0
      for (let call = 0; call < 700; call++) if ((await get()).status !== 200) lost++
      expect(lost).toBe(0)
    }))
})

it("learns no rate from blips between which the server works for as long as it asks to wait", () =>
  scene(async (time) => {
    const { get } = setUp(
      time,
      (now) => now > 20_000 && now < 50_000 && now % 10_000 < 2000 ? [503, { "retry-after": "5" }] : 200
    )
    for (let call = 0; call < 2000; call++) await get()
    expect(time.now()).toBeLessThan(2000 * 50 + 3 * 5200)
  }))

it("takes no hope from a key that has run out", () =>
  scene(async (time) => {
    const members = times(3, () => createLimiter({ concurrency: 4 }))
    const prepare = (request: Request, { limiter }) => new Request(`${request.url}?${members.indexOf(limiter)}`)
    const answer = (now: number, url: string): Answer =>
      url.endsWith("?0") && now > 900 ? [429, { "retry-after": "86400" }] : url.includes("broken") ? 429 : 200
    const { get } = setUp(time, answer, { prepare }, any(members, { pick: "in-turn" }))
    for (let call = 0; call < 300; call++) await get(call % 50 === 25 ? "broken" : "")
    expect(time.now()).toBeLessThan(240_000)
  }))
