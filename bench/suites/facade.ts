import assert from "node:assert/strict"
import { AsyncLocalStorage } from "node:async_hooks"
import { setTimeout } from "node:timers/promises"
import { type Cap, caps, mapValues, type Run } from "../harness/caps.ts"
import { microsPerCall, Occupancy } from "../harness/measure.ts"
import { comparer, MICROS } from "../harness/report.ts"
import type { Subject, Suite } from "../harness/suite.ts"

const CAP = 10

/** Trivial tasks never overlap, so the cap is checked with slower ones. Gives whether each saw its caller's context. */
const keepsContext = async (run: Run): Promise<boolean> => {
  const storage = new AsyncLocalStorage<number>()
  const occupancy = new Occupancy()
  const hold = occupancy.around(() => setTimeout(100))
  const task = async () => {
    const caller = storage.getStore()
    await hold()
    return caller
  }
  const callers = await Promise.all(Array.from({ length: 2 * CAP }, (_, i) => storage.run(i, () => run(task))))
  assert.ok(occupancy.peak > 1 && occupancy.peak <= CAP, `${occupancy.peak} tasks ran at once`)
  return callers.every((caller, i) => caller === i)
}

const subject = (load: Cap, name: string): Subject => async ({ quick }) => {
  const make = await load()
  const calls = (name === "Bottleneck" ? 1000 : 100_000) / (quick ? 20 : 1)
  const timing = name === "Bottleneck"
    ? { calls, samples: 1, warmUp: calls / 10 }
    : { calls, samples: 3, warmUp: calls / 4 }
  const micros = await microsPerCall(timing, async (calls) => {
    const run = make(CAP)
    let ran = 0
    const task = async () => ++ran
    const promises = new Array<Promise<number>>(calls)
    for (let i = 0; i < calls; i++) promises[i] = run(task)
    const results = await Promise.all(promises)
    assert.deepEqual([ran, results[0], results[calls - 1]], [calls, 1, calls])
  })
  const kept = await keepsContext(make(CAP))
  assert.ok(kept || name !== "effect-limits", "a task ran outside its caller's async context")
  return { micros, keepsContext: Number(kept) }
}

export const suite: Suite = {
  title: "Promise API: 100,000 trivial async tasks, cap 10",
  method: "Time per task, from the first call until all have resolved. Bottleneck, which sets timers for each task, "
    + "gets 1,000. The cap and `AsyncLocalStorage` are checked in the same process, after the timing.",
  rounds: 7,
  subjects: mapValues(caps, subject),
  rows: (results) =>
    Object.keys(caps).map((name) =>
      comparer(results, MICROS)(name, {
        against: name === "p-limit" ? [] : ["p-limit"],
        target: name === "effect-limits" ? 0.9 : undefined,
        note: ["loses context", "keeps context"][results.median(name, "keepsContext")]
      })
    )
}
