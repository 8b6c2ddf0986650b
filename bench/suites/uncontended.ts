import assert from "node:assert/strict"
import { mapValues } from "../harness/caps.ts"
import { microsPerCall } from "../harness/measure.ts"
import { type Permits, permits, SEMAPHORES } from "../harness/permits.ts"
import { comparer, MICROS } from "../harness/report.ts"
import type { Subject, Suite } from "../harness/suite.ts"

const subject = (load: Permits): Subject => async ({ quick }) => {
  const Effect = await import("effect/Effect")
  const { builtOnce, repeat } = await import("../harness/repeat.ts")
  const make = await load()
  const micros = await microsPerCall({ calls: quick ? 5000 : 200_000, samples: 5 }, async (calls) => {
    let ran = 0
    await repeat(builtOnce(Effect.map(make(10), (guard) => () => guard(Effect.sync(() => void ran++)))), calls)
    assert.equal(ran, calls)
  })
  return { micros }
}

export const suite: Suite = {
  title: "Effect API: uncontended",
  method: "Time per call, for one fiber that runs the same guarded effect 200,000 times.",
  // The subjects are close, and a shared machine changes speed between rounds by more than they differ.
  rounds: 25,
  subjects: mapValues(permits, subject),
  rows: (results) =>
    Object.keys(permits).map((name) =>
      comparer(results, MICROS)(name, name === "effect-limits" ? { against: SEMAPHORES, target: 1.5 } : {})
    )
}
