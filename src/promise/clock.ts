import type { Clock } from "effect/Clock"
import * as S from "../internal/options/schema.js"

/** The `clock` option. */
export const clockField: S.Field<Clock> = /* @__PURE__ */ S.branded("monotonicTimeNanosUnsafe", "an Effect Clock")
