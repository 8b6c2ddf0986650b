import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Exit, Scope } from "effect"
import { TestClock } from "effect/testing"
import { InvalidOptions, Limiter } from "../../src/index.js"
import { call, calls, fates, fatesAfter, keepBusy, pendingSleeps, remaining, times } from "../support/probes.js"
import { roughClock } from "../support/roughClock.js"

const { all, any } = Limiter
const one = { concurrency: 1 }
const make = (...options: Array<Limiter.Options>) => Effect.forEach(options, (each) => Limiter.make(each))

const closable = Effect.fnUntraced(function*(options: Limiter.Options) {
  const scope = yield* Scope.make()
  return [yield* Scope.provide(Limiter.make(options), scope), Scope.close(scope, Exit.void)] as const
})

describe("all", () => {
  it.effect("holds and spends nothing while it waits, then takes from every member at one instant", () =>
    Effect.gen(function*() {
      const [a, b] = yield* make(one, { ...one, rate: "5/min" })
      yield* call(a, { takes: 1000 })
      const both = yield* call(all([b, a]), { takes: 100 })
      expect(yield* Limiter.stats(b)).toMatchObject({ running: 0, waiting: 1, available: 1, rates: [{ remaining: 5 }] })
      expect(yield* fatesAfter(1000, both)).toEqual([1000])
      expect(yield* Limiter.stats(b)).toMatchObject({ running: 1, waiting: 0, rates: [{ remaining: 4 }] })
      expect(yield* Limiter.stats(a)).toMatchObject({ running: 1, waiting: 0 })
    }))

  it.effect.each(
    [
      [{ rate: "1/s", maxWait: 0 }, "WaitExceeded@0"],
      [{ rate: "1/s", queue: { capacity: 0 } }, "QueueFull@0"],
      [{ rate: { limit: 1, window: 1000, unit: "tokens" } }, "CostTooLarge@0"]
    ] as const
  )("a refusal by one member spends nothing of another: %j", ([options, refusal]) =>
    Effect.gen(function*() {
      const [roomy, strict] = yield* make({ rate: "5/s" }, options)
      yield* call(strict)
      expect((yield* call(all([roomy, strict]), { cost: { tokens: 2 } })).fate).toBe(refusal)
      expect(yield* remaining(roomy)).toEqual([5])
    }))

  it.effect("does not deadlock in any member order", () =>
    Effect.gen(function*() {
      const forks = yield* make(...times(5, one))
      const pairs = forks.map((fork, i) => [fork, forks[(i + 1) % 5]])
      const probes = yield* Effect.forEach(
        [...pairs, ...pairs.map((pair) => pair.toReversed())],
        (pair) => calls(all(pair), 10, { takes: 10 })
      )
      yield* TestClock.adjust(1000)
      expect(probes.flat().every(({ finished }) => finished)).toBe(true)
    }))

  it.effect.each([one, { rate: "1/min" }, { paused: true }])(
    "waiting for a (%j) holds up no caller that needs only b",
    (options) =>
      Effect.gen(function*() {
        const [a, b, c] = yield* make(options, one, one)
        yield* call(a, { takes: 60_000 })
        yield* calls(all([b, a]), 3, { priority: 9 })
        const others = [yield* calls(b, 2, { takes: 100 }), yield* calls(all([b, c]), 2, { takes: 100 })]
        expect(yield* fatesAfter(1000, ...others)).toEqual([0, 100, 200, 300])
      })
  )

  it.effect("does not starve when each member is kept busy by others", () =>
    Effect.gen(function*() {
      const [a, b] = yield* make(one, one)
      yield* keepBusy(a, 100)
      yield* TestClock.adjust(50)
      yield* keepBusy(b, 100)
      const starts = yield* fatesAfter(5000, yield* calls(all([a, b]), 3, { takes: 100 }))
      for (const start of starts) expect(start).toBeLessThan(2000)
    }))

  it.effect("does not starve when the busy members have a rate as well as a cap", () =>
    Effect.gen(function*() {
      const spaced = (limit: number) => ({ ...one, rate: { algorithm: "spaced", limit, window: 100 } }) as const
      const [a, b] = yield* make(spaced(4), spaced(5))
      yield* keepBusy(a, 100, 3)
      yield* TestClock.adjust(10)
      yield* keepBusy(b, 30, 3)
      yield* TestClock.adjust(99)
      expect(yield* fatesAfter(5000, yield* call(all([a, b])))).toEqual([expect.any(Number)])
    }))

  it.effect("never idles a busy member through a long wait for another's rate", () =>
    Effect.gen(function*() {
      const [slow, busy] = yield* make({ rate: "1/min" }, one)
      yield* keepBusy(busy, 70)
      yield* keepBusy(slow, 0)
      const starts = yield* fatesAfter(420_000, yield* calls(all([busy, slow]), 3))
      expect(starts).toEqual(times(3, expect.any(Number)))
      expect((yield* Limiter.stats(busy)).totals.started).toBeGreaterThan(420_000 / 70 - 10)
    }))

  it.effect("a claim does not block a running task that needs the claimed member to finish", () =>
    Effect.gen(function*() {
      const [a, b] = yield* make(one, one)
      const nested = Limiter.limit(a)(Effect.andThen(Effect.sleep(60), Limiter.limit(b)(Effect.sleep(40))))
      yield* Effect.replicateEffect(Effect.forkChild(Effect.forever(nested)), 2)
      yield* keepBusy(b, 70)
      yield* TestClock.adjust(10)
      expect(yield* fatesAfter(5000, yield* call(all([a, b])))).toEqual([expect.any(Number)])
    }))

  it.effect("an interrupted call leaves no claim behind", () =>
    Effect.gen(function*() {
      for (let patience = 10; patience < 400; patience += 20) {
        const [a, b] = yield* make(one, one)
        yield* calls(a, 9, { takes: 100 })
        yield* TestClock.adjust(50)
        const both = yield* call(all([a, b]), { priority: patience % 40 === 10 ? 1 : 0 })
        yield* calls(b, 9, { takes: 100 })
        yield* TestClock.adjust(patience)
        yield* both.interrupt
        for (const member of [a, b]) expect((yield* Limiter.stats(member)).running).toBe(1)
      }
    }))

  it.effect("charges a repeated or nested member once", () =>
    Effect.gen(function*() {
      const [a, b] = yield* make({ ...one, rate: "5/s" }, one)
      const limiter = all([a, a, all([b, all([a])]), any([a])])
      expect(yield* fatesAfter(100, yield* calls(limiter, 2, { takes: 100 }))).toEqual([0, 100])
      expect(yield* remaining(a)).toEqual([3])
    }))

  it.effect("keeps priority and arrival among its calls and those of a member alone", () =>
    Effect.gen(function*() {
      const [a, b] = yield* make(one, {})
      const submit = (limiter: Limiter.Limiter, priority = 0) => call(limiter, { priority, takes: 10 })
      const probes = yield* Effect.all([
        submit(a),
        submit(all([a, b])),
        submit(a),
        submit(all([b, a]), 1),
        submit(a, 2)
      ])
      expect(yield* fatesAfter(100, probes)).toEqual([0, 30, 40, 20, 10])
    }))

  it.effect("follows a member's order, whichever member the calls wait for", () =>
    Effect.gen(function*() {
      const limiter = all(yield* make({ rate: "3/s" }, { queue: { order: "lifo" } }))
      const probes = yield* calls(limiter, [{ cost: 2 }, { cost: 3 }, { cost: 3 }, { maxWait: 0 }])
      expect(yield* fatesAfter(5000, probes)).toEqual([0, 2000, 1000, 0])
    }))

  it.effect("refuses early with the retryAfter of the slowest member", () =>
    Effect.gen(function*() {
      const [, late] = yield* calls(all(yield* make({ rate: "1/s" }, { rate: "1/min" })), 2, { maxWait: 5000 })
      expect([late.fate, late.error!.retryAfter]).toEqual(["WaitExceeded@0", 60_000])
    }))

  it.effect("is closed by any member, even one it is not waiting for", () =>
    Effect.gen(function*() {
      const [[busy], [idle, close]] = [yield* make(one), yield* closable({})]
      const probes = yield* calls(all([busy, idle]), 2, { takes: 100 })
      const alone = yield* call(busy)
      yield* close
      expect(yield* fatesAfter(100, probes, yield* call(all([busy, idle])), alone))
        .toEqual([0, "Closed@0", "Closed@0", 100])
    }))
})

