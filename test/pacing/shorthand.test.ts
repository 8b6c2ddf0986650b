import { expect, it } from "@effect/vitest"
import { Clock, Duration, Effect } from "effect"
import { TestClock } from "effect/testing"
import { onTestFinished, vi } from "vitest"
import { Batch, Debounce, Throttle } from "../../src/index.js"
import { batch, debounce, throttle } from "../../src/promise/index.js"

const waits = [300, "0.3s", Duration.millis(300)]

it.each(waits)("%s stands for { wait } in the Promise API", (wait) => {
  vi.useFakeTimers({ now: 0 })
  onTestFinished(() => void vi.useRealTimers())
  const runs: Array<string> = []
  const log = (name: unknown): void => void runs.push(`${name}@${Date.now()}`)
  const paced = { d: debounce(log, wait), t: throttle(log, wait), b: batch(log, wait) }
  for (const [name, call] of Object.entries(paced)) void [call(`${name}1`), call(`${name}2`)]
  vi.advanceTimersByTime(1000)
  expect(runs.sort()).toEqual(["b1,b2@300", "d2@300", "t1@0", "t2@300"])
})

it.effect.each(waits)("%s stands for { wait } in the Effect API", (wait) =>
  Effect.gen(function*() {
    const runs: Array<string> = []
    const log = (name: unknown) => Effect.map(Clock.currentTimeMillis, (now): void => void runs.push(`${name}@${now}`))
    const paced = {
      d: yield* Debounce.make(log, wait),
      t: yield* Throttle.make(log, wait),
      b: yield* Batch.make(log, wait)
    }
    for (const [name, { offer }] of Object.entries(paced)) yield* Effect.all([offer(`${name}1`), offer(`${name}2`)])
    yield* TestClock.adjust(1000)
    expect(runs.sort()).toEqual(["b1,b2@300", "d2@300", "t1@0", "t2@300"])
  }))
