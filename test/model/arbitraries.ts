/** Small numbers with common divisors, so that events often fall on one instant. */
import * as fc from "fast-check"
import type { CostModel, RateModel } from "./ledgers.js"
import type { LimiterModel, Request } from "./reference.js"

export const variants = {
  "sliding window": { algorithm: "sliding-window" },
  "sliding window from finish": { algorithm: "sliding-window", countFrom: "finish" },
  "token bucket": { algorithm: "token-bucket" },
  "stepped bucket": { algorithm: "token-bucket", stepped: true },
  "fixed window": { algorithm: "fixed-window" },
  "aligned window": { algorithm: "fixed-window", align: true },
  "spaced": { algorithm: "spaced" },
  "spaced from finish": { algorithm: "spaced", countFrom: "finish" }
} satisfies Record<string, Partial<RateModel>>

export const limit = fc.constantFrom(1, 2, 3, 4, 5, 7)
export const span = fc.constantFrom(100, 250, 300, 1000)
export const cap = fc.constantFrom(Infinity, 1, 2, 3, 5)
export const millis = fc.constantFrom(1, 10, 50, 100, 150, 250, 333, 1000, 2500)

export const rateOf = (...kinds: ReadonlyArray<Pick<RateModel, "algorithm">>): fc.Arbitrary<RateModel> =>
  fc.tuple(fc.constantFrom(...kinds), limit, span, limit, fc.constantFrom({}, {}, { unit: "tokens" })).map((
    [kind, limit, window, burst, unit]
  ) => ({ ...kind, ...unit, limit, window, ...(kind.algorithm === "token-bucket" && { burst }) }))

export const anyRate = rateOf(...Object.values(variants))

export const amount = fc.constantFrom(1, 1, 2, 3, 0.5, 0, 6)

const cost: fc.Arbitrary<CostModel> = fc.oneof(
  fc.constant(undefined),
  amount,
  amount.map((tokens) => ({ tokens }))
)

export const request: fc.Arbitrary<Request> = fc.record(
  {
    cost,
    permits: fc.constantFrom(1, 1, 1, 2, 3),
    priority: fc.constantFrom(0, 0, 0, 1, 2, -1),
    maxWait: fc.constantFrom(undefined, undefined, undefined, undefined, 0, 100, 300, 1000)
  },
  { noNullPrototype: true }
)

export const plainQueue: LimiterModel["queue"] = { capacity: Infinity, overflow: "reject", order: "fifo" }

export const plainLimiter = (rate: RateModel): LimiterModel => ({
  concurrency: Infinity,
  rate: [rate],
  maxWait: Infinity,
  queue: plainQueue
})

export const patientRequest: fc.Arbitrary<Request> = fc.constantFrom(1, 1, 3).map((cost) => ({
  cost,
  permits: 1,
  priority: 0,
  maxWait: undefined
}))

export const queue: fc.Arbitrary<LimiterModel["queue"]> = fc.tuple(
  fc.constantFrom(Infinity, Infinity, 0, 1, 3, 6),
  fc.constantFrom("reject", "drop-oldest", "drop-lowest"),
  fc.constantFrom({ order: "fifo" }, { order: "lifo" }, { order: "fifo", aging: 100 })
).map(([capacity, overflow, order]) => ({ capacity, overflow, ...order }))

export const defaultMaxWait = fc.constantFrom(Infinity, Infinity, Infinity, 500, 2000)

export const limiterOf = (rate: fc.Arbitrary<ReadonlyArray<RateModel>>): fc.Arbitrary<LimiterModel> =>
  fc.record({ concurrency: cap, rate, queue, maxWait: defaultMaxWait }, { noNullPrototype: true })

/** An object of these fields, tagged with what to do. */
export const op = <const Name extends string, Fields>(
  weight: number,
  name: Name,
  fields: { [K in keyof Fields]: fc.Arbitrary<Fields[K]> }
): fc.WeightedArbitrary<Fields & { op: Name }> => ({
  weight,
  arbitrary: fc.record<Fields>(fields).map((values) => ({ op: name, ...values as Fields }))
})

/** Picks one of whatever there is at the time. */
export const pick = fc.nat(11)
