/** A steady rate with room for a burst. */
import type * as Config from "effect/Config"
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { type Configurable, layerFromConfig, makeScoped } from "./internal/effect/scoped.js"
import type { DurationInput, NumberInput, RateOptions } from "./internal/model/options.js"
import * as S from "./internal/options/fields.js"
import { fixedLength, withRate } from "./internal/options/rate.js"
import { optionFields } from "./internal/options/settings.js"
import type * as Limiter from "./Limiter.js"
import type { InvalidOptions } from "./LimiterError.js"

/** A bucket's size and refill, and the common options. A `rate` applies as well as the bucket. */
export interface Options extends Limiter.Options, Pick<RateOptions, "stepped" | "unit"> {
  /** The most tokens it holds. It starts full. */
  readonly capacity: NumberInput
  /** Tokens gained per `interval`. */
  readonly refill: NumberInput
  readonly interval: DurationInput
}

/** The service tag. For several in one program, declare tags of your own and provide them with `make`. */
export class TokenBucket extends Context.Service<TokenBucket, Limiter.Limiter>()("effect-limits/TokenBucket") {}

const decode = S.struct({
  capacity: S.positive,
  refill: S.positive,
  interval: fixedLength,
  stepped: S.flag,
  unit: S.text,
  ...optionFields
}, ["capacity", "refill", "interval"])

/**
 * A token bucket, refilled continuously or, with `stepped`, at the end of each interval.
 *
 * @example
 * const limiter = yield* TokenBucket.make({ capacity: 100, refill: 20, interval: "1 second" })
 */
export const make = (options: Options): Effect.Effect<Limiter.Limiter, InvalidOptions, Scope.Scope> =>
  makeScoped(() => {
    const { capacity, interval, refill, stepped, unit, ...common } = decode(options, "")
    return withRate(common, {
      algorithm: "token-bucket",
      limit: refill,
      window: interval,
      burst: capacity,
      stepped,
      unit
    })
  })

/** Provides the `TokenBucket` tag. */
export const layer = (options: Options): Layer.Layer<TokenBucket, InvalidOptions> =>
  Layer.effect(TokenBucket, make(options))

/**
 * Like `layer`, with a `Config` in place of any option.
 *
 * @example
 * TokenBucket.layerConfig({ capacity: 100, refill: Config.String("REFILL"), interval: "1 second" })
 */
export const layerConfig = (
  options: Configurable<Options>
): Layer.Layer<TokenBucket, InvalidOptions | Config.ConfigError> => layerFromConfig(TokenBucket, make, options)
