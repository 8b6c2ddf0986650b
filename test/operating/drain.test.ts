import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Exit, Fiber, Scope } from "effect"
import { TestClock } from "effect/testing"
import { createFetch } from "../../src/http/index.js"
import { Keyed, Limiter, Semaphore } from "../../src/index.js"
import { all, any, createKeyed, createLimiter, type LimiterOptions } from "../../src/promise/index.js"
import { warnings } from "../redis/support/real.js"
import { failed, gave, later, onBench } from "../support/promises.js"

/** Each gives what to call, and what to close. */
const kinds = {
  "a limiter": (options: LimiterOptions) => Array(2).fill(createLimiter(options)),
  "a Keyed": (options: LimiterOptions, keyed = createKeyed(options)) => [keyed.get("a"), keyed],
  "one key": (options: LimiterOptions) => Array(2).fill(createKeyed(options).get("a")),
  "all": (options: LimiterOptions) =>
    Array(2).fill(all([createLimiter(options), createLimiter({ clock: options.clock })])),
  "a member of all": (options: LimiterOptions, member = createLimiter(options)) => [all([member]), member]
}

describe.each(Object.entries(kinds))("%s that drains", (_, make) => {
  it(
    "refuses new calls, works off its queue, and keeps no timer",
    onBench(async ({ advance, clock, now, outcomes, sleeps }) => {
      const [limiter, owner] = make({ clock, rate: "1/s" })
      const calls = [1, 2, 3].map(() => limiter.run(now))
      const closed = owner.close({ drain: "1h" }).then(now)
      const late = later(limiter.run(now))
      await advance(2000)
      expect([await closed, await sleeps()]).toEqual([2000, 0])
      expect((await outcomes(...calls, late)).map((each) => each.value ?? each.error)).toEqual([
        0,
        1000,
        2000,
        "Closed"
      ])
    })
  )

  it(
    "refuses the rest when the time is over, and waits for those that run",
    onBench(async ({ clock, now, outcomes, sleep }) => {
      const [limiter, owner] = make({ clock, concurrency: 1 })
      const calls = [1, 2, 3].map(() => limiter.run(() => sleep(100).then(now)))
      expect(await outcomes(...calls, owner.close({ drain: 150 }).then(now)))
        .toEqual([gave(100), gave(200), failed(150, "Closed"), gave(200)])
    })
  )

  it(
    "takes the retries of its calls until then",
    onBench(async ({ clock, now, outcomes, sleep }) => {
      const [limiter, owner] = make({ clock })
      const retry = { delay: 100, factor: 1, jitter: false, times: 9 }
      const calls = [250, 900].map((until) =>
        limiter.run(() => sleep(10).then(() => now() < until ? Promise.reject("down") : now()), { retry })
      )
      expect(await outcomes(...calls, owner.close({ drain: 500 }).then(now))).toEqual([
        gave(340),
        failed(500, "Closed"),
        gave(500)
      ])
    })
  )

  it(
    "is ended by a second close",
    onBench(async ({ clock, now, outcomes, sleep }) => {
      const [limiter, owner] = make({ clock, paused: true })
      const call = limiter.run(now)
      void sleep(50).then(() => owner.close())
      expect(await outcomes(call, owner.close({ drain: Infinity }).then(now))).toEqual([failed(50, "Closed"), gave(50)])
    })
  )

  it(
    "keeps no timer once it is closed, and does not drain again",
    onBench(async ({ clock, sleeps }) => {
      const [limiter, owner] = make({ clock })
      void limiter.run(() => new Promise(() => {}))
      for (const drain of ["1h", 0, "1h"]) void owner.close({ drain })
      expect(await sleeps()).toBe(0)
    })
  )

  it(
    "names a bad duration, stays open, and may be a listener",
    onBench(async ({ clock }) => {
      const [limiter, owner] = make({ clock })
      await expect(owner.close({ drain: "soon" })).rejects.toThrow("Invalid drain: got \"soon\"")
      expect(await limiter.run(() => "ran")).toBe("ran")
      await owner.close("SIGTERM")
      await expect(limiter.run(() => {})).rejects.toThrow("closed")
    })
  )
})

it(
  "a pool passes new calls to another member, and stats say closed from the start",
  onBench(async ({ limiter, sleep }) => {
    const [leaving, staying] = [limiter({ concurrency: 5 }), limiter()]
    void leaving.run(() => sleep(100))
    void leaving.close({ drain: "1s" })
    expect([await any([leaving, staying]).run((context) => context.limiter === staying), leaving.stats().closed])
      .toEqual([true, true])
  })
)

