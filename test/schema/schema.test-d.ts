import { expectTypeOf } from "vitest"
import type { Limiter, Reason } from "../../src/index.js"
import type { errorShape } from "../../src/internal/schema/error.js"
import type { statsShape } from "../../src/internal/schema/stats.js"
import type * as LimiterSchema from "../../src/LimiterSchema.js"
import type { LimiterOptions } from "../../src/promise/index.js"

/** Every key at every depth, also the optional ones, which assignment alone would let a Schema forget. */
type Paths<T> = T extends ReadonlyArray<infer Item> ? Paths<Item>
  : T extends object ? { [K in keyof T & string]-?: K | `${K}.${Paths<T[K]>}` }[keyof T & string]
  : never

expectTypeOf<Paths<typeof statsShape.Type>>().toEqualTypeOf<Paths<Limiter.Stats>>()
expectTypeOf<Paths<typeof errorShape.Type.reason>>().toEqualTypeOf<Paths<Reason>>()
expectTypeOf<typeof LimiterSchema.Options.Type>().toExtend<Limiter.Options & LimiterOptions>()
