/** A refusal as data. */
import * as Schema from "effect/Schema"
import * as SchemaGetter from "effect/SchemaGetter"
import { show } from "../options/errors.js"

const isJson = Schema.is(Schema.Json)

/** A refused value is often one that JSON cannot hold, such as `NaN`. It is then sent as its message shows it. */
const refusedValue = Schema.Json.pipe(Schema.decodeTo(Schema.Unknown, {
  decode: SchemaGetter.passthrough(),
  encode: SchemaGetter.transform((value) => isJson(value) ? value : show(value))
}))

const reason = <const Tag extends string, const Fields extends Schema.Struct.Fields>(tag: Tag, fields: Fields) =>
  Schema.TaggedStruct(tag, { message: Schema.String, ...fields })

/** The fields of a `LimiterError`. */
export const errorShape = Schema.TaggedStruct("LimiterError", {
  reason: Schema.Union([
    reason("QueueFull", { option: Schema.Literals(["queue.capacity", "maxKeys"]), capacity: Schema.Number }),
    reason("WaitExceeded", { maxWait: Schema.Number, retryAfter: Schema.UndefinedOr(Schema.Number) }),
    reason("CostTooLarge", {
      option: Schema.Literals(["cost", "permits"]),
      requested: Schema.Number,
      maximum: Schema.Number
    }),
    reason("InvalidCall", { option: Schema.String, value: refusedValue }),
    reason("Cleared", {}),
    reason("Closed", {}),
    reason("StoreUnavailable", { cause: Schema.Defect() })
  ])
}).annotate({ identifier: "LimiterError", description: "A call that a limiter refused." })
