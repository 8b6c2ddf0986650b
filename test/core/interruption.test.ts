import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Scheduler, Scope } from "effect"
import { TestClock } from "effect/testing"
import { Keyed, Limiter } from "../../src/index.js"
import { call, calls, fates, fatesAfter, pendingSleeps, remaining, times } from "../support/probes.js"

/** A scheduler that is turned by hand, and makes its fiber yield after every `ops` operations. */
const crank = (ops: number) => {
  const tasks: Array<() => void> = []
  const scheduler: Scheduler.Scheduler = {
    executionMode: "async",
    shouldYield: (fiber) => fiber.currentOpCount >= ops,
    makeDispatcher: () => ({ scheduleTask: (task) => void tasks.push(task), flush: () => {} })
  }
  const turn = (count: number) => {
    for (let i = 0; i < count && tasks.length > 0; i++) tasks.shift()!()
  }
  return { scheduler, turn }
}

type Use = (limiter: Limiter.Limiter) => Effect.Effect<unknown, unknown>

const uses: Record<string, Use> = {
  "limit": (limiter) => Limiter.limit(limiter)(Effect.yieldNow),
  "limit with settle": (limiter) => Effect.yieldNow.pipe(Limiter.limit(limiter, { settle: () => 2, maxWait: 5000 })),
  "acquire": (limiter) => Effect.scoped(Effect.andThen(Limiter.acquire(limiter), Effect.yieldNow)),
  "acquire and release": (limiter) =>
    Effect.scoped(Effect.flatMap(Limiter.acquire(limiter), (permit) => permit.release))
}

const one = { concurrency: 1 }

const subjects = {
  "a cap": Limiter.make(one),
  "a named cap and rate": Limiter.make({ ...one, name: "named", rate: { limit: 9, window: 10, countFrom: "finish" } }),
  "all": Effect.map(Effect.all([Limiter.make(one), Limiter.make(one)]), Limiter.all),
  "any": Effect.map(Limiter.make(one), (limiter) => Limiter.any([limiter, Limiter.all([limiter])])),
  "a key": Effect.map(Keyed.make(one), (keyed) => Keyed.get(keyed, "key"))
}

describe.each(Object.entries(subjects))("%s", (_, make) => {
  describe.each(Object.entries(uses))("%s", (_, use) => {
    /** Interrupts after `steps` turns. Tells whether the fiber had already run to its end. */
    const interruptAfter = Effect.fnUntraced(function*(steps: number, ops: number, releaseAt: number | undefined) {
      const limiter = yield* make
      const holder = releaseAt === undefined ? undefined : yield* Limiter.acquire(limiter)
      const { scheduler, turn } = crank(ops)
      const fiber = Effect.runForkWith(yield* Effect.context())(use(limiter), { scheduler })
      turn(Math.min(steps, releaseAt ?? steps))
      const behind = yield* call(limiter)
      if (holder && steps >= releaseAt!) {
        yield* holder.release
        turn(steps - releaseAt!)
      }
      const ended = fiber.pollUnsafe() !== undefined
      fiber.interruptUnsafe()
      turn(Infinity)
      if (holder) yield* holder.release
      const where = `interrupted after ${steps} turns of ${ops}`
      expect(yield* fatesAfter(0, behind), where).toEqual([0])
      expect(fiber.pollUnsafe(), where).toBeDefined()
      expect(yield* Limiter.stats(limiter), where).toMatchObject({ running: 0, waiting: 0 })
      expect(fates(yield* calls(limiter, 1, { maxWait: 0 })), where).toEqual([0])
      expect(yield* pendingSleeps, where).toBe(0)
      return ended
    }, Effect.scoped)

    it.effect.each([["free", undefined], ["freed while it arrives", 2], ["freed while it waits", 25]] as const)(
      "interruption at each scheduler step leaves the permit free: %j",
      ([, releaseAt]) =>
        Effect.gen(function*() {
          for (const ops of [3, 4, 5]) {
            let steps = 0
            while (!(yield* interruptAfter(steps, ops, releaseAt))) expect(++steps).toBeLessThan(200)
            expect(steps).toBeGreaterThan(0)
          }
        })
    )
  })
})

it.effect.each([3, 4, 7, 16])(
  "many fibers that yield every %i operations keep the cap",
  (maxOps) =>
    Effect.gen(function*() {
      const limiter = yield* Limiter.make({ concurrency: 2 })
      let [running, peak] = [0, 0]
      const task = Effect.acquireUseRelease(
        Effect.sync(() => peak = Math.max(peak, ++running)),
        () => Effect.yieldNow,
        () => Effect.sync(() => running--)
      )
      yield* Effect.forEach(
        times(60, task),
        (task, i) => Effect.race(Limiter.limit(limiter)(task), Effect.replicateEffect(Effect.yieldNow, i)),
        { concurrency: "unbounded" }
      ).pipe(Effect.provideService(Scheduler.MaxOpsBeforeYield, maxOps))
      expect(peak).toBe(2)
      expect(yield* Limiter.stats(limiter)).toMatchObject({ running: 0, waiting: 0, available: 2 })
    })
)

it.effect("those behind an interrupted call move up at once, and it has spent nothing", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ rate: "10/s" })
    const [, heavy, light] = yield* calls(limiter, [{ cost: 5 }, { cost: 10 }, { cost: 2 }])
    yield* TestClock.adjust(100)
    yield* heavy.interrupt
    expect(light.fate).toBe(100)
    expect(yield* remaining(limiter)).toEqual([3])
    expect(yield* pendingSleeps).toBe(0)
  }))

it.effect("interrupting a whole batch starts none of its waiters", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ concurrency: 1, rate: "100/s" })
    const batch = yield* Effect.forkChild(
      Effect.all(times(20, Limiter.limit(limiter)(Effect.never)), { concurrency: "unbounded" })
    )
    yield* TestClock.adjust(0)
    yield* Fiber.interrupt(batch)
    yield* TestClock.adjust(0)
    expect((yield* Limiter.stats(limiter)).totals).toMatchObject({ started: 1, finished: 1, cancelled: 19 })
  }))

it.effect("a permit is held until an interrupted task's finalizers have run", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make(one)
    const task = Effect.onInterrupt(Effect.never, () => Effect.sleep(300))
    yield* Effect.forkChild(task.pipe(Limiter.limit(limiter), Effect.timeout(100)))
    yield* TestClock.adjust(0)
    expect(yield* fatesAfter(1000, yield* call(limiter))).toEqual([400])
  }))

it.effect("closing a scope ends a wait that another fiber began in it", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ ...one, paused: true })
    const scope = yield* Scope.make()
    const fiber = yield* Effect.forkChild(Scope.provide(Limiter.acquire(limiter), scope), { startImmediately: true })
    yield* Scope.close(scope, Exit.void)
    expect(Exit.hasInterrupts(yield* Fiber.await(fiber))).toBe(true)
    yield* Limiter.resume(limiter)
    expect(Exit.hasInterrupts(yield* Effect.exit(Scope.provide(Limiter.acquire(limiter), scope)))).toBe(true)
    expect(yield* Limiter.stats(limiter)).toMatchObject({ running: 0, waiting: 0, available: 1 })
  }))

it.effect("releasing twice frees one permit", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ concurrency: 2 })
    yield* Limiter.acquire(limiter)
    yield* Effect.scoped(Effect.flatMap(Limiter.acquire(limiter), ({ release }) => Effect.andThen(release, release)))
    expect(yield* Limiter.stats(limiter)).toMatchObject({ running: 1, available: 1 })
  }))
