/** A cap on concurrency with the queue options up front. */
import type * as Config from "effect/Config"
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { type Configurable, layerFromConfig, makeScoped } from "./internal/effect/scoped.js"
import * as S from "./internal/options/fields.js"
import { optionFields, queueFields } from "./internal/options/settings.js"
import type * as Limiter from "./Limiter.js"
import type { InvalidOptions } from "./LimiterError.js"

/** A cap, the queue options, and the common options. */
export interface Options extends Omit<Limiter.Options, "concurrency" | "queue">, Limiter.QueueOptions {
  readonly concurrency: NonNullable<Limiter.Options["concurrency"]>
}

/** The service tag. For several in one program, give `Limiter.layer` tags of your own. */
export class PriorityQueue extends Context.Service<PriorityQueue, Limiter.Limiter>()("effect-limits/PriorityQueue") {}

const { queue, ...commonFields } = optionFields
const decode = S.struct({ ...queueFields, ...commonFields }, ["concurrency"])

/**
 * A queue that starts higher priorities first, and equal ones in order of arrival.
 *
 * @example
 * const limiter = yield* PriorityQueue.make({ concurrency: 4, capacity: 1000, overflow: "drop-lowest", aging: "10s" })
 */
export const make = (options: Options): Effect.Effect<Limiter.Limiter, InvalidOptions, Scope.Scope> =>
  makeScoped(() => {
    const { aging, capacity, order, overflow, weights, ...common } = decode(options, "")
    return { ...common, queue: { aging, capacity, order, overflow, weights } }
  })

/** Provides the `PriorityQueue` tag. */
export const layer = (options: Options): Layer.Layer<PriorityQueue, InvalidOptions> =>
  Layer.effect(PriorityQueue, make(options))

/**
 * Like `layer`, with a `Config` in place of any option.
 *
 * @example
 * PriorityQueue.layerConfig({ concurrency: Config.String("WORKERS"), capacity: 1000 })
 */
export const layerConfig = (
  options: Configurable<Options>
): Layer.Layer<PriorityQueue, InvalidOptions | Config.ConfigError> => layerFromConfig(PriorityQueue, make, options)
