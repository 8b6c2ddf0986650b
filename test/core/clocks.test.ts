import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Scheduler } from "effect"
import { TestClock } from "effect/testing"
import { Limiter } from "../../src/index.js"
import { fromEffect } from "../../src/promise/index.js"
import { variants } from "../model/arbitraries.js"
import { makeLedger, type RateModel } from "../model/ledgers.js"
import { call, calls, fatesAfter, times } from "../support/probes.js"
import { roughClock } from "../support/roughClock.js"

const HOUR = 3_600_000

const rates = Object.entries(variants).map(([name, kind]) => ({
  name,
  rate: { ...kind, limit: 2, window: 1000 } as RateModel
}))

const onRoughClock = Effect.fnUntraced(function*(options: Limiter.Options) {
  const clock = yield* roughClock
  return { clock, limiter: yield* Effect.provideService(Limiter.make(options), Clock.Clock, clock) }
})

describe.each(rates)("$name", ({ rate }) => {
  it.effect.each([HOUR, -HOUR])(
    "a wall-clock step of %i gives no extra call and no stall",
    (step) =>
      Effect.gen(function*() {
        const { clock, limiter } = yield* onRoughClock({ rate, maxWait: "1 minute" })
        const steady = yield* Limiter.make({ rate })
        const [stepped, expected] = [yield* calls(limiter, 5), yield* calls(steady, 5)]
        yield* TestClock.adjust(300)
        clock.stepWall(step)
        stepped.push(...yield* calls(limiter, 3))
        expected.push(...yield* calls(steady, 3))
        expect(yield* fatesAfter(10_000, stepped)).toEqual(yield* fatesAfter(0, expected))
      })
  )

  const ways = {
    limit: (limiter: Limiter.Limiter, task: () => void) => Limiter.limit(limiter)(Effect.sync(task)),
    acquire: (limiter: Limiter.Limiter, task: () => void) => Effect.scoped(Effect.map(Limiter.acquire(limiter), task)),
    all: (limiter: Limiter.Limiter, task: () => void) => Limiter.limit(Limiter.all([limiter]))(Effect.sync(task)),
    run: (limiter: Limiter.Limiter, task: () => void) => Effect.promise(() => fromEffect(limiter).run(task))
  }

  describe.each(Object.entries(ways))("through %s", (_, submit) => {
    /** Starts twelve tasks, of which some block the thread, and checks the instants at which they really began. */
    const neverOver = Effect.fnUntraced(function*(blocks: ReadonlyArray<number>, stall: number) {
      const { clock, limiter } = yield* onRoughClock({ rate })
      const starts: Array<number> = []
      const task = () => clock.block(blocks[starts.push(clock.now()) - 1] ?? 0)
      for (let i = 0; i < 12; i++) yield* Effect.forkChild(submit(limiter, task))
      yield* TestClock.adjust(100)
      clock.block(stall)
      yield* TestClock.adjust(20_000)
      expect(starts).toHaveLength(12)
      const ledger = makeLedger(rate)
      for (const start of starts) {
        expect(ledger.allows(start + 0.001, 1), `${start} of ${starts}`).toBe(true)
        ledger.charge(start, 1)
        ledger.endAll(start)
      }
    })

    it.effect("a stalled event loop is not followed by a burst", () => neverOver([], 5300))

    it.effect.each(
      [[900], [0, 900], [0, 0, 900], [0, 0, 0, 2500, 0, 990], times(12, 450)].map((blocks) => ({ blocks }))
    )(
      "tasks that run long without yielding push none over the limit: $blocks",
      ({ blocks }) => neverOver(blocks, 0)
    )
  })
})

it.effect("a fiber that is about to yield is counted from when its task starts", () =>
  Effect.gen(function*() {
    const maxOps = 100
    for (let steps = 0; steps < maxOps; steps++) {
      for (const acquiring of [false, true]) {
        const { clock, limiter } = yield* onRoughClock({ rate: "1/s" })
        const starts: Array<number> = []
        const task = Effect.sync(() => starts.push(clock.now()))
        const limited = acquiring
          ? Effect.scoped(Effect.andThen(Limiter.acquire(limiter), task))
          : Limiter.limit(limiter)(task)
        yield* times(steps, Effect.sync(() => {})).reduceRight<typeof limited>(
          (rest, step) => Effect.flatMap(step, () => rest),
          limited
        ).pipe(
          Effect.forkChild({ startImmediately: true }),
          Effect.provideService(Scheduler.MaxOpsBeforeYield, maxOps)
        )
        clock.block(900)
        yield* TestClock.adjust(0)
        yield* Effect.forkChild(limited)
        yield* TestClock.adjust(0)
        yield* TestClock.adjust(3000)
        // A stall just after a task began may count it up to 0.5% of the window late, and never early.
        expect([1000, 1005], `after ${steps} steps`).toContain(starts[1] - starts[0])
      }
    }
  }))

it.effect.each([1, 400, 999, -400, HOUR + 950])(
  "an aligned window gives no extra allowance after a wall-clock step of %i",
  (step) =>
    Effect.gen(function*() {
      const { clock, limiter } = yield* onRoughClock({
        rate: { ...variants["aligned window"], limit: 1, window: 1000 }
      })
      const probes = yield* calls(limiter, 6)
      clock.stepWall(step)
      const starts = (yield* fatesAfter(7000, probes)) as Array<number>
      for (let i = 1; i < starts.length; i++) expect(starts[i] - starts[i - 1]).toBeGreaterThanOrEqual(1000)
      expect(starts[5]).toBeLessThan(6000)
    })
)

it.effect("holds and deadlines ignore the wall clock", () =>
  Effect.gen(function*() {
    const { clock, limiter } = yield* onRoughClock({ concurrency: 1 })
    yield* Limiter.holdFor(limiter, 500)
    const probes = yield* calls(limiter, [{ takes: 5000 }, { maxWait: 800 }])
    clock.stepWall(HOUR)
    expect(yield* fatesAfter(1000, probes)).toEqual([500, "WaitExceeded@800"])
  }))

it.effect("a call whose maxWait passed during a stall is refused, not started late", () =>
  Effect.gen(function*() {
    const { clock, limiter } = yield* onRoughClock({ rate: "1/s" })
    const probes = yield* calls(limiter, [{}, { maxWait: 1500 }, {}])
    clock.block(5000)
    expect(yield* fatesAfter(1000, probes)).toEqual([0, "WaitExceeded@1000", 1000])
  }))

it.effect("starts are exact on a test clock set to a real date", () =>
  Effect.gen(function*() {
    const date = Date.UTC(2030, 0, 1, 12, 0, 0, 7)
    yield* TestClock.setTime(date)
    const limiter = yield* Limiter.make({ rate: "1/250ms" })
    expect(yield* fatesAfter(500, yield* calls(limiter, 3))).toEqual([date, date + 250, date + 500])
  }))

it.effect("a window longer than setTimeout can count is waited out", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ rate: "1/30d" })
    expect(yield* fatesAfter(800 * HOUR, yield* call(limiter), yield* call(limiter))).toEqual([0, 720 * HOUR])
  }))
