/** The times and shares here are the ones that docs/adaptive.md states. */
import { describe, expect, it } from "vitest"
import * as Adaptive from "../../src/Adaptive.js"
import { type Noise, type Phase, type PhaseResult, simulate, STEP } from "./simulation.js"

const minute = (capacity: number, latency = 100): Phase => ({ capacity, latency, duration: 60_000 })
const fallAndReturn = [minute(50), minute(10), minute(50)]

const halfEitherWay: Noise = (uniform) => 0.5 + uniform
const exponential: Noise = (uniform) => -Math.log(uniform)

const noises = [
  { name: "steady latency", noise: undefined, seed: 1 },
  { name: "latency ±50%", noise: halfEitherWay, seed: 1 },
  { name: "latency ±50%, another seed", noise: halfEitherWay, seed: 2 }
]

/**
 * From `within` on, the cap is never over twice the capacity. Probes take it under 80% of the capacity now and then,
 * which goodput puts a bound on.
 */
const expectFollows = ({ caps, goodput }: PhaseResult, { capacity }: Phase, within: number) => {
  const reached = caps.findIndex((cap) => cap >= 0.8 * capacity && cap <= 2 * capacity)
  expect(reached).toBeGreaterThanOrEqual(0)
  expect((reached + 1) * STEP).toBeLessThanOrEqual(within)
  expect(Math.max(...caps.slice(within / STEP - 1))).toBeLessThanOrEqual(2 * capacity)
  expect(goodput).toBeGreaterThanOrEqual(0.9)
}

const expectAll = (results: ReadonlyArray<PhaseResult>, phases: ReadonlyArray<Phase>, times: ReadonlyArray<number>) =>
  phases.forEach((phase, i) => expectFollows(results[i], phase, times[i]))

describe.each(noises)("capacity falls from 50 to 10 and returns, $name", ({ noise, seed }) => {
  const scenario = { phases: fallAndReturn, noise, seed }

  it.each(["aimd", "gradient"] as const)("%s follows a backend that refuses", async (kind) => {
    const results = await simulate({ ...scenario, concurrency: Adaptive[kind](), overCapacity: "refuses" })
    expectAll(results, fallAndReturn, [5000, 500, 4000])
    for (const { refused } of results) expect(refused).toBeLessThan(0.1)
  })

  it("gradient follows a backend that queues", async () => {
    const results = await simulate({ ...scenario, concurrency: Adaptive.gradient(), overCapacity: "queues" })
    expectAll(results, fallAndReturn, [5000, 5000, 4000])
  })

  it("aimd follows a backend that queues, once slow calls count as overload", async () => {
    const concurrency = Adaptive.aimd({ classify: (_, latency) => latency > 150 ? "overload" : undefined })
    expectAll(await simulate({ ...scenario, concurrency, overCapacity: "queues" }), fallAndReturn, [5000, 5000, 4000])
  })
})

describe.each(noises)("gradient, $name", ({ noise, seed }) => {
  const scenario = { overCapacity: "queues", noise, seed } as const

  it("keeps its cap when the backend becomes three times slower, and then fast again", async () => {
    const phases = [minute(50), minute(50, 300), minute(50)]
    expectAll(await simulate({ ...scenario, concurrency: Adaptive.gradient(), phases }), phases, [5000, 5000, 5000])
  })

  it("finds the capacity from a start far above it, where every call has queued", async () => {
    const [result] = await simulate({
      ...scenario,
      concurrency: Adaptive.gradient({ initial: 200 }),
      phases: [minute(10)]
    })
    expectFollows(result, minute(10), 15_000)
  })
})

it("gradient does not creep up under ten minutes of standing queue", async () => {
  const phase = { capacity: 10, latency: 100, duration: 600_000 }
  const [result] = await simulate({
    concurrency: Adaptive.gradient(),
    overCapacity: "queues",
    phases: [phase],
    noise: halfEitherWay
  })
  expectFollows(result, phase, 5000)
})

it("gradient keeps its goodput when latency rises too slowly to notice", async () => {
  const phases = Array.from({ length: 21 }, (_, i) => ({ capacity: 20, latency: 100 + 10 * i, duration: 6000 }))
  const results = await simulate({ concurrency: Adaptive.gradient({ initial: 20 }), overCapacity: "queues", phases })
  expect(results.reduce((sum, { goodput }) => sum + goodput, 0) / results.length).toBeGreaterThanOrEqual(0.9)
  expect(results.at(-1)!.goodput).toBeGreaterThanOrEqual(0.9)
})

it("gradient comes back from a capacity of 1", async () => {
  const phases = [minute(1), minute(10)]
  const results = await simulate({ concurrency: Adaptive.gradient({ initial: 1 }), overCapacity: "queues", phases })
  expectFollows(results[1], phases[1], 10_000)
})

describe("exponential latency", () => {
  const scenario = { phases: fallAndReturn, noise: exponential }

  it("aimd follows as fast", async () => {
    const results = await simulate({ ...scenario, concurrency: Adaptive.aimd(), overCapacity: "refuses" })
    expectAll(results, fallAndReturn, [5000, 500, 4000])
  })

  it("gradient follows, more slowly", async () => {
    const results = await simulate({ ...scenario, concurrency: Adaptive.gradient(), overCapacity: "queues" })
    expectAll(results, fallAndReturn, [10_000, 30_000, 10_000])
  })
})

describe("the simulation tells a cap that does not follow", () => {
  const fixedAt = (cap: number) => Adaptive.aimd({ min: cap, max: cap })

  it("by goodput when it is too low", async () => {
    const [{ goodput }] = await simulate({ concurrency: fixedAt(10), overCapacity: "queues", phases: [minute(50)] })
    expect(goodput).toBe(0.2)
  })

  it("by refusals when it is too high", async () => {
    const phases = [{ ...minute(10), duration: 2000 }]
    const [{ refused }] = await simulate({ concurrency: fixedAt(50), overCapacity: "refuses", phases })
    expect(refused).toBeGreaterThan(0.9)
  })
})
