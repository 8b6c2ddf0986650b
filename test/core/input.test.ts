import { describe, expect, it } from "@effect/vitest"
import { Duration, Effect } from "effect"
import { InvalidOptions, Limiter } from "../../src/index.js"
import { call, fatesAfter, remaining } from "../support/probes.js"

const statsOf = (options: unknown) => Effect.flatMap(Limiter.make(options as never), Limiter.stats)
const refusalOf = (options: unknown) => Effect.flip(Limiter.make(options as never))
const table = <A>(rows: ReadonlyArray<readonly [expected: A, ...inputs: Array<unknown>]>) =>
  rows.flatMap(([expected, ...inputs]) => inputs.map((input) => ({ expected, input })))

describe("text as people type it", () => {
  it.effect.each(table([
    [
      [[10, 1000]],
      "10/s",
      "10/S",
      "10 / sec",
      "10 per second",
      "10 Requests Per Second",
      "10 req/s",
      "10r/s",
      "10 rps"
    ],
    [
      [[10, 1000]],
      "\uFEFF10/s",
      "10/s\r",
      "\"10/s\"",
      "'10/s'",
      "“10/s”",
      "10\u00a0/\u00a0s",
      "１０／ｓ",
      "10/1s",
      "10\t/s"
    ],
    [
      [[100, 60_000]],
      " 100 / min ",
      "100/m",
      "100 per minute",
      "100 RPM",
      "100 a minute",
      "100/60 seconds",
      "100/min."
    ],
    [[[1000, 3_600_000]], "1,000 per hour", "1 000/h", "1\u202f000/hr", "1_000/hour", "1'000/h", "1k/h", "1e3/h"],
    [[[5, 250]], "5/250ms", "5 per 250 millis", "5 every 0.25s"],
    [[[1, 2000]], "0.5/second", ".5/s"],
    [[[3, 90_000]], "3/1m30s", "3 per 1.5 min"],
    [[[15, 1000], [5000, 3_600_000]], "15/s, 5,000/hour", "15/s;5000/h", "15/s and 5000/h", ["15/s", "5000/h"]],
    [[[8, 30_000]], { limit: "8", window: "30s" }, { limit: 8, window: "30000", algorithm: " Token_Bucket " }]
  ]))("rate $input", ({ expected, input }) =>
    Effect.gen(function*() {
      expect((yield* statsOf({ rate: input })).rates.map(({ limit, window }) => [limit, window])).toEqual(expected)
    }))

  it.effect.each([
    ...["1,5/s", "1.000/s", "1,00/s", "10/1,5s", "10/1.000ms", "10/s/s", "10/2", "0x10/s", "1 5/s"],
    ...["", " ", "10", "/s", "10/", "0/s", "-1/s", "10/0s", "10/-1s", "ten/s", "NaN/s", "Infinity/s", "10 MB/s"]
  ])("rate %j is refused by name", (rate) =>
    Effect.gen(function*() {
      const error = yield* refusalOf({ rate })
      expect([error.option, error.value]).toEqual(["rate", rate])
      expect(error.message).toContain("\"10/s\"")
    }))

  it.effect.each(table([
    [30_000, 30_000, "30000", "30s", " 30 S\r", "30 seconds", "0.5 min", "30,000 ms", Duration.seconds(30), [30, 0]],
    [30_000, { seconds: 30 }, 30_000_000_000n],
    [5_400_000, "1h30m", "1 hour 30 minutes"]
  ]))("duration $input", ({ expected, input }) =>
    Effect.gen(function*() {
      expect((yield* statsOf({ rate: { limit: 1, window: input } })).rates[0].window).toBe(expected)
    }))

  it.effect.each(
    table([
      [8, 8, "8", " 8\r", "\"8\"", "8.0", "+8", "８"],
      [1000, "1,000"],
      [Infinity, Infinity, "Infinity", undefined]
    ])
  )(
    "count $input",
    ({ expected, input }) =>
      Effect.gen(function*() {
        expect((yield* statsOf({ concurrency: input })).concurrency).toBe(expected)
      })
  )

  it.effect.each(table([[true, true, "true", "TRUE", "yes", "1"], [false, false, "false", " False\r", "no", "0"]]))(
    "flag $input",
    ({ expected, input }) =>
      Effect.gen(function*() {
        expect((yield* statsOf({ paused: input })).paused).toBe(expected)
      })
  )
})

