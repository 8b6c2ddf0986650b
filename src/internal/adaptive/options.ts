import type { Outcome } from "../model/call.js"
import type { NumberInput } from "../model/options.js"
import { invalidOptions } from "../options/errors.js"
import * as S from "../options/fields.js"

/** What a finished call says about the backend: it coped, it was overloaded, or nothing. */
export type Verdict = "success" | "overload" | "ignore"

/** The options of `Adaptive.aimd`. */
export interface AimdOptions {
  /** The floor of the cap. Default 1. */
  readonly min?: NumberInput | undefined
  /** The ceiling of the cap. Default 1000, or `min` or `initial` if that is more. */
  readonly max?: NumberInput | undefined
  /** The cap to start with. Default 10, kept within `min` and `max`. */
  readonly initial?: NumberInput | undefined
  /** Permits gained per round trip. Default 1. */
  readonly increase?: NumberInput | undefined
  /** What the cap is multiplied by on overload. Default 0.9. */
  readonly backoff?: NumberInput | undefined
  /**
   * Judges a call by its outcome and the milliseconds it ran. Where there is no function, or it gives `undefined`, a
   * value is a `"success"` and an error an `"overload"`.
   */
  readonly classify?: ((outcome: Outcome, latency: number) => Verdict | undefined) | undefined
}

/** The options of `Adaptive.gradient`. */
export interface GradientOptions extends AimdOptions {
  /** The latency to aim for, as a multiple of the unloaded backend's. Default 1.5. */
  readonly tolerance?: NumberInput | undefined
}

/** Checked options of `aimd`, with every default filled in. */
export interface AimdSettings {
  readonly min: number
  readonly max: number
  readonly initial: number
  readonly increase: number
  readonly backoff: number
  /** Throws what the user's function throws, and `InvalidOptions` for an unknown verdict. */
  readonly classify: (outcome: Outcome, latency: number) => Verdict
}

/** Checked options of `gradient`, with every default filled in. */
export interface GradientSettings extends AimdSettings {
  readonly tolerance: number
}

const aimdFields = () => {
  const permits = S.number("a whole number from 1 up", (value) => Number.isInteger(value) && value >= 1)
  return {
    min: permits,
    max: S.count(1),
    initial: permits,
    increase: S.positive,
    backoff: S.number("a number between 0 and 1, such as 0.9", (value) => value > 0 && value < 1),
    classify: S.callback<NonNullable<AimdOptions["classify"]>>()
  }
}

type Given = S.Decoded<ReturnType<typeof aimdFields>>

const withDefaults = (given: Given): AimdSettings => {
  const { backoff = 0.9, classify, increase = 1, min = 1 } = given
  const { max = Math.max(1000, min, given.initial ?? 0) } = given
  const { initial = Math.min(max, Math.max(min, 10)) } = given
  if (max < min) throw invalidOptions("max", max, `at least min, which is ${min}`)
  if (initial < min || initial > max) throw invalidOptions("initial", initial, `from min to max: ${min} to ${max}`)
  const verdict = S.oneOf<Verdict>(["success", "overload", "ignore"], ", or undefined")
  return {
    min,
    max,
    initial,
    increase,
    backoff,
    classify: (outcome, latency) => {
      const answer = classify?.(outcome, latency)
      return answer === undefined ? outcome.ok ? "success" : "overload" : verdict(answer, "classify()")
    }
  }
}

// Built on first use, so that a bundle without adaptive caps can drop them.
let decodeAimd: S.Field<Given> | undefined
let decodeGradient: S.Field<Given & { readonly tolerance?: number | undefined }> | undefined

/** Throws `InvalidOptions`. */
export const readAimd = (options: unknown): AimdSettings =>
  withDefaults((decodeAimd ??= S.struct(aimdFields()))(options, ""))

/** Throws `InvalidOptions`. */
export const readGradient = (options: unknown): GradientSettings => {
  decodeGradient ??= S.struct({
    ...aimdFields(),
    tolerance: S.number("a number above 1, such as 1.5", (value) => value > 1 && value < Infinity)
  })
  const { tolerance = 1.5, ...given } = decodeGradient(options, "")
  return { ...withDefaults(given), tolerance }
}
