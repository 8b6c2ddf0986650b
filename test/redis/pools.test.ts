import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { createGuard } from "../../src/http/index.js"
import { all, any, createKeyed, createLimiter, type Limiter, type LimiterOptions } from "../../src/promise/index.js"
import { describeDecisions } from "../store/support/places.js"
import { fleetOf } from "./support/fleet.js"
import { uniqueName } from "./support/server.js"
import type { Place } from "./support/virtual.js"

/** Limits of one process that has heard from its store, and so dates its grants. Each answer takes 1 ms. It is 10 ms old. */
const processWith = Effect.fnUntraced(function*(place: Place, limits: Array<LimiterOptions>, batch = true) {
  const t = yield* fleetOf(place, {})
  const wire = t.process({ batch })
  const named = limits.map((options) => ({ ...options, name: uniqueName() }))
  const members = named.map((options) => t.join({ ...options, store: wire.store }))
  wire.fault = (send) => send().then((reply) => t.sleep(1).then(() => reply))
  for (const member of members) void member.stats({ fresh: true })
  yield* t.advance(10)
  const seen = Effect.promise(() => Promise.all(named.map((options) => t.join(options).stats({ fresh: true }))))
  const left = Effect.map(seen, (stats) => stats.map(({ rates }) => rates[0]?.remaining))
  const spend = (index: number, cost: number) => Effect.promise(() => t.join(named[index]).run(() => {}, { cost }))
  return { ...t, left, members, seen, spend, wire }
})

const outcomeOf = (run: Promise<unknown>) => run.then(() => "ok", (error) => error.reason._tag as string)

