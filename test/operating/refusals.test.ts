import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Metric } from "effect"
import * as Adaptive from "../../src/Adaptive.js"
import { applyFeedback } from "../../src/http/index.js"
import {
  all,
  any,
  createKeyed,
  createLimiter,
  createWorkQueue,
  type Limiter,
  type LimiterOptions,
  type RunOptions
} from "../../src/promise/index.js"
import { fleetOf, silence } from "../redis/support/fleet.js"
import { uniqueName } from "../redis/support/server.js"
import { describeDecisions } from "../store/support/places.js"
import { later, onBench } from "../support/promises.js"

/** A limiter's series of one metric, by their other label. */
const series = (id: string, name: string) =>
  Object.fromEntries(
    Metric.snapshotUnsafe(Context.empty()).flatMap(({ attributes: { limiter, ...labels } = {}, id: each, state }) =>
      each === `limiter_${id}` && limiter === name ? [[Object.values(labels).join(), state.value ?? state.count]] : []
    )
  )

const causesAt = (limiter: Pick<Limiter, "subscribe">) => {
  const causes: Array<object> = []
  limiter.subscribe((event) => event._tag === "Refused" && causes.push(event.by))
  return causes
}

const forever = () => new Promise(() => {})
const hog = (limiter: Limiter, options?: RunOptions) => void later(limiter.run(forever, options))
const tokens = { limit: 10, window: "1 month", unit: "tokens" }

/** The limit, the culprit's options, what is done to it first, the call's options, and what is done while the call waits. */
const cases: Array<
  [string, LimiterOptions, (limiter: Limiter) => unknown, RunOptions, ((limiter: Limiter) => unknown)?]
> = [
  ["calls/1m", { rate: ["5/s", "1/minute"] }, hog, { maxWait: 0 }],
  ["calls/1h", { rate: ["1/s", "1/hour", "1/minute"] }, hog, { maxWait: 500 }],
  ["calls/250ms", { rate: "1/250ms" }, (limiter) => [1, 2, 3].forEach(() => hog(limiter)), { maxWait: 600 }],
  ["tokens/1month", { rate: ["9/s", tokens] }, (limiter) => hog(limiter, { cost: { tokens: 8 } }), {
    cost: { tokens: 3 },
    maxWait: 0
  }],
  ["tokens/1month", { rate: ["9/s", tokens] }, () => {}, { cost: { tokens: 11 } }],
  ["concurrency", { concurrency: 1, rate: "9/s" }, hog, { maxWait: 0 }],
  ["concurrency", { concurrency: 1 }, hog, { maxWait: 100 }],
  ["concurrency", { concurrency: 2 }, (limiter) => (hog(limiter), hog(limiter, { permits: 2 })), { maxWait: 100 }],
  ["concurrency", { concurrency: 1 }, () => {}, { permits: 2 }],
  ["queue", { concurrency: 1, queue: { capacity: 0 } }, hog, {}],
  ["hold", { rate: "1/s" }, (limiter) => (hog(limiter), limiter.holdFor("1m")), { maxWait: 0 }],
  ["hold", { concurrency: 1 }, hog, { maxWait: 100 }, (limiter) => limiter.holdFor("1m")],
  ["paused", { paused: true }, () => {}, { maxWait: 100 }],
  ["closed", {}, (limiter) => limiter.close(), {}],
  ["closed", { paused: true }, () => {}, {}, (limiter) => limiter.close()],
  ["cleared", { paused: true }, () => {}, {}, (limiter) => limiter.clear()]
]

