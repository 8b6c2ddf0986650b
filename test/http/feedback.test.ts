import * as fc from "fast-check"
import { expect, it } from "vitest"
import { applyFeedback, createFetch } from "../../src/http/index.js"
import { handleOf } from "../../src/internal/engine/handle.js"
import { createLimiter } from "../../src/promise/index.js"
import { seeded } from "../support/seeded.js"
import { scripted, times, virtualTime } from "./support.js"

it("teaches a limiter from outside, and says what the reply meant", async () => {
  const time = await virtualTime()
  const limiter = createLimiter({ clock: time.clock })
  const starts: Array<number> = []
  expect(applyFeedback(limiter, { status: 200, headers: { RateLimit: `"a";r=2;t=1` } }))
    .toEqual({ refused: false, retryAfter: undefined })
  times(3, () => limiter.run(() => starts.push(time.now())))
  await time.advanceTo(1000)
  expect(starts).toEqual([0, 0, 1000])

  const refusal = { status: 429, headers: { "retry-after": "30" } }
  expect(applyFeedback(limiter, refusal, { maxHold: "10s" })).toEqual({ refused: true, retryAfter: 30_000 })
  expect(limiter.stats().heldFor).toBe(0)
  applyFeedback(limiter.effect, refusal)
  expect(limiter.stats().heldFor).toBe(30_000)
})

it("frees the tokens that settle gives back", async () => {
  const time = await virtualTime()
  const limiter = createLimiter({ clock: time.clock })
  applyFeedback(limiter, {
    status: 200,
    headers: { "x-ratelimit-remaining-tokens": "1000", "x-ratelimit-reset-tokens": "1m" }
  })
  const first = await limiter.acquire({ cost: { tokens: 900 } })
  void limiter.acquire({ cost: { tokens: 900 } })
  expect(limiter.stats().running).toBe(1)
  first.settle({ tokens: 100 })
  expect(limiter.stats().running).toBe(2)
})

it("keeps bounded state however many units a server invents", () => {
  const limiter = createLimiter()
  for (let i = 0; i < 100; i++) {
    applyFeedback(limiter, { status: 200, headers: { "RateLimit": `n${i};r=5`, "RateLimit-Policy": `n${i};qu=u${i}` } })
  }
  expect(handleOf(limiter.effect).peek().rules).toHaveLength(8)
})

it("names a bad argument", () => {
  expect(() => applyFeedback({} as never, new Response())).toThrow("Invalid limiter")
  expect(() => applyFeedback(createLimiter(), new Error() as never)).toThrow("Invalid reply.status: got undefined")
  expect(() => applyFeedback(createLimiter(), { status: 200 } as never)).toThrow("Invalid headers")
})

it("is never refused by a fixed window, whatever the order of replies", () =>
  fc.assert(
    fc.asyncProperty(
      fc.integer({ min: 1, max: 5 }),
      fc.integer({ min: 0, max: 6 }),
      fc.array(fc.integer({ min: 0, max: 8 }), { minLength: 25, maxLength: 25 }),
      async (concurrency, spare, latencies) => {
        const time = await virtualTime(100)
        const limit = concurrency + spare
        let [end, used] = [0, 0]
        const server = scripted(time, (index) => {
          if (time.now() >= end) [end, used] = [time.now() + 1500, 0]
          const RateLimit = `"a";r=${Math.max(0, limit - ++used)};t=${Math.ceil((end - time.now()) / 1000)}`
          return { status: used > limit ? 429 : 200, headers: { RateLimit }, after: 100 * latencies[index] }
        })
        const limiter = createLimiter({ concurrency, clock: time.clock })
        const fetch = createFetch(limiter, { fetch: server.fetch, retry: 0 })
        const all = Promise.all(latencies.map(async () => (await fetch("https://a.test/")).status))
        while (limiter.stats().totals.finished < 25 && time.now() < 100_000) await time.advanceTo(time.now() + 100)
        expect(limiter.stats().totals.finished).toBe(25)
        expect(new Set(await all)).toEqual(new Set([200]))
      }
    ),
    seeded(40)
  ))

it("lets every call through in the end, whatever a server says", () => {
  const amount = fc.constantFrom("0", "1", "3", "0.5", "9999999999999", "-1")
  const headers = fc.dictionary(
    fc.constantFrom(
      "retry-after",
      ...["limit", "remaining", "reset"].flatMap((part) => [
        `x-ratelimit-${part}`,
        `x-ratelimit-${part}-tokens`
      ])
    ),
    amount
  )
  return fc.assert(
    fc.asyncProperty(fc.array(fc.record({ status: fc.constantFrom(200, 429, 503), headers })), async (replies) => {
      const time = await virtualTime(1000)
      const limiter = createLimiter({ clock: time.clock })
      for (const reply of replies) applyFeedback(limiter, reply, { maxHold: 5000 })
      times(2000, () => limiter.acquire({ cost: { tokens: 7 } }))
      await time.advanceTo(15_000)
      expect(limiter.stats().running).toBe(2000)
    }),
    seeded(40)
  )
})