describeDecisions("a pool of shared limits", (place) => {
  it.effect("turns away what its queues have no room for", () =>
    Effect.gen(function*() {
      const key = { rate: "2/s", queue: { capacity: 2 } }
      const t = yield* processWith(place.client, [key, key])
      const pool = any(t.members)
      const outcomes = Promise.all(Array.from({ length: 10 }, () => outcomeOf(pool.run(() => {}))))
      yield* t.advance(5000)
      expect((yield* Effect.promise(() => outcomes)).sort()).toEqual([
        ...Array(4).fill("QueueFull"),
        ...Array(6).fill("ok")
      ])
    }))

  it.effect.each(
    [
      [{ rate: "3/hour" }, 1, 3],
      [{ rate: "3/hour" }, 2, 3],
      [{ concurrency: 1 }, 1, 4],
      [{ concurrency: 1 }, 2, 4]
    ] as const
  )("asks a limit that all its ways need once for each call: %j", ([user, spent, admitted]) =>
    Effect.gen(function*() {
      const key = { rate: "100/hour" }
      const t = yield* processWith(place.client, [key, key, key, user])
      for (let index = 0; index < spent; index++) yield* t.spend(index, 100)
      const limiter = all([t.members[3], any(t.members.slice(0, 3))])
      for (let call = 0; call < 4; call++) {
        yield* t.call(limiter, `${call}`, 0, { maxWait: 0 })
        yield* t.advance(15)
      }
      expect(Object.values(t.log).map((start) => typeof start === "number")).toEqual(
        [0, 1, 2, 3].map((call) => call < admitted)
      )
    }))

  it.effect("admits a burst that just fits a limit which all its ways need, in one round trip", () =>
    Effect.gen(function*() {
      const t = yield* processWith(place.client, [{ rate: "9/hour" }, { rate: "9/hour" }, { rate: "3/hour" }])
      yield* t.spend(0, 9)
      const limiter = all([t.members[2], any(t.members.slice(0, 2))])
      for (const label of "abc") t.call(limiter, label, 0, { maxWait: 0 })
      yield* t.advance(50)
      expect([t.log, yield* t.left]).toEqual([{ a: 11, b: 11, c: 11 }, [0, 6, 0]])
    }))

  it.effect("takes one share of such a limit for each call, and keeps it until the last way has its answer", () =>
    Effect.gen(function*() {
      const t = yield* processWith(place.client, [{ rate: "9/hour" }, { rate: "9/hour" }, { rate: "9/hour" }], false)
      yield* t.spend(0, 9)
      let sent = 0
      t.wire.fault = (send) => {
        const delay = ++sent
        return send().then((reply) => t.sleep(delay).then(() => reply))
      }
      for (const label of "ab") t.call(all([t.members[2], any(t.members.slice(0, 2))]), label, 0, { maxWait: 0 })
      yield* t.advance(0)
      expect(yield* t.left).toEqual([0, 7, 7])
      yield* t.advance(50)
      expect([t.log, yield* t.left]).toEqual([{ a: 13, b: 13 }, [0, 7, 7]])
    }))

  it.effect("gets back what a light call leaves of a heavy one's grant", () =>
    Effect.gen(function*() {
      const t = yield* processWith(place.client, [{ rate: "10000/hour" }])
      const controller = new AbortController()
      yield* t.call(t.members[0], "heavy", 0, { cost: 9000, signal: controller.signal })
      controller.abort()
      yield* t.call(t.members[0], "light")
      yield* t.advance(10)
      expect([t.log.light, yield* t.left]).toEqual([11, [9999]])
    }))

  /** The first member has 2 left for 50 minutes, and the second, which serves the newest first, `left` for an hour. */
  const opposed = Effect.fnUntraced(function*(left: number, maxWait?: number) {
    const t = yield* processWith(place.client, [
      { rate: { limit: 8, window: "50 minutes" }, maxWait },
      { rate: "8/hour", queue: { order: "lifo" } }
    ])
    yield* t.spend(0, 6)
    yield* t.spend(1, 8 - left)
    return t
  })

  it.effect.each([["the call's", 0, undefined], ["a member's", undefined, 0]] as const)(
    "answers calls that cannot wait though its members' orders differ, by %s maxWait",
    ([, own, members]) =>
      Effect.gen(function*() {
        const t = yield* opposed(2, members)
        const pool = any(t.members)
        const minutes: Array<number> = []
        for (const cost of [3, 4, 5]) {
          pool.run(() => {}, { cost, maxWait: own }).catch((error) =>
            minutes.push(Math.round(error.retryAfter / 60_000))
          )
        }
        yield* t.advance(5)
        expect(minutes).toEqual([50, 50, 50])
      })
  )

  it.effect("starts a call that fits only the member at which it is last", () =>
    Effect.gen(function*() {
      const t = yield* opposed(3)
      for (const cost of [3, 4]) t.call(any(t.members), `${cost}`, 0, { cost, maxWait: 0 })
      yield* t.advance(5)
      expect(t.log).toEqual({ 3: expect.any(Number), 4: expect.stringContaining("WaitExceeded") })
    }))

  it.effect.each([[true, 2], [false, 2], [true, 5], [false, 5]] as const)(
    "answers calls that each hold the grant which another lacks (batch: %s, %i calls)",
    ([batch, calls]) =>
      Effect.gen(function*() {
        const t = yield* processWith(
          place.client,
          [{ rate: "1/hour" }, { rate: "1/hour", queue: { order: "lifo" } }],
          batch
        )
        for (let call = 0; call < calls; call++) {
          const user = t.join({ name: uniqueName(), rate: "9/hour", store: t.wire.store })
          t.call(all([user, ...t.members]), `${call}`, 0, { maxWait: 0 })
        }
        yield* t.advance(30)
        const outcomes = Object.values(t.log)
        const started = outcomes.filter((each) => typeof each === "number").length
        expect([outcomes.length, yield* t.left]).toEqual([calls, [1 - started, 1 - started]])
      })
  )

  it.effect("tells each member of a refusal, also one that is asked later, and counts it once", () =>
    Effect.gen(function*() {
      const t = yield* processWith(place.client, [{ rate: "1/hour" }, { rate: "1/hour" }])
      yield* t.spend(0, 1)
      const heard = [0, 0]
      t.members.forEach((member, place) => member.subscribe(({ _tag }) => _tag === "Refused" && heard[place]++))
      for (const label of "ab") yield* t.call(any(t.members), label, 0, { maxWait: 0 })
      yield* t.advance(50)
      expect([heard, t.members.map((member) => member.stats().totals.refused)]).toEqual([[1, 1], [1, 0]])
    }))

  it.effect.each([{}, { concurrency: 1 }])(
    "has returned its unused grants when flush resolves: %j",
    (cap) =>
      Effect.gen(function*() {
        const key = { rate: "100/hour", ...cap }
        const t = yield* processWith(place.client, [key, key, key], false)
        let [sent, isClosed] = [0, false]
        // The other members' answers come long after the call has ended.
        t.wire.fault = (send) => {
          const delay = [1, 20, 20][sent++] ?? 1
          return isClosed ? new Promise(() => {}) : send().then((reply) => t.sleep(delay).then(() => reply))
        }
        void any(t.members).run(() => {}).then(() => t.wire.store.flush()).then(() => isClosed = true)
        yield* t.advance(100)
        expect([isClosed, yield* t.left]).toEqual([true, [99, 100, 100]])
        expect((yield* t.seen).map(({ shared }) => shared!.inUse)).toEqual([0, 0, 0])
      })
  )
})

