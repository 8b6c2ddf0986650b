import { describe, expect, it } from "@effect/vitest"
import { Config, ConfigProvider, Effect, Exit, Schema, SchemaRepresentation } from "effect"
import * as fc from "fast-check"
import { InvalidOptions, Limiter } from "../../src/index.js"
import { rateFields } from "../../src/internal/options/rate.js"
import { applyChanges, decodeOptions, optionFields, queueFields } from "../../src/internal/options/settings.js"
import * as LimiterSchema from "../../src/LimiterSchema.js"
import { createLimiter } from "../../src/promise/index.js"
import { calls, fatesAfter } from "../support/probes.js"
import { seeded } from "../support/seeded.js"

const decode = Schema.decodeUnknownSync(LimiterSchema.Options)
const document = Schema.toJsonSchemaDocument(LimiterSchema.Options)
const fitsJsonSchema = Schema.is(SchemaRepresentation.fromJsonSchemaDocument(document) as Schema.Codec<unknown>)

describe("a config file", () => {
  it.effect("makes a limiter", () =>
    Effect.gen(function*() {
      const File = Schema.fromJsonString(Schema.Struct({ search: LimiterSchema.Options }))
      const { search } = yield* Schema.decodeEffect(File)(`{
        "$schema": "./limits.schema.json",
        "search": { "rate": ["2/s", { "limit": "3", "window": "1 day", "timeZone": "Asia/Tokyo" }], "paused": "no" }
      }`)
      expect(search.paused).toBe(false)
      const probes = yield* calls(yield* Limiter.make(search), 4)
      expect(yield* fatesAfter(86_400_000, probes)).toEqual([0, 0, 1000, 15 * 3_600_000])
    }))

  it("carries a snapshot, and refuses a damaged one", async () => {
    const before = createLimiter({ rate: "3/day" })
    await before.run(() => {})
    const restore = JSON.parse(JSON.stringify(before.snapshot()))
    expect(createLimiter(decode({ rate: "3/day", restore })).stats().rates[0].remaining).toBe(2)
    expect(() => decode({ restore: { ...restore, limits: [] } })).toThrow(/Invalid restore.*damaged/)
  })

  it.effect("is read by Config.schema", () =>
    Effect.gen(function*() {
      const limits = { rate: ["5/s", { limit: 9, window: "1 month" }], queue: { capacity: 3 } }
      const load = (value: object) =>
        Config.schema(LimiterSchema.Options, "limits").parse(ConfigProvider.fromUnknown({ limits: value }))
      expect(yield* load(limits)).toEqual(limits)
      expect((yield* Effect.flip(load({ qeue: { capacity: 3 } }))).message).toContain("Invalid qeue")
    }))

  it.each([
    [{ concurency: 5 }, /Invalid concurency: got 5.*concurrency/],
    [{ rate: "10/s", algorithm: "spaced" }, /belongs inside rate/],
    [{ rate: ["1/s", "fast"] }, /Invalid rate\[1\]: got "fast"/],
    [{ rate: { limit: 1, window: "1 day", timeZone: "Mars" } }, /Invalid rate.timeZone: got "Mars"/],
    [{ queue: { order: "random" } }, /got "random".*\n.*\["queue"\]\["order"\]/],
    [JSON.parse(`{ "__proto__": { "rate": "1/s" } }`), /Invalid __proto__/]
  ])("%j is refused by name", (options, message) => expect(() => decode(options)).toThrow(message))

  it("Rate checks one rate, and leaves it as written", () => {
    const decodeRate = Schema.decodeUnknownSync(LimiterSchema.Rate)
    expect(decodeRate("90k TPM")).toBe("90k TPM")
    expect(() => decodeRate({ limit: 1, window: 1, burst: 5 })).toThrow("Invalid rate.burst")
  })
})

describe("JSON Schema", () => {
  it("describes every option that JSON can hold", () => {
    type Node = { properties: Record<string, Node>; anyOf: Array<Node> }
    const { properties } = document.schema as Node
    const rate = properties.rate.anyOf[1].properties
    const keys = (object: object) => new Set(Object.keys(object))
    expect(keys({ ...properties, store: {} })).toEqual(keys(optionFields))
    expect(keys(properties.queue.properties)).toEqual(keys(queueFields))
    expect(keys(rate)).toEqual(keys(rateFields))
    for (const node of [properties, properties.queue.properties, rate].flatMap(Object.values)) {
      expect(JSON.stringify(node)).toContain("\"description\"")
    }
  })

  it.each([
    { concurrency: 0 },
    { concurrency: 1.5 },
    { queue: { order: "random" } },
    { rate: { limit: 1 } },
    { rate: 5 }
  ])(
    "refuses %j",
    (options) => expect(fitsJsonSchema(options)).toBe(false)
  )
})

