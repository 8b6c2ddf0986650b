/** A limit that holds in every span of one window, wherever it starts. */
import type * as Config from "effect/Config"
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { type Configurable, layerFromConfig, makeScoped } from "./internal/effect/scoped.js"
import type { RateOptions } from "./internal/model/options.js"
import * as S from "./internal/options/fields.js"
import { fixedLength, rateFields, withRate } from "./internal/options/rate.js"
import { optionFields } from "./internal/options/settings.js"
import type * as Limiter from "./Limiter.js"
import type { InvalidOptions } from "./LimiterError.js"

/** A window and its limit, and the common options. A `rate` applies as well as the window. */
export interface Options extends Limiter.Options, Pick<RateOptions, "limit" | "window" | "countFrom" | "unit"> {}

/** The service tag. For several in one program, declare tags of your own and provide them with `make`. */
export class SlidingWindow extends Context.Service<SlidingWindow, Limiter.Limiter>()("effect-limits/SlidingWindow") {}

const decode = S.struct({
  limit: S.positive,
  window: fixedLength,
  countFrom: rateFields.countFrom,
  unit: S.text,
  ...optionFields
}, ["limit", "window"])

/**
 * An exact sliding window.
 *
 * @example
 * const limiter = yield* SlidingWindow.make({ limit: 20, window: "250ms", countFrom: "finish" })
 */
export const make = (options: Options): Effect.Effect<Limiter.Limiter, InvalidOptions, Scope.Scope> =>
  makeScoped(() => {
    const { countFrom, limit, unit, window, ...common } = decode(options, "")
    return withRate(common, { limit, window, countFrom, unit })
  })

/** Provides the `SlidingWindow` tag. */
export const layer = (options: Options): Layer.Layer<SlidingWindow, InvalidOptions> =>
  Layer.effect(SlidingWindow, make(options))

/**
 * Like `layer`, with a `Config` in place of any option.
 *
 * @example
 * SlidingWindow.layerConfig({ limit: Config.String("API_LIMIT"), window: Config.String("API_WINDOW") })
 */
export const layerConfig = (
  options: Configurable<Options>
): Layer.Layer<SlidingWindow, InvalidOptions | Config.ConfigError> => layerFromConfig(SlidingWindow, make, options)
