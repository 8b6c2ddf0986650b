/**
 * Concurrency caps that follow what a backend can take. Give one as the `concurrency` option, in either API.
 *
 * @example
 * const limiter = yield* Limiter.make({ concurrency: Adaptive.aimd({ max: 200 }) })
 * const limiter = createLimiter({ concurrency: Adaptive.gradient({ min: 2, max: 200 }) })
 */
import { makeController } from "./internal/adaptive/controller.js"
import { LatencyGuard } from "./internal/adaptive/latencyGuard.js"
import { type AimdOptions, type GradientOptions, readAimd, readGradient } from "./internal/adaptive/options.js"
import { type Adaptive, AdaptiveTypeId, type Controller } from "./internal/model/adaptive.js"

export type { AimdOptions, GradientOptions, Verdict } from "./internal/adaptive/options.js"
export type { Adaptive } from "./internal/model/adaptive.js"

const make = ({ initial, max, min }: Omit<Adaptive, typeof AdaptiveTypeId>, start: () => Controller): Adaptive => ({
  [AdaptiveTypeId]: start,
  min,
  max,
  initial
})

/**
 * For a backend that refuses or times out when overloaded. The cap gains `increase` per round trip while it is reached
 * and nothing fails, and is multiplied by `backoff` on overload. Throws `InvalidOptions`.
 *
 * @example
 * Adaptive.aimd({ max: 100, classify: (outcome) => outcome.ok ? "success" : isBusy(outcome.error) ? "overload" : "ignore" })
 */
export const aimd = (options: AimdOptions = {}): Adaptive => {
  const settings = readAimd(options)
  return make(settings, () => makeController(settings, undefined))
}

/**
 * For a backend that queues when overloaded. Like `aimd`, and also holds the cap where latency is `tolerance` times
 * that of the unloaded backend, which it measures by halving the cap now and then. Throws `InvalidOptions`.
 *
 * @example
 * Adaptive.gradient({ min: 2, max: 200, tolerance: 2 })
 */
export const gradient = (options: GradientOptions = {}): Adaptive => {
  const settings = readGradient(options)
  return make(settings, () => makeController(settings, new LatencyGuard(settings)))
}