describe.each(["first", "last", "a key", "in a pool"])("a refusal under all, with its cause %s", (place) => {
  it.each(cases.map((each) => [each[0], each] as const))(
    "counts once, for %s",
    onBench(async ({ advance, clock }, limit: string, [, options, before, call, meanwhile]) => {
      const [name, other] = [uniqueName(), uniqueName()]
      const culprit = place === "a key"
        ? createKeyed({ ...options, name, clock }).get("k")
        : createLimiter({ ...options, name, clock })
      const idle = createLimiter({ name: other, clock, concurrency: 9, rate: "99/s", queue: { capacity: 9 } })
      const joint = all(place === "first" ? [culprit, idle] : [idle, place === "in a pool" ? any([culprit]) : culprit])
      const causes = causesAt(idle)
      await before(culprit)
      const result = joint.run(() => "ran", call).catch((error) => error.reason._tag)
      meanwhile?.(culprit)
      await advance(100)
      const reason = await result
      expect(causes).toEqual([{ limiter: name, key: place === "a key" ? "k" : undefined, limit }])
      expect([series("refusals_total", name), series("refusal_causes_total", name)]).toEqual([
        { [reason]: 1 },
        { [limit]: 1 }
      ])
      expect([series("refusals_total", other), series("waiting", other)[""] ?? 0]).toEqual([{}, 0])
      expect([idle, joint].map((each) => each.stats().totals.refused)).toEqual([0, 1])
    })
  )
})

it(
  "a pool's refusal counts for the member that opens first",
  onBench(async ({ limiter }) => {
    const members = ["1/hour", "1/minute", "1/day"].map((rate) => limiter({ rate }))
    members.forEach((member) => hog(member))
    await any(members).run(() => {}, { maxWait: 0 }).catch(() => {})
    expect(members.map((member) => member.stats().totals.refused)).toEqual([0, 1, 0])
  })
)

it(
  "a key that finds no room has an event and a metric, unless a pool has another way",
  onBench(async ({ clock, limiter }) => {
    const name = uniqueName()
    const keyed = createKeyed({ name, clock, rate: "1/s", maxKeys: 1 })
    const causes = causesAt(keyed)
    await keyed.get("a").run(() => {})
    await any([keyed.get("b"), limiter()]).run(() => {})
    await all([limiter(), keyed.get("c")]).run(() => {}).catch(() => {})
    expect([causes, keyed.keys()]).toEqual([[{ limiter: name, key: "c", limit: "maxKeys" }], ["a"]])
    await keyed.close()
    await keyed.get("d").run(() => {}).catch(() => {})
    expect([series("refusal_causes_total", name), keyed.stats().totals.refused]).toEqual([{ maxKeys: 1, closed: 1 }, 2])
  })
)

it.each(["clear", "close"] as const)(
  "a call between two attempts is counted once by %s, and so are retries",
  onBench(async ({ advance, clock }, end) => {
    const name = uniqueName()
    const keyed = createKeyed({ name, clock })
    const [causes, both] = [causesAt(keyed), all([keyed.get("a"), keyed.get("b")])]
    const call = later(both.run(() => Promise.reject("down"), { retry: { delay: 100, factor: 1, jitter: false } }))
    await advance(150)
    await (end === "clear" ? keyed.get("b").clear() : keyed.close())
    await expect(call).rejects.toThrow()
    expect(causes).toHaveLength(2)
    expect([series("refusal_causes_total", name), series("retries_total", name)]).toEqual([
      { [end === "clear" ? "cleared" : "closed"]: 1 },
      { "": 2 }
    ])
  })
)

it(
  "a call whose member closed during its attempt is counted",
  onBench(async ({ advance, limiter, sleep }) => {
    const name = uniqueName()
    const member = limiter({ name })
    const call = later(all([member]).run(() => sleep(10).then(() => Promise.reject("down")), { retry: 1 }))
    void member.close()
    await advance(10)
    await expect(call).rejects.toThrow("closed")
    expect(series("refusal_causes_total", name)).toEqual({ closed: 1 })
  })
)

it(
  "what an all or a work queue refuses itself counts for its first name",
  onBench(async ({ clock, limiter }) => {
    const [name, queueName] = [uniqueName(), uniqueName()]
    const shared = limiter({ name, paused: true })
    const joint = all([limiter(), shared, limiter({ name: uniqueName() })])
    void later(joint.run(() => {}))
    joint.clear()
    const queue = createWorkQueue(() => {}, { name: queueName, limiter: shared, clock })
    void later(Promise.resolve(queue.add(1)))
    await queue.close()
    expect([name, queueName].map((each) => series("refusals_total", each))).toEqual([{ Cleared: 1 }, { Closed: 1 }])
  })
)