describe("any", () => {
  it.effect("takes from the member that admits first, the first listed on a tie, and says which", () =>
    Effect.gen(function*() {
      const members = yield* make({ rate: "1/s" }, { rate: "1/300ms" })
      const permits = Effect.replicateEffect(Limiter.acquire(any(members)), 6)
      const [taken] = yield* Effect.all([permits, TestClock.adjust(1000)], { concurrency: 2 })
      expect(taken.map(({ limiter, waited }) => [members.indexOf(limiter), waited]))
        .toEqual([[0, 0], [1, 0], [1, 300], [1, 300], [1, 300], [0, 100]])
    }))

  it.effect("takes from one member only, when several open at once", () =>
    Effect.gen(function*() {
      const members = yield* make({ rate: "1/s" }, { rate: "1/s" })
      expect(yield* fatesAfter(1000, yield* calls(any(members), 3))).toEqual([0, 0, 1000])
      expect(yield* remaining(any(members))).toEqual([0, 1])
      for (const member of members) expect((yield* Limiter.stats(member)).waiting).toBe(0)
      expect(yield* pendingSleeps).toBe(0)
    }))

  it.effect("gives a waiting call to the first listed of members that open together", () =>
    Effect.gen(function*() {
      const [a, b] = yield* make({ rate: "1/s" }, { rate: "1/s" })
      yield* calls(b, 2)
      yield* Limiter.clear(b)
      yield* call(a)
      const [permit] = yield* Effect.all([Limiter.acquire(any([a, b])), TestClock.adjust(1000)], { concurrency: 2 })
      expect(permit.limiter).toBe(a)
    }))

  it.effect("does not refuse early a call that the members together can start in time", () =>
    Effect.gen(function*() {
      const probes = yield* calls(any(yield* make({ rate: "1/s" }, { rate: "1/s" })), 7, { maxWait: 2000 })
      expect(yield* fatesAfter(5000, probes))
        .toEqual([0, 0, 1000, 1000, 2000, 2000, expect.stringContaining("WaitExceeded")])
    }))

  it.effect("refuses with the retryAfter of the quickest member", () =>
    Effect.gen(function*() {
      const probes = yield* calls(any(yield* make({ rate: "1/min" }, { rate: "1/s" })), 3, { maxWait: 0 })
      expect(probes[2].error!.retryAfter).toBe(1000)
    }))

  it.effect("passes over members that are too small, paused or full", () =>
    Effect.gen(function*() {
      const members = yield* make({ rate: "1/s" }, { paused: true, queue: { capacity: 0 } }, { rate: "5/s" })
      const probes = yield* calls(any(members), 2, { cost: 5 })
      expect(yield* fatesAfter(1000, probes)).toEqual([0, 1000])
      expect((yield* call(any([members[0], members[2]]), { cost: 6 })).fate).toBe("CostTooLarge@1000")
    }))

  it.effect("goes on while one member is open", () =>
    Effect.gen(function*() {
      const [[a, closeA], [b, closeB]] = [yield* closable(one), yield* closable(one)]
      const probes = yield* calls(any([a, b]), 5, { takes: 100 })
      yield* closeA
      yield* TestClock.adjust(250)
      yield* closeB
      expect(fates(probes, yield* call(any([a, b])))).toEqual([0, 0, 100, 200, "Closed@250", "Closed@250"])
    }))

  it.effect("a member whose queue drops the call does not take it from the others", () =>
    Effect.gen(function*() {
      const [shedding, roomy] = yield* make({ ...one, queue: { capacity: 1, overflow: "drop-oldest" } }, one)
      const probes = yield* calls(any([shedding, roomy]), 4, { takes: 100 })
      expect(yield* fatesAfter(1000, probes)).toEqual([0, 0, 100, 100])
    }))

  it.effect("works inside all, and around it", () =>
    Effect.gen(function*() {
      const [a, b, global] = yield* make(one, one, { rate: "3/s" })
      const inside = yield* calls(all([any([a, b]), global]), 4, { takes: 100 })
      expect(yield* fatesAfter(2000, inside)).toEqual([0, 0, 100, 1000])
      const pair = all([b, global])
      yield* call(a, { takes: 100 })
      expect((yield* Limiter.acquire(any([all([a, global]), pair]))).limiter).toBe(pair)
    }))
})

