/** Schemas for config files, RPC and HTTP APIs. No other entry loads Effect's `Schema`. */
import * as Schema from "effect/Schema"
import * as SchemaGetter from "effect/SchemaGetter"
import type { Stats as LimiterStats } from "./internal/model/observation.js"
import type { NumberInput, Options as AllOptions, QueueOptions, Rate as AnyRate } from "./internal/model/options.js"
import { rates } from "./internal/options/rate.js"
import { applyChanges, decodeOptions } from "./internal/options/settings.js"
import { errorShape } from "./internal/schema/error.js"
import { readBy } from "./internal/schema/fields.js"
import { optionsShape, rateShape } from "./internal/schema/options.js"
import { statsShape } from "./internal/schema/stats.js"
import { LimiterError as ErrorClass } from "./LimiterError.js"

/** A rate as text or in full. */
export type Rate = AnyRate

/** One rate, as the `rate` option takes it. It stays as it was written: text is checked, and is still text. */
export const Rate: Schema.Codec<Rate, Schema.Json> = rateShape.check(readBy((rate) => rates(rate, "rate")))

/** The options of a limiter that JSON can hold: all but a store, an adaptive cap and a comparator. */
export interface Options extends Omit<AllOptions, "store"> {
  readonly concurrency?: NumberInput
  readonly queue?: QueueOptions & { readonly order?: "fifo" | "lifo" | "fair" }
}

/**
 * The options of a limiter, from JSON. What it decodes, `Limiter.make` and `createLimiter` accept. An unknown key is
 * an error.
 *
 * @example
 * const options = Schema.decodeSync(Schema.fromJsonString(LimiterSchema.Options))(`{ "rate": "10/s" }`)
 */
export const Options: Schema.Codec<Options, Schema.Json> = optionsShape.check(
  readBy((options) => applyChanges(decodeOptions(options, "")))
)

/** A limiter at one instant. */
export type Stats = LimiterStats

/** What `stats` gives. Its JSON codec, which RPC and HttpApi use, keeps `Infinity` and `undefined`. */
export const Stats: Schema.Codec<Stats> = statsShape

/** A refused call. */
export type LimiterError = ErrorClass

/**
 * A refusal, which decodes to the class `LimiterError` again.
 *
 * @example
 * Rpc.make("Search", { success: Schema.String, error: LimiterSchema.LimiterError })
 */
export const LimiterError: Schema.Codec<LimiterError, Pick<LimiterError, "_tag" | "reason">> = errorShape.pipe(
  Schema.decodeTo(Schema.instanceOf(ErrorClass, { expected: "a LimiterError" }), {
    decode: SchemaGetter.transform(({ reason }) => new ErrorClass({ reason })),
    encode: SchemaGetter.transform(({ _tag, reason }) => ({ _tag, reason }))
  })
)
