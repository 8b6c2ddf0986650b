/** A quota that comes back whole at the end of each window. */
import type * as Config from "effect/Config"
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { type Configurable, layerFromConfig, makeScoped } from "./internal/effect/scoped.js"
import type { RateOptions } from "./internal/model/options.js"
import * as S from "./internal/options/fields.js"
import { rateFields, withRate } from "./internal/options/rate.js"
import { optionFields } from "./internal/options/settings.js"
import type * as Limiter from "./Limiter.js"
import type { InvalidOptions } from "./LimiterError.js"

/** A window and its limit, and the common options. A `rate` applies as well as the window. */
export interface Options
  extends Limiter.Options, Pick<RateOptions, "limit" | "window" | "align" | "timeZone" | "unit">
{}

/** The service tag. For several in one program, declare tags of your own and provide them with `make`. */
export class FixedWindow extends Context.Service<FixedWindow, Limiter.Limiter>()("effect-limits/FixedWindow") {}

const decode = S.struct({
  limit: S.positive,
  window: rateFields.window,
  align: S.flag,
  timeZone: rateFields.timeZone,
  unit: S.text,
  ...optionFields
}, ["limit", "window"])

/**
 * A fixed window that opens at first use or, with `align`, a `timeZone` or a window of months, follows the calendar.
 *
 * @example
 * const limiter = yield* FixedWindow.make({ limit: 10_000, window: "1 day", timeZone: "America/Los_Angeles" })
 */
export const make = (options: Options): Effect.Effect<Limiter.Limiter, InvalidOptions, Scope.Scope> =>
  makeScoped(() => {
    const { align, limit, timeZone, unit, window, ...common } = decode(options, "")
    return withRate(common, { algorithm: "fixed-window", limit, window, align, timeZone, unit }, options)
  })

/** Provides the `FixedWindow` tag. */
export const layer = (options: Options): Layer.Layer<FixedWindow, InvalidOptions> =>
  Layer.effect(FixedWindow, make(options))

/**
 * Like `layer`, with a `Config` in place of any option.
 *
 * @example
 * FixedWindow.layerConfig({ limit: Config.String("DAILY_QUOTA"), window: "1 day" })
 */
export const layerConfig = (
  options: Configurable<Options>
): Layer.Layer<FixedWindow, InvalidOptions | Config.ConfigError> => layerFromConfig(FixedWindow, make, options)