describe("the gauges of limits", () => {
  it(
    "follow time and updates, and go with their limits",
    onBench(async ({ advance, limiter }) => {
      const name = uniqueName()
      const api = limiter({ name, concurrency: 4, rate: ["5/s", tokens] })
      const read = () => [series("rate_remaining", name), series("concurrency", name)]
      await api.run(() => {}, { cost: { tokens: 3 } })
      expect(read()).toEqual([{ "calls/1s": 4, "tokens/1month": 7 }, { "": 4 }])
      await advance(1000)
      expect(read()[0]).toEqual({ "calls/1s": 5, "tokens/1month": 7 })
      api.update({ concurrency: undefined, rate: tokens })
      expect(read()).toEqual([{ "tokens/1month": 7 }, {}])
      await api.close()
      expect(read()).toEqual([{}, {}])
    })
  )

  it(
    "show an adaptive cap and a learnt rate",
    onBench(async ({ advance, limiter }) => {
      const name = uniqueName()
      const api = limiter({ name, concurrency: Adaptive.aimd({ min: 1, max: 20, initial: 10 }) })
      await api.run(() => Promise.reject({ status: 429 })).catch(() => {})
      expect([series("concurrency", name)[""], series("learnt_rate", name)]).toEqual([api.stats().concurrency, {}])
      expect(api.stats().concurrency).toBeLessThan(10)
      for (let i = 0; i < 40; i++) {
        void api.run(() => applyFeedback(api, new Response(null, { status: i % 8 === 7 ? 429 : 200 })))
        await advance(100)
      }
      expect(series("learnt_rate", name)).toEqual({ "": api.stats().learntRate })
    })
  )

  it(
    "are not kept for keys",
    onBench(async ({ clock }) => {
      const name = uniqueName()
      await createKeyed({ name, clock, concurrency: 1, rate: "1/s" }).get("secret").run(() => {})
      expect([series("rate_remaining", name), series("concurrency", name)]).toEqual([{}, {}])
    })
  )
})

describeDecisions("with a store", (place) => {
  it.effect.each(
    [
      ["calls/1m", { rate: ["5/s", "1/minute"] }],
      ["concurrency", { concurrency: 1, rate: "5/s" }],
      ["hold", { rate: "5/s" }],
      ["store", { rate: "5/s" }]
    ] as const
  )("a refusal for what another process did is traced to %s", ([limit, options]) =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { ...options, maxWait: 0 })
      const [other, own] = [t.join(), t.join()]
      const idle = t.join({ name: uniqueName(), concurrency: 9, rate: "99/s" })
      const causes = causesAt(idle)
      yield* t.call(other, "other", 5000)
      if (limit === "hold") other.holdFor("1m")
      if (limit === "store") own.wire.fault = () => Promise.reject(new Error("down"))
      yield* t.advance(0)
      yield* t.call(all([idle, own]), "refused")
      expect(causes).toEqual([{ limiter: t.name, key: undefined, limit }])
    }))

  it.effect("its health and latency are metrics", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "5/s" })
      const keyed = t.joinKeyed()
      const another = t.join({ name: uniqueName(), store: keyed.wire.store })
      keyed.wire.fault = silence
      for (const key of "ab") void later(keyed.get(key).run(() => {}))
      yield* t.advance(1000)
      const time = Metric.snapshotUnsafe(Context.empty())
        .find(({ attributes, id }) => id === "limiter_store_milliseconds" && attributes!.limiter === t.name)!.state
      expect([series("store_reachable", t.name), time]).toMatchObject([{ "": 0 }, { count: 1, sum: 1000 }])
      keyed.wire.fault = undefined
      yield* t.call(another, "back")
      expect(series("store_reachable", t.name)).toEqual({ "": 1 })
    }))
})