const seeds = Array.from({ length: Number(process.env.RUNS ?? 10) }, (_, index) => index + 1)

describeDecisions("random calls that do not wait, through pools of shared limits", (place) => {
  /** Each shape, with the members of its ways. */
  const shapes: Array<[(limits: Array<Limiter>) => Limiter, Array<Array<number>>]> = [
    [([a, b, c]) => any([a, b, c]), [[0], [1], [2]]],
    [([a, b, c, user]) => all([user, any([a, b, c])]), [[0, 3], [1, 3], [2, 3]]],
    [([a, b, , user]) => all([any([a, b], { pick: "in-turn" }), user]), [[0, 3], [1, 3]]]
  ]

  it.effect.each(seeds)(
    "are answered at once, and refused and counted as in memory (seed %i)",
    (seed) =>
      Effect.gen(function*() {
        let state = seed * 7919
        const pick = <T>(...choices: Array<T>) => choices[(state = state * 48271 % 2147483647) % choices.length]
        const limits = [pick(3, 6), pick(4, 9), pick(6, 20), pick(8, 16, 30)].map((limit): LimiterOptions => ({
          rate: { limit, window: "1 hour" },
          concurrency: pick(1, 4, Infinity, Infinity),
          queue: { order: pick("fifo", "lifo", "fair"), capacity: pick(1, Infinity, Infinity) }
        }))
        const t = yield* processWith(place.client, limits, pick(true, false))
        const twins = limits.map((options) => createLimiter({ ...options, clock: t.clock }))
        const inMemory = (limiter: Limiter, cost: number) =>
          Effect.promise(() => outcomeOf(limiter.run(() => {}, { cost, maxWait: 0 })))

        for (let round = 0; round < 16; round++) {
          const calls = Array.from({ length: pick(1, 1, 1, 2, 4) }, () => {
            const [shape, ways] = pick(...shapes)
            const call = { shape, cost: pick(1, 2, 3), way: undefined as Array<number> | undefined, isAnswered: false }
            void outcomeOf(
              shape(t.members).run(({ limiter }) => {
                call.way = ways.find(([key]) => t.members[key] === limiter)
              }, { cost: call.cost, maxWait: 0 })
            ).then(() => call.isAnswered = true)
            return call
          })
          yield* t.advance(30)
          for (const { cost, isAnswered, shape, way } of calls) {
            expect(isAnswered).toBe(true)
            if (way) expect(yield* inMemory(all(way.map((index) => twins[index])), cost)).toBe("ok")
            // Calls that come together may each be refused for a grant that the other is about to return.
            else if (calls.length === 1) expect(yield* inMemory(shape(twins), cost)).not.toBe("ok")
          }
        }
        expect(yield* t.left).toEqual(twins.map((twin) => twin.stats().rates[0].remaining))
      })
  )
})

