import assert from "node:assert/strict"
import { setTimeout } from "node:timers/promises"
import { type Cap, caps, mapValues } from "../harness/caps.ts"
import { loadFacade } from "../harness/library.ts"
import { liveBytes } from "../harness/measure.ts"
import { comparer, show } from "../harness/report.ts"
import type { Subject, Suite } from "../harness/suite.ts"

const KEYS = "effect-limits, a million one-off keys"

// Bottleneck takes calls in one at a time, on timers, and would need minutes to queue this many.
const { Bottleneck: _, ...queues } = caps

const waiting = (load: Cap): Subject => async ({ quick }) => {
  const make = await load()
  const bytesEach = async (calls: number) => {
    const run = make(1)
    const { promise: blocked, resolve: unblock } = Promise.withResolvers<void>()
    let ran = 0
    const task = async () => void ran++
    const promises = new Array<Promise<void>>(calls).fill(run(() => blocked))
    const before = await liveBytes()
    for (let i = 0; i < calls; i++) promises[i] = run(task)
    const after = await liveBytes()
    assert.equal(ran, 0)
    unblock()
    await Promise.all(promises)
    assert.equal(ran, calls)
    return (after - before) / calls
  }
  await bytesEach(1000)
  return { bytes: await bytesEach(quick ? 10_000 : 100_000) }
}

const oneOffKeys: Subject = async ({ quick }) => {
  const WINDOW = 50
  const { createKeyed } = await loadFacade()
  const keyed = createKeyed({ rate: { limit: 1, window: WINDOW } })
  let keys = 0
  let ran = 0
  const call = () => keyed.get(`key ${keys++}`).run(() => ran++)
  const bytesAfter = async (total: number) => {
    while (keys < total) await Promise.all(Array.from({ length: 1000 }, call))
    // Keys are evicted by later use, not by a timer.
    await setTimeout(2 * WINDOW)
    await call()
    return liveBytes()
  }
  const total = quick ? 50_000 : 1_000_000
  const early = await bytesAfter(total / 10)
  const late = await bytesAfter(total)
  assert.equal(ran, keys)
  assert.ok(keyed.size <= 1, `${keyed.size} keys are left`)
  return { growth: late - early }
}

export const suite: Suite = {
  title: "Memory",
  method: "Reachable heap per call, its promise included, while 100,000 calls of one function wait. For keys: the "
    + "growth from 100,000 keys to a million, each used once, read after their windows have passed and one more call.",
  rounds: 1,
  subjects: { ...mapValues(queues, waiting), [KEYS]: oneOffKeys },
  rows: (results) => {
    const row = comparer(results, { figure: "bytes", unit: "bytes", better: "lower" })
    const growth = results.median(KEYS, "growth")
    return [
      ...Object.keys(queues).map((name) =>
        name === "p-limit"
          ? row(name)
          : row(name, { against: ["p-limit"], target: name === "effect-limits" ? 0.6 : undefined })
      ),
      {
        subject: KEYS,
        result: show(growth / 1000, "kB"),
        target: { text: "flat: under 500 kB", met: growth < 500_000 }
      }
    ]
  }
}
