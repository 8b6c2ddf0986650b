/** A cap on how many permits are in use at once. */
import type * as Config from "effect/Config"
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { type Configurable, layerFromConfig, makeScoped } from "./internal/effect/scoped.js"
import * as S from "./internal/options/fields.js"
import { optionFields } from "./internal/options/settings.js"
import type * as Limiter from "./Limiter.js"
import type { InvalidOptions } from "./LimiterError.js"

/** A semaphore's size, and the common options. */
export interface Options extends Omit<Limiter.Options, "concurrency"> {
  /** Permits that may be in use at once. A call takes one unless it asks for more. */
  readonly permits: NonNullable<Limiter.Options["concurrency"]>
}

/** The service tag. For several in one program, give `Limiter.layer` tags of your own. */
export class Semaphore extends Context.Service<Semaphore, Limiter.Limiter>()("effect-limits/Semaphore") {}

const { concurrency, ...commonFields } = optionFields
const decode = S.struct({ permits: concurrency, ...commonFields }, ["permits"])

/**
 * A semaphore that admits in order, so that a heavy call is not overtaken by light ones.
 *
 * @example
 * const limiter = yield* Semaphore.make({ permits: 4 })
 */
export const make = (options: Options): Effect.Effect<Limiter.Limiter, InvalidOptions, Scope.Scope> =>
  makeScoped(() => {
    const { permits, ...common } = decode(options, "")
    return { ...common, concurrency: permits }
  })

/** Provides the `Semaphore` tag. */
export const layer = (options: Options): Layer.Layer<Semaphore, InvalidOptions> =>
  Layer.effect(Semaphore, make(options))

/**
 * Like `layer`, with a `Config` in place of any option.
 *
 * @example
 * Semaphore.layerConfig({ permits: Config.String("DB_CONNECTIONS") })
 */
export const layerConfig = (
  options: Configurable<Options>
): Layer.Layer<Semaphore, InvalidOptions | Config.ConfigError> => layerFromConfig(Semaphore, make, options)