describe.each([["all", all], ["any", any]] as const)("controls on %s", (_, combine) => {
  const setUp = Effect.map(Limiter.make(one), (member) => ({ member, limiter: combine([member, member]) }))

  it.effect("pause and holdFor stop its calls, not the member's", () =>
    Effect.gen(function*() {
      const { limiter, member } = yield* setUp
      const own = yield* calls(limiter, 2, { takes: 100 })
      const direct = yield* call(member)
      yield* Limiter.pause(limiter)
      yield* TestClock.adjust(500)
      yield* Limiter.holdFor(limiter, 200)
      yield* Limiter.resume(limiter)
      expect(yield* fatesAfter(1000, own, direct)).toEqual([0, 700, 100])
    }))

  it.effect("stats, waiting, clear and awaitIdle see only its calls", () =>
    Effect.gen(function*() {
      const { limiter, member } = yield* setUp
      const direct = yield* calls(member, 2, { takes: 100 })
      const own = yield* calls(limiter, 2)
      expect(yield* Limiter.stats(limiter)).toMatchObject({ running: 0, waiting: 2, concurrency: 1, available: 0 })
      expect(yield* Limiter.waiting(limiter)).toHaveLength(2)
      expect(yield* Limiter.clear(limiter)).toBe(2)
      yield* Limiter.awaitIdle(limiter)
      expect(yield* fatesAfter(1000, own, direct)).toEqual(["Cleared@0", "Cleared@0", 0, 100])
    }))

  it.effect("update adds limits of its own, also for waiting calls and under an outer combination", () =>
    Effect.gen(function*() {
      const { limiter } = yield* setUp
      const probes = yield* calls(all([limiter]), 4, { takes: 100 })
      yield* Limiter.update(limiter, { rate: "1/s" })
      expect(yield* fatesAfter(5000, probes)).toEqual([0, 100, 1100, 2100])
    }))

  it.effect("bad members are refused", () =>
    Effect.gen(function*() {
      const { member } = yield* setUp
      const elsewhere = yield* Effect.provideService(Limiter.make(), Clock.Clock, yield* roughClock)
      for (const members of [[], [member, undefined], [{}], member, [member, elsewhere]]) {
        expect(() => combine(members as never)).toThrow(InvalidOptions)
      }
    }))
})