describe("bad options", () => {
  const rate = { limit: 1, window: 1000 }
  const notPositive = [0, -1, NaN, Infinity, "", "1,5", true, null, [], {}]
  const bad = (option: string, wrap: (value: unknown) => object, values: Array<unknown>) =>
    values.map((value) => ({ option, value, options: wrap(value) }))

  it.effect.each([
    ...bad("concurrency", (concurrency) => ({ concurrency }), [
      0,
      -1,
      1.5,
      NaN,
      "",
      "8 workers",
      "1.000",
      true,
      null,
      {}
    ]),
    ...bad("rate", (rate) => ({ rate }), [10, true, null]),
    ...bad("rate[1]", (second) => ({ rate: ["1/s", second] }), ["fast", undefined, ["1/s"]]),
    ...bad("rate.limit", (limit) => ({ rate: { ...rate, limit } }), [...notPositive, undefined]),
    ...bad("rate[0].window", (window) => ({ rate: [{ ...rate, window }] }), [...notPositive, { second: 1 }]),
    ...bad("rate[0].window", (window) => ({ rate: [{ ...rate, window, algorithm: "sliding-window" }] }), ["1 month"]),
    ...bad("rate.algorithm", (algorithm) => ({ rate: { ...rate, algorithm } }), ["leaky", 1]),
    ...bad("rate.burst", (burst) => ({ rate: { ...rate, burst } }), [5]),
    ...bad("rate.align", (align) => ({ rate: { ...rate, align } }), [true]),
    ...bad("rate.countFrom", (countFrom) => ({ rate: { ...rate, algorithm: "token-bucket", countFrom } }), ["finish"]),
    ...bad("rate.interval", (interval) => ({ rate: { ...rate, interval } }), [1000]),
    ...bad("queue", (queue) => ({ queue }), [5, "fifo", []]),
    ...bad("queue.capacity", (capacity) => ({ queue: { capacity } }), [-1, 0.5, NaN]),
    ...bad("queue.overflow", (overflow) => ({ queue: { overflow } }), ["drop"]),
    ...bad("queue.order", (order) => ({ queue: { order } }), ["random", 1]),
    ...bad("queue.aging", (aging) => ({ queue: { aging } }), notPositive),
    ...bad("queue.weights.a", (a) => ({ queue: { order: "fair", weights: { a } } }), notPositive),
    ...bad("queue.size", (size) => ({ queue: { size } }), [5]),
    ...bad("maxWait", (maxWait) => ({ maxWait }), [-1, NaN, "", "soon", "1,5s", true, null, new Date(0)]),
    ...bad("paused", (paused) => ({ paused }), ["maybe", 2]),
    ...bad("name", (name) => ({ name }), ["", 5]),
    ...bad("concurency", (concurency) => ({ concurency }), [5])
  ])("$option: $value", ({ option, options, value }) =>
    Effect.gen(function*() {
      const error = yield* refusalOf(options)
      expect(error).toBeInstanceOf(InvalidOptions)
      expect([error.option, error.value]).toEqual([option, value])
      expect(error.message).toContain(option)
      expect(error.message).toContain(error.expected)
    }))

  it.effect.each([5, "10/s", null, [{}]].map((options) => ({ options })))(
    "options that are no object: $options",
    ({ options }) =>
      Effect.gen(function*() {
        expect((yield* refusalOf(options)).option).toBe("options")
      })
  )

  it.effect("messages say what to write instead", () =>
    Effect.gen(function*() {
      expect((yield* refusalOf({ concurrency: 0 })).message).toMatch(/concurrency: got 0.*paused/)
      expect((yield* refusalOf({ concurency: 5 })).message).toMatch(/concurency.*concurrency/)
      expect((yield* refusalOf({ queue: { weights: { a: 2 } } })).message).toContain("\"fair\"")
    }))

  it.effect("changing the options object later changes nothing", () =>
    Effect.gen(function*() {
      const [options, cost] = [{ rate: { limit: 10, window: 1000, unit: "tokens" }, paused: true }, { tokens: 4 }]
      const limiter = yield* Limiter.make(options)
      yield* call(limiter, { cost })
      options.rate.limit = cost.tokens = 99
      yield* Limiter.resume(limiter)
      expect(yield* remaining(limiter)).toEqual([6])
    }))
})

it.effect.each(table([
  ["cost", ...[-1, NaN, Infinity, "2", null, [2]].map((cost) => ({ cost }))],
  ["cost.tokens", { cost: { tokens: NaN } }, { cost: { tokens: undefined } }],
  ["cost.token", { cost: { token: 5 } }],
  ["permits", ...[0, -1, 1.5, NaN, Infinity].map((permits) => ({ permits }))],
  ["priority", { priority: NaN }, { priority: "high" }],
  ["maxWait", { maxWait: -1 }, { maxWait: NaN }, { maxWait: "soon" }],
  ["tenant", { tenant: {} }],
  ["weight", { weight: 2 }]
]))("a bad call fails alone: $input", ({ expected, input }) =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ rate: { limit: 1, window: 1000, unit: "tokens" } })
    const probes = [yield* call(limiter, input as never), yield* call(limiter), yield* call(limiter)]
    const acquired = yield* Effect.flip(Limiter.acquire(limiter, input as never))
    expect(yield* fatesAfter(1000, probes)).toEqual(["InvalidCall@0", 0, 1000])
    for (const { reason } of [probes[0].error!, acquired]) expect(reason).toMatchObject({ option: expected })
  }))