it(
  "a Keyed that drains takes no new key",
  onBench(async ({ clock, now, outcomes, sleep }) => {
    const keyed = createKeyed({ clock, drain: "1s", concurrency: 1 })
    const calls = [1, 2].map(() => keyed.get("a").run(() => sleep(100).then(now)))
    const closed = keyed[Symbol.asyncDispose]().then(now)
    expect(await outcomes(...calls, keyed.get("b").run(now), closed)).toEqual([
      gave(100),
      gave(200),
      failed(0, "Closed"),
      gave(200)
    ])
  })
)

it(
  "createFetch retries a refused request while its limiter drains",
  onBench(async ({ limiter, now, outcomes }) => {
    const api = limiter()
    const fetch = async () =>
      now() < 2000 ? new Response(null, { status: 429, headers: { "Retry-After": "2" } }) : new Response()
    const request = createFetch(api, { fetch })("https://a.test/").then(({ status }) => status)
    await new Promise((resolve) => setImmediate(resolve))
    const [answer] = await outcomes(request, api.close({ drain: "1m" }))
    expect(answer).toMatchObject({ value: 200 })
  })
)

describe.each(Object.entries({
  Semaphore: (drain?: number) => Semaphore.make({ permits: 1, drain }),
  Keyed: (drain?: number) => Effect.map(Keyed.make({ concurrency: 1, drain }), (keyed) => Keyed.get(keyed, "a"))
}))("the scope of a %s", (_, make) => {
  it.effect.each([[undefined, 0, 1], [150, 150, 2], [1000, 300, 3]] as const)(
    "with drain %j ends at %i",
    ([drain, end, served]) =>
      Effect.gen(function*() {
        const scope = yield* Scope.make()
        const limiter = yield* Scope.provide(make(drain), scope)
        const call = Effect.isSuccess(Limiter.limit(Effect.sleep(100), limiter))
        const calls = yield* Effect.forkChild(Effect.all([call, call, call], { concurrency: 3 }))
        yield* TestClock.adjust(0)
        const ended = yield* Effect.forkChild(Effect.andThen(Scope.close(scope, Exit.void), Clock.currentTimeMillis))
        yield* TestClock.adjust(2000)
        expect([yield* Fiber.join(ended), (yield* Fiber.join(calls)).filter(Boolean).length]).toEqual([end, served])
      })
  )
})

it.effect("Limiter.close and Keyed.close drain, and wait for those that run", () =>
  Effect.gen(function*() {
    const [plain, keyed] = [yield* Limiter.make({ concurrency: 1 }), yield* Keyed.make({ concurrency: 1 })]
    for (const limiter of [plain, Keyed.get(keyed, "a")].flatMap((each) => [each, each, each])) {
      yield* Effect.forkChild(Effect.ignore(Limiter.limit(Effect.sleep(100), limiter)), { startImmediately: true })
    }
    expect((yield* Effect.flip(Limiter.close(plain, { drain: -1 })))._tag).toBe("InvalidOptions")
    const closes = [Limiter.close(plain, { drain: 150 }), Keyed.close(keyed, { drain: 150 })]
    const ends = yield* Effect.forkChild(
      Effect.forEach(closes, (close) => Effect.andThen(close, Clock.currentTimeMillis), { concurrency: 2 })
    )
    yield* TestClock.adjust(1000)
    expect(yield* Fiber.join(ends)).toEqual([200, 200])
  }))

it(
  "a member that drains takes no retry of a later call",
  onBench(async ({ limiter, now, outcomes, sleep }) => {
    const [leaving, staying] = [limiter(), limiter()]
    void leaving.run(() => sleep(1000))
    const closed = leaving.close({ drain: "1m" }).then(now)
    const members: Array<boolean> = []
    const call = any([leaving, staying]).run(
      ({ limiter }) => (members.push(limiter === staying), Promise.reject("down")),
      {
        retry: { times: 3, delay: 600, factor: 1, jitter: false }
      }
    )
    expect([await outcomes(closed, call), members]).toEqual([
      [gave(1000), failed(1800, "down")],
      [true, true, true, true]
    ])
  })
)

it.each([["20s", 1], [20_000, 1], [{ drian: "20s" }, 1], ["SIGTERM", 0], [130, 0], [{}, 0], [new Event("unload"), 0]])(
  "close(%j) warns %i times",
  async (argument, times) => {
    const warn = warnings()
    await createLimiter().close(argument as never)
    expect(warn).toHaveBeenCalledTimes(times)
  }
)
