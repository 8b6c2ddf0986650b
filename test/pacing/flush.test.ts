/** After `flush`, all that was given before has been done. */
import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Fiber } from "effect"
import { TestClock } from "effect/testing"
import { Batch, Debounce, Throttle } from "../../src/index.js"
import { batch, debounce, throttle } from "../../src/promise/index.js"
import { fate, makeTime, unhandledDuring } from "./time.js"

type Paced = ReturnType<typeof debounce<[number], unknown>>

const kinds: Record<string, (fn: (millis: number) => unknown, options: object) => Paced> = {
  debounce: (fn, options) => debounce(fn, { wait: 10, ...options }),
  throttle: (fn, options) => throttle(fn, { leading: false, wait: 10, ...options }),
  batch: (fn, options) => batch(async ([item]: Array<number>) => [await fn(item)], { wait: 10, ...options }) as never
}

describe.each(Object.entries(kinds))("%s", (kind, make) => {
  const resultOf = (millis: number) => kind === "batch" ? [millis] : millis

  /** A call takes as long as its argument says, and fails if that is odd. The first is under way from 10 on. */
  const underWay = async (first: number) => {
    const time = makeTime()
    const paced = make(async (millis) => {
      await time.sleep(millis)
      return millis % 2 ? Promise.reject(new RangeError()) : millis
    }, { clock: time.clock })
    void fate(paced(first))
    await time.to(10)
    const flushed: Array<unknown> = []
    const flush = () => void fate(paced.flush()).then((result) => flushed.push(result))
    const expectAt = async (instant: number, result: unknown) => {
      await time.to(instant - 1)
      expect(flushed).toEqual([])
      await time.to(instant)
      expect(flushed).toEqual([result])
    }
    return { time, paced, flush, flushed, expectAt }
  }

  it.each([100, 101])(
    "waits for a run of %d ms that is under way, whatever its end, and for no later one",
    async (ms) => {
      const { expectAt, flush, paced } = await underWay(ms)
      flush()
      void paced(500)
      await expectAt(10 + ms, undefined)
    }
  )

  it.each([[20, 110], [200, 210]])("gives the result of its own run of %d ms at %d", async (millis, instant) => {
    const { expectAt, flush, paced } = await underWay(100)
    void paced(millis)
    flush()
    await expectAt(instant, resultOf(millis))
  })

  it("gives the failure of its own run when the earlier one has ended", async () => {
    const { expectAt, flush, paced } = await underWay(100)
    const call = paced(21)
    // Only merged calls leave their failure to whoever flushes.
    if (kind === "batch") void fate(call)
    expect(await unhandledDuring(() => (flush(), expectAt(110, "RangeError")))).toEqual([])
  })

  it("lets no failure vanish when nobody looks at the call or the flush", async () => {
    const { paced, time } = await underWay(100)
    expect(await unhandledDuring(() => (void paced(21), void paced.flush(), time.to(110)))).toHaveLength(1)
  })

  it("does not wait for a run that was aborted", async () => {
    const { flush, flushed, paced, time } = await underWay(100)
    flush()
    paced.abort()
    flush()
    await time.to(10)
    expect(flushed).toEqual([undefined, undefined])
  })

  it("does not wait for the run that asks", async () => {
    const paced: Paced = make(() => paced.flush().then(() => 2), { clock: makeTime().clock })
    void paced(0)
    expect(await paced.flush()).toEqual(resultOf(2))
  })
})

const effectKinds = {
  Debounce: (work: (millis: number) => Effect.Effect<void>) => Debounce.make(work, { wait: 10 }),
  Throttle: (work: (millis: number) => Effect.Effect<void>) => Throttle.make(work, { wait: 10, leading: false }),
  Batch: (work: (millis: number) => Effect.Effect<void>) =>
    Batch.make(([item]: Array<number>) => work(item), { wait: 10 })
}

describe.each(Object.entries(effectKinds))("%s", (_, make) => {
  it.effect("a flush in a finalizer lets every run end", () =>
    Effect.gen(function*() {
      const done: Array<number> = []
      const program = yield* Effect.forkChild(
        Effect.scoped(Effect.gen(function*() {
          const paced = yield* make((millis) => Effect.map(Effect.sleep(millis), () => void done.push(millis)))
          yield* Effect.addFinalizer(() => Effect.ignore(paced.flush))
          yield* Effect.all([paced.offer(100), Effect.sleep(15), paced.offer(20)])
        })).pipe(Effect.andThen(Clock.currentTimeMillis))
      )
      yield* TestClock.adjust(1000)
      expect([yield* Fiber.join(program), done]).toEqual([110, [20, 100]])
    }))

  it.effect("a run may flush", () =>
    Effect.gen(function*() {
      let flush: Effect.Effect<void> = Effect.void
      const paced = yield* make(() => Effect.andThen(Effect.sleep(5), () => flush))
      flush = Effect.ignore(paced.flush)
      yield* paced.offer(0)
      yield* TestClock.adjust(15)
      expect(yield* paced.state).toMatchObject({ running: 0, totals: { started: 1 } })
    }))

  it.effect("a flush that is interrupted keeps no run from being dropped", () =>
    Effect.gen(function*() {
      const paced = yield* make(() => Effect.never)
      const caller = yield* Effect.forkChild(paced(0))
      yield* TestClock.adjust(10)
      const flusher = yield* Effect.forkChild(Effect.ignore(paced.flush), { startImmediately: true })
      yield* Fiber.interrupt(caller)
      expect((yield* paced.state).running).toBe(1)
      yield* Fiber.interrupt(flusher)
      expect((yield* paced.state).running).toBe(0)
    }))
})
