import assert from "node:assert/strict"
import { mapValues } from "../harness/caps.ts"
import { microsPerCall, Occupancy } from "../harness/measure.ts"
import { NO_LIMITER, type Permits, permits, SEMAPHORES } from "../harness/permits.ts"
import { comparer, MICROS } from "../harness/report.ts"
import type { Subject, Suite } from "../harness/suite.ts"

const PERMITS = 10

const subject = (load: Permits, name: string): Subject => async ({ quick }) => {
  const Effect = await import("effect/Effect")
  const make = await load()
  const calls = quick ? 5000 : 100_000
  const micros = await microsPerCall({ calls, samples: 1, warmUp: calls / 10 }, async (fibers) => {
    const occupancy = new Occupancy()
    const task = Effect.sync(occupancy.enter).pipe(
      Effect.andThen(Effect.yieldNow),
      Effect.andThen(Effect.sync(occupancy.leave))
    )
    await make(PERMITS).pipe(
      Effect.flatMap((guard) =>
        Effect.replicateEffect(guard(task), fibers, { concurrency: "unbounded", discard: true })
      ),
      Effect.scoped,
      Effect.runPromise
    )
    assert.equal(occupancy.finished, fibers)
    assert.ok(name === NO_LIMITER ? occupancy.peak > PERMITS : occupancy.peak === PERMITS, `peak ${occupancy.peak}`)
  })
  return { micros }
}

export const suite: Suite = {
  title: "Effect API: 100,000 fibers contending for 10 permits",
  method:
    "Time per fiber. Each yields once while it holds its permit. The ratio is to the faster form of Effect's Semaphore.",
  rounds: 5,
  subjects: mapValues(permits, subject),
  rows: (results) =>
    Object.keys(permits).map((name) =>
      comparer(results, MICROS)(name, name === "effect-limits" ? { against: SEMAPHORES, target: 0.25 } : {})
    )
}
