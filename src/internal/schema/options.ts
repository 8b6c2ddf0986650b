/** The shape of a limiter's options in JSON. */
import * as Schema from "effect/Schema"
import type { Snapshot } from "../model/snapshot.js"
import * as S from "../options/fields.js"
import { algorithms } from "../options/rate.js"
import { optionFields } from "../options/settings.js"
import {
  aboveZero,
  count,
  duration,
  flag,
  fromZero,
  oneOf,
  option,
  positive,
  readBy,
  spelt,
  struct,
  unread
} from "./fields.js"

const rateObject = struct({
  limit: positive.annotate({ description: "Cost allowed per window." }),
  window: duration(aboveZero).annotate({
    description: "Milliseconds, text such as \"30s\" or \"1 day\", or calendar months: \"1 month\"."
  }),
  algorithm: option(
    oneOf("algorithm", algorithms),
    "Default sliding-window; with months or a timeZone, fixed-window."
  ),
  burst: option(positive, "Token bucket: its capacity. Default limit."),
  stepped: option(flag("stepped"), "Token bucket: refill at the end of each window, not continuously."),
  align: option(flag("align"), "Fixed window: start windows at multiples of window since the UTC epoch."),
  timeZone: option(Schema.String, "Start days, weeks or months at midnight in this IANA zone."),
  unit: option(Schema.NonEmptyString, "Charge this rate from the part of a call's cost with this name."),
  countFrom: option(oneOf("countFrom", ["start", "finish"]), "finish counts a call until one window after it ends.")
})

/** One rate, whose meaning is not yet checked. */
export const rateShape = Schema.Union([
  Schema.String.annotate({ examples: ["10/s", "500 RPM, 90k TPM", "1000/month"] }),
  rateObject
])

const queue = struct({
  capacity: option(count(0), "The most calls that may wait. Default unbounded."),
  overflow: option(
    oneOf("overflow", ["reject", "drop-oldest", "drop-lowest"]),
    "Who is refused when the queue is full. Default reject: the newcomer."
  ),
  order: option(oneOf("order", ["fifo", "lifo", "fair"]), "The order among calls of equal priority. Default fifo."),
  aging: option(duration(aboveZero), "A waiting call gains one priority level per such span."),
  weights: option(
    Schema.Record(Schema.String, Schema.Union([aboveZero, spelt("weight", S.positive, aboveZero)])),
    "Each tenant's share under the order fair. Default 1."
  )
})

/** Its checksum vouches for its parts, so they are not spelt out. */
const snapshot = unread.check(
  readBy((input) => optionFields.restore(input, "restore"), {
    anyOf: [{ type: "object" }, { type: "string" }, { type: "null" }]
  })
) as Schema.Codec<Snapshot | string | null, Schema.Json>

/** A limiter's options, whose meaning is not yet checked. */
export const optionsShape = struct({
  name: option(Schema.NonEmptyString, "Turns on metrics, and identifies the limiter in a store."),
  concurrency: option(count(1), "The most calls at once. Default no cap."),
  rate: option(Schema.Union([rateShape, Schema.Array(rateShape)]), "One rate or a list. All must allow a call."),
  queue: option(queue, "How calls wait."),
  maxWait: option(duration(fromZero), "The longest that a call waits for its start. Default no limit."),
  paused: option(flag("paused"), "Start nothing until resumed."),
  restore: option(snapshot, "A snapshot, or its JSON text, of what was already spent."),
  debug: option(flag("debug"), "Keep callers' stacks, and refuse nested calls that can never start."),
  drain: option(duration(fromZero), "How long closing goes on working off the queue. Default 0.")
})