describe("agreement with the option parser", () => {
  const snapshot = createLimiter({ rate: "1/day" }).snapshot()

  /** Options of mostly good values. `odd` adds spellings that the JSON Schema does not list. */
  const optionsFrom = (odd: boolean) => {
    const junk = fc.oneof(
      fc.constantFrom(null, true, 0, -1, 0.5, 1e21, "", " ", "1,5", "1 month", "yes!", [], {}, [1], { second: 1 }),
      fc.jsonValue({ maxDepth: 1 })
    )
    const mostly = (good: fc.Arbitrary<unknown>) =>
      fc.oneof({ arbitrary: good, weight: 24 }, { arbitrary: junk, weight: 1 })
    const from = (usual: Array<unknown>, unusual: Array<unknown> = []) =>
      mostly(fc.constantFrom(...usual, ...odd ? unusual : []))
    const object = (fields: Record<string, fc.Arbitrary<unknown>>, requiredKeys: Array<string> = []) =>
      mostly(
        fc.tuple(fc.record(fields, { requiredKeys }), fc.nat(30))
          .map(([known, die]) => die === 30 ? { ...known, size: 1 } : { ...known })
      )
    const amount = from([1, 2.5, 0.5, 1e6, "8", "1,000", "1M"])
    const count = from([1, 7, 0, 2 ** 60, "8", "10k", "Infinity"])
    const spans = [250, "30s", "PT1M", "1 day", "2 weeks", { days: 1 }, { seconds: "30" }, [1, 500]]
    const flag = from([true, false, "true", "false"], ["No", " 1\r"])
    const algorithm = from(["sliding-window", "token-bucket", "fixed-window", "spaced"], ["Token Bucket"])
    const extras = {
      burst: amount,
      stepped: flag,
      align: flag,
      timeZone: from(["UTC", "asia/tokyo", "PST"]),
      unit: from(["tokens"]),
      countFrom: from(["start", "finish"], ["FINISH"])
    }
    const base = { limit: amount, window: from([...spans, "1 month"]), algorithm }
    const rate = fc.oneof(
      from(["10/s", "2.5/s", "500 RPM, 90k TPM", "1000/month"]),
      fc.oneof(...Object.entries(extras).map(([key, value]) => object({ ...base, [key]: value }, ["limit", "window"])))
    )
    return object({
      name: from(["api"]),
      concurrency: count,
      rate: fc.oneof(rate, fc.array(rate, { maxLength: 2 })),
      queue: object({
        capacity: count,
        overflow: from(["reject", "drop-oldest", "drop-lowest"], ["DROP_OLDEST"]),
        order: from(["fifo", "lifo", "fair", "fair"], ["Fair"]),
        aging: from(spans),
        weights: object({ a: amount })
      }),
      maxWait: from([...spans, 0, "Infinity"]),
      paused: flag,
      debug: flag,
      restore: from([snapshot, snapshot, JSON.stringify(snapshot), null, { ...snapshot, takenAt: 1 }])
    })
  }

  const settingsOf = (options: unknown) => {
    try {
      return applyChanges(decodeOptions(options, ""))
    } catch (error) {
      if (!(error instanceof InvalidOptions)) throw error
    }
  }

  it.each([["itself", LimiterSchema.Options], ["its JSON codec", Schema.toCodecJson(LimiterSchema.Options)]])(
    "%s accepts the same JSON, with the same meaning, also after a round trip",
    async (_, codec) => {
      const seen = { accepted: 0, refused: 0 }
      await fc.assert(
        fc.property(optionsFrom(true), (options) => {
          const [expected, decoded] = [settingsOf(options), Schema.decodeUnknownExit(codec)(options)]
          seen[expected ? "accepted" : "refused"]++
          expect(Exit.isSuccess(decoded)).toBe(expected !== undefined)
          if (!Exit.isSuccess(decoded)) return
          expect(settingsOf(decoded.value)).toEqual(expected)
          expect(settingsOf(JSON.parse(JSON.stringify(Schema.encodeSync(codec)(decoded.value))))).toEqual(expected)
        }),
        seeded(2000)
      )
      expect(Math.min(seen.accepted, seen.refused)).toBeGreaterThan(300)
    }
  )

  it("the JSON Schema takes whatever the parser does in the usual spellings", () =>
    fc.assert(
      fc.property(optionsFrom(false).filter((options) => settingsOf(options) !== undefined), (options) => {
        expect(fitsJsonSchema(options)).toBe(true)
      }),
      seeded(500)
    ))
})
