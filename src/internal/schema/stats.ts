/** The shape of `Stats`. `Schema.Number` stands where a value can be `Infinity`, which it carries through JSON. */
import * as Schema from "effect/Schema"
import { algorithms } from "../options/rate.js"

const rate = Schema.Struct({
  algorithm: Schema.Literals(algorithms),
  limit: Schema.Finite,
  window: Schema.Finite,
  unit: Schema.UndefinedOr(Schema.String),
  remaining: Schema.Finite,
  nextIn: Schema.Number,
  resetIn: Schema.Number
})

/** A limiter at one instant. */
export const statsShape = Schema.Struct({
  running: Schema.Int,
  waiting: Schema.Int,
  concurrency: Schema.Number,
  available: Schema.Number,
  paused: Schema.Boolean,
  closed: Schema.Boolean,
  heldFor: Schema.Finite,
  rates: Schema.Array(rate),
  learntRate: Schema.optionalKey(Schema.Finite),
  shared: Schema.optionalKey(
    Schema.Struct({ reachable: Schema.Boolean, inUse: Schema.Finite, waiting: Schema.Finite })
  ),
  totals: Schema.Struct({
    started: Schema.Int,
    finished: Schema.Int,
    failed: Schema.Int,
    refused: Schema.Int,
    cancelled: Schema.Int
  })
}).annotate({ identifier: "LimiterStats", description: "A limiter at one instant. Times are milliseconds." })