describeDecisions("bursts of several users that do not wait, through a pool", (place) => {
  /** Users with a rate of their own and a pool of keys, on a store and in memory. Answers take what `delay` gives. */
  const poolOf = Effect.fnUntraced(function*(limits: Array<number>, perUser: number, batch: boolean, delay = () => 1) {
    const keys = limits.map((limit): LimiterOptions => ({ rate: { limit, window: "1 hour" } }))
    const t = yield* processWith(place.client, keys, batch)
    t.wire.fault = (send) => send().then((reply) => t.sleep(delay()).then(() => reply))
    const user = { rate: { limit: perUser, window: "2 hours" }, clock: t.clock } as const
    const shared = { users: createKeyed({ ...user, name: t.name, store: t.wire.store }), keys: t.members }
    const inMemory = { users: createKeyed(user), keys: keys.map((key) => createLimiter({ ...key, clock: t.clock })) }
    const blamed: Array<string> = []
    shared.users.subscribe((event) => event._tag === "Refused" && blamed.push(event.by.limit))
    /** Gives the users whose calls ran. */
    const burst = Effect.fnUntraced(function*({ keys, users }: typeof inMemory, callers: Array<string>) {
      const pool = any(keys)
      const outcomes: Array<string> = []
      callers.forEach((caller, index) =>
        outcomeOf(all([users.get(caller), pool]).run(() => {}, { maxWait: 0 })).then((each) => outcomes[index] = each)
      )
      yield* t.advance(100)
      expect(outcomes.filter((each) => each === "ok" || each === "WaitExceeded")).toHaveLength(callers.length)
      return callers.filter((_, index) => outcomes[index] === "ok")
    })
    const leftTo = (caller: string) =>
      Effect.promise(() => t.joinKeyed(user).get(caller).stats({ fresh: true })).pipe(
        Effect.map(({ rates }) => rates[0].remaining)
      )
    return { ...t, blamed, burst, inMemory, leftTo, shared }
  })

  const usersUpTo = (length: number) => Array.from({ length }, (_, index) => `u${index}`)
  const sum = (amounts: Array<number>) => amounts.reduce((a, b) => a + b, 0)

  it.effect.each([true, false])(
    "run on the keys that the first calls did not take (batch: %s)",
    (batch) =>
      Effect.gen(function*() {
        const t = yield* poolOf([5, 5, 5], 10, batch)
        expect(yield* t.burst(t.shared, usersUpTo(12))).toEqual(usersUpTo(12))
        expect(yield* t.left).toEqual([0, 0, 3])
      })
  )

  it.effect("are refused for the pool's rate once it is spent", () =>
    Effect.gen(function*() {
      const t = yield* poolOf([5, 5, 5], 10, true)
      expect(yield* t.burst(t.shared, usersUpTo(18))).toEqual(usersUpTo(15))
      expect(t.blamed).toEqual(Array(3).fill("calls/1h"))
    }))

  it.effect("are refused for the rate of a key whose last grant is kept for a call that waits", () =>
    Effect.gen(function*() {
      const t = yield* processWith(place.client, [{ rate: "1/hour" }, { rate: "1000/hour" }])
      const [key, user] = t.members
      const blamed = new Set<string>()
      user.subscribe((event) => event._tag === "Refused" && blamed.add(event.by.limit))
      // The other limit's answer is so late that the patience of the call behind ends first.
      const late = t.process({ timeout: "1 minute", lease: "2 minutes" })
      late.fault = (send) => send().then((reply) => t.sleep(30_000).then(() => reply))
      yield* t.call(all([key, t.join({ name: uniqueName(), rate: "1/s", store: late.store })]), "first")
      yield* t.advance(5)
      yield* t.call(all([user, key]), "second", 0, { maxWait: 0 })
      yield* t.advance(40_000)
      expect([...blamed]).toEqual(["calls/1h"])
    }))

  it.effect.each(seeds)("are admitted and charged as in memory (seed %i)", (seed) =>
    Effect.gen(function*() {
      let state = seed * 7919
      const pick = <T>(...choices: Array<T>) => choices[(state = state * 48271 % 2147483647) % choices.length]
      const limits = Array.from({ length: pick(1, 2, 3, 4, 6) }, () => pick(1, 2, 5, 9))
      const [perUser, slowest] = [pick(1, 2, 100, 100), pick(1, 3)]
      const t = yield* poolOf(limits, perUser, pick(true, false), () => pick(1, slowest))
      const users = usersUpTo(pick(2, 5, 12, 30))
      const ran: Array<string> = []
      for (let round = 0; round < 3; round++) {
        const callers = Array.from({ length: pick(3, 7, 12, 20) }, () => pick(...users))
        const admitted = yield* t.burst(t.shared, callers)
        expect(admitted).toHaveLength((yield* t.burst(t.inMemory, callers)).length)
        ran.push(...admitted)
        expect(sum(yield* t.left)).toBe(sum(limits) - ran.length)
      }
      for (const user of users) expect(yield* t.leftTo(user)).toBe(perUser - ran.filter((each) => each === user).length)
      expect(t.blamed.filter((limit) => !limit.startsWith("calls/"))).toEqual([])
    }))
})

describeDecisions("a guard within a pool", (place) => {
  it.effect("blocks a user who is over, though one key of the pool is spent", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: "2/minute" })
      const users = t.joinKeyed()
      const keys = ["1/hour", "99/hour"].map((rate) =>
        t.join({ name: `${t.name} ${rate}`, rate, store: users.wire.store })
      )
      const guard = createGuard(users, { within: any(keys), blockFor: "1h" })
      const waits = []
      for (let request = 0; request < 3; request++) {
        const response = guard(new Request("http://a.test/"), () => new Response(), "192.0.2.1")
        yield* t.advance(1)
        waits.push((yield* Effect.promise(() => response)).headers.get("retry-after"))
      }
      expect(waits).toEqual([null, null, "3600"])
    }))
})
