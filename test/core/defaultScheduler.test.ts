/** On the default scheduler, `limit` takes its permit before it installs the finalizer, unless a yield could come between. */
import { expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber, Scheduler, Stream } from "effect"
import { Limiter } from "../../src/index.js"

const MAX_OPS = 64

const cases = [false, true].flatMap((contended) => [undefined, "100/s"].map((rate) => ({ contended, rate })))

it.live.each(cases)(
  "an interruption at any yield leaks nothing: %j",
  ({ contended, rate }) =>
    Effect.gen(function*() {
      const stages = new Set<string>()
      for (let steps = 0; steps < 2 * MAX_OPS; steps++) {
        for (let turns = 0; turns < 3; turns++) {
          const limiter = yield* Limiter.make({ concurrency: 1, rate })
          const holder = contended ? yield* Limiter.acquire(limiter) : undefined
          let program = Limiter.limit(limiter)(Effect.never)
          for (let i = 0; i < steps; i++) program = Effect.andThen(Effect.sync(() => {}), program)
          const fiber = yield* Effect.forkChild(program, { startImmediately: true }).pipe(
            Effect.provideService(Scheduler.MaxOpsBeforeYield, MAX_OPS)
          )
          if (turns === 2) yield* holder?.release ?? Effect.void
          for (let i = 0; i < turns; i++) yield* Effect.yieldNow
          yield* Fiber.interrupt(fiber)
          yield* holder?.release ?? Effect.void
          const { totals, ...stats } = yield* Limiter.stats(limiter)
          expect(stats, `${steps} steps, ${turns} turns`).toMatchObject({ running: 0, waiting: 0, available: 1 })
          stages.add(totals.cancelled > 0 ? "waiting" : totals.started > Number(contended) ? "running" : "before")
        }
      }
      expect([...stages].sort()).toEqual(contended ? ["before", "running", "waiting"] : ["before", "running"])
    })
)

it.live("tasks that queue again at once do not keep timers from running", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ concurrency: 1, paused: true })
    let calls = 0
    const busy = Effect.forever(Limiter.limit(limiter)(Effect.sync(() => calls++)))
    const fibers = yield* Effect.forEach([1, 2, 3], () => Effect.forkChild(busy, { startImmediately: true }))
    yield* Limiter.resume(limiter)
    yield* Effect.sleep(5)
    yield* Fiber.interruptAll(fibers)
    expect(calls).toBeGreaterThan(100)
    expect(yield* Limiter.stats(limiter)).toMatchObject({ running: 0, waiting: 0 })
  }))

it.live("an observer that comes while an unobserved call runs hears it finish", () =>
  Effect.gen(function*() {
    const limiter = yield* Limiter.make({ concurrency: 1 })
    const done = yield* Deferred.make<string>()
    yield* Effect.forkChild(Limiter.limit(limiter, { meta: "first" })(Deferred.await(done)), { startImmediately: true })
    const events = yield* Effect.forkChild(Stream.runCollect(Stream.take(Limiter.events(limiter), 2)), {
      startImmediately: true
    })
    yield* Deferred.succeed(done, "value")
    expect(yield* Fiber.join(events)).toMatchObject([
      { _tag: "Finished", call: { meta: "first" }, outcome: { ok: true, value: "value" } },
      { _tag: "Idle" }
    ])
  }))
