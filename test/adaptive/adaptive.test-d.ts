import { expectTypeOf } from "vitest"
import { Limiter } from "../../src/index.js"
import { Adaptive, createLimiter, type Outcome } from "../../src/promise/index.js"

const concurrency = Adaptive.gradient({
  classify: (outcome, latency) => {
    expectTypeOf(outcome).toEqualTypeOf<Outcome>()
    expectTypeOf(latency).toEqualTypeOf<number>()
    return outcome.ok ? undefined : "ignore"
  }
})
createLimiter({ concurrency })
Limiter.make({ concurrency })

// @ts-expect-error not a verdict
Adaptive.aimd({ classify: () => "drop" })
// @ts-expect-error an option of gradient only
Adaptive.aimd({ tolerance: 2 })
