import * as Duration from "effect/Duration"
import { invalidOptions } from "../options/errors.js"

/** A duration in place of options: `300` or `"2s"` stands for `{ wait }`. */
export type Wait = number | string | Duration.Duration

/**
 * Options for which a `Wait` may stand. `more` is where other libraries take further options, which must not be lost
 * without a word. Throws `InvalidOptions`.
 */
export const expandWait = (options: unknown, more?: unknown): unknown => {
  if (typeof options !== "number" && typeof options !== "string" && !Duration.isDuration(options)) return options
  if (more === undefined) return { wait: options }
  throw invalidOptions("third argument", more, "all options in the second, such as { wait: 300, leading: true }")
}
