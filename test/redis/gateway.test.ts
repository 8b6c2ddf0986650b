import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { rates } from "../../src/internal/options/rate.js"
import { all, any, createKeyed, createLimiter, type Limiter } from "../../src/promise/index.js"
import { keysOf } from "../../src/redis/keys.js"
import { direct } from "./support/direct.js"
import { fleetOf, silence } from "./support/fleet.js"
import { warnings } from "./support/real.js"
import { describeRedis, useRedis } from "./support/server.js"

const range = (length: number) => Array.from({ length }, (_, index) => index)

describeRedis("calls that do not wait", () => {
  const redis = useRedis()

  /** Servers with a limit for each user within one for all. Each has heard from Redis, and so dates its grants. */
  const gateway = Effect.fnUntraced(function*(servers: number, perUser, forAll, store?) {
    const t = yield* fleetOf(redis.client, { rate: perUser, maxWait: 0 }, store)
    const fleet = range(servers).map(() => {
      const users = t.joinKeyed()
      const everyone = t.join({ rate: forAll, store: users.wire.store })
      return { users, everyone, wire: users.wire, of: (user: string) => all([users.get(user), everyone]) }
    })
    yield* Effect.promise(() => Promise.all(fleet.map(({ everyone }) => everyone.stats({ fresh: true }))))
    Object.assign(t.traffic, { scripts: 0, reports: 0 })
    const left = (user?: string) =>
      Effect.promise(async () => {
        const limiter = user === undefined ? t.join({ rate: forAll }) : t.joinKeyed().get(user)
        return (await limiter.stats({ fresh: true })).rates[0].remaining
      })
    return { ...t, fleet, left }
  })

  it.effect("take one script within a global limit, and a refusal spends nothing there", () =>
    Effect.gen(function*() {
      const t = yield* gateway(1, "1/min", "100/min")
      for (const user of "abc") t.call(t.fleet[0].of(user), user)
      yield* t.advance(5000)
      expect(t.traffic).toMatchObject({ scripts: 1, reports: 4 })
      yield* t.call(t.fleet[0].of("a"), "again")
      expect(t.log).toEqual({ a: 0, b: 0, c: 0, again: "WaitExceeded at 5000" })
      expect([yield* t.left(), yield* t.left("b")]).toEqual([97, 0])
    }))

  it.effect("get their own limit's grant back when the global one refuses", () =>
    Effect.gen(function*() {
      const t = yield* gateway(2, "5/min", "1/min")
      yield* t.call(t.fleet[0].of("a"), "first")
      yield* t.call(t.fleet[1].of("a"), "second")
      expect([t.log, yield* t.left("a")]).toEqual([{ first: 0, second: "WaitExceeded at 0" }, 4])
    }))

  it.effect.each(["sliding-window", "fixed-window"])(
    "open no %s when the global limit refuses",
    (algorithm) =>
      Effect.gen(function*() {
        const t = yield* gateway(2, { limit: 3, window: "1 hour", algorithm }, "1/min")
        yield* t.call(t.fleet[0].of("a"), "first")
        yield* t.call(t.fleet[1].of("b"), "refused")
        const { rates } = yield* Effect.promise(() => t.joinKeyed().get("b").stats({ fresh: true }))
        expect(rates).toMatchObject([{ remaining: 3, resetIn: 0 }])
      })
  )

  it.effect.each([true, false])(
    "are each answered by their own cost, as in memory (batch: %s)",
    (batch) =>
      Effect.gen(function*() {
        let state = 7919
        const below = (most: number) => (state = state * 48271 % 2147483647) % most
        for (let round = 0; round < 25; round++) {
          const t = yield* gateway(1, "12/min", "20/min", { batch })
          const users = createKeyed({ rate: "12/min", maxWait: 0, clock: t.clock })
          const everyone = createLimiter({ rate: "20/min", maxWait: 0, clock: t.clock })
          const requests = range(12).map((user) => [`${user}`, [1, 1, 6, 9][below(4)]] as const)
          const answers = (of: (user: string) => Limiter) =>
            Promise.all(
              requests.map(([user, cost]) => of(user).run(() => "ran", { cost }).catch((error) => error.retryAfter))
            )
          const [shared, local] = [answers(t.fleet[0].of), answers((user) => all([users.get(user), everyone]))]
          yield* t.advance(0)
          expect(yield* Effect.promise(() => shared)).toEqual(yield* Effect.promise(() => local))
        }
      })
  )

  it.effect("are refused at once behind a heavier call that waits", () =>
    Effect.gen(function*() {
      const t = yield* gateway(1, "10/min", "10/min")
      const [{ everyone, of }] = t.fleet
      yield* t.call(everyone, "most", 0, { cost: 8 })
      t.call(everyone, "heavy", 0, { cost: 5 })
      t.call(everyone, "heavy and patient", 0, { cost: 5, maxWait: "1 hour" })
      yield* t.call(everyone, "light")
      yield* t.call(of("a"), "light, later")
      yield* t.advance(60_000)
      expect(t.log).toEqual({
        most: 0,
        heavy: "WaitExceeded at 0",
        light: "WaitExceeded at 0",
        "light, later": "WaitExceeded at 0",
        "heavy and patient": 60_000
      })
    }))

  it.effect("are refused at once behind a call that waits for any of several limits, unless they are more urgent", () =>
    Effect.gen(function*() {
      const t = yield* gateway(1, "10/min", "10/min")
      const [{ everyone }] = t.fleet
      const other = createLimiter({ rate: "5/20s", clock: t.clock })
      yield* t.call(everyone, "most", 0, { cost: 8 })
      yield* t.call(other, "all", 0, { cost: 5 })
      yield* t.call(any([everyone, other]), "pooled", 0, { cost: 5, maxWait: "30s" })
      yield* t.call(everyone, "light")
      yield* t.call(everyone, "urgent", 0, { priority: 1 })
      yield* t.advance(30_000)
      expect(t.log).toMatchObject({ light: "WaitExceeded at 0", urgent: 0, pooled: 20_000 })
    }))

  it.effect("are all turned away by a queue without room, whomever it would drop", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(redis.client, { rate: "1/min", queue: { capacity: 0, overflow: "drop-oldest" } })
      const limiter = t.join()
      yield* t.call(t.join(), "first")
      for (const label of "abc") t.call(limiter, label)
      yield* t.advance(0)
      expect(t.log).toEqual({ first: 0, a: "QueueFull at 0", b: "QueueFull at 0", c: "QueueFull at 0" })
    }))

  it.effect("count once at a limit that is in several members of any", () =>
    Effect.gen(function*() {
      const t = yield* gateway(1, "3/min", "20/min")
      const [{ everyone, of }] = t.fleet
      for (const call of range(10)) yield* Effect.andThen(t.call(any([of("a"), everyone]), `${call}`), t.advance(100))
      expect([Object.values(t.log), yield* t.left()]).toEqual([range(10).map((call) => 100 * call), 10])
    }))

  it.effect("still get their answer after an update", () =>
    Effect.gen(function*() {
      const t = yield* gateway(1, "5/min", "100/min")
      const [{ everyone, of, wire }] = t.fleet
      wire.fault = (send) => (wire.fault = undefined, send().then((reply) => t.sleep(10).then(() => reply)))
      for (const label of "ab") t.call(of(label), label)
      t.call(everyone, "c")
      yield* t.advance(5)
      everyone.update({ rate: "200/min" })
      yield* t.advance(100)
      expect([t.log, yield* t.left()]).toEqual([{ a: 10, b: 10, c: 10 }, 97])
    }))

  it.effect("are given no time to come back at when they cost more than the local limit of an outage", () =>
    Effect.gen(function*() {
      warnings()
      const t = yield* gateway(1, "50/min", "100/min", { onOutage: { rate: "5/s" } })
      const [{ users, wire }] = t.fleet
      wire.fault = () => Promise.reject(new Error("down"))
      yield* t.call(users.get("a"), "light")
      const refusal = yield* Effect.promise(() =>
        users.get("b").run(() => {}, { cost: 10 }).catch((error) => error.reason)
      )
      expect([t.log, refusal]).toMatchObject([{ light: 0 }, { _tag: "WaitExceeded", retryAfter: undefined }])
    }))

  it.effect("do not start on one member's grant after its date, however late the other answers", () =>
    Effect.gen(function*() {
      const t = yield* gateway(2, "1/s", "100/s", { batch: false })
      const [slow, other] = t.fleet
      slow.wire.fault = (send, keys) =>
        keys[0].includes("/")
          ? send()
          : (slow.wire.fault = undefined, send().then((reply) => t.sleep(400).then(() => reply)))
      yield* t.call(slow.of("a"), "late")
      yield* t.advance(1200)
      yield* t.call(other.of("a"), "too soon")
      expect([t.log, yield* t.left()]).toEqual([{ late: 400, "too soon": "WaitExceeded at 1200" }, 99])
    }))

  it.effect("need no index on 20 servers, and no state that grows beyond a few kB on 250", () =>
    Effect.gen(function*() {
      const t = yield* gateway(250, { limit: 1000, window: "1 hour", algorithm: "fixed-window" }, "1/s")
      const [state, index] = keysOf("test", `${t.name}/a`)
      const visit = (servers: number) => {
        for (const { users } of t.fleet.slice(0, servers)) void users.get("a").run(() => {})
        return t.advance(0)
      }
      yield* visit(20)
      expect(yield* Effect.promise(() => redis.client.exists(index))).toBe(0)
      yield* visit(250)
      yield* visit(250)
      expect(yield* Effect.promise(() => redis.client.strlen(state))).toBeLessThan(5000)
      yield* t.advance(61_000)
      yield* t.call(t.joinKeyed().get("a"), "a new server")
      expect(yield* Effect.promise(() => redis.client.strlen(state))).toBeLessThan(500)
      expect(yield* t.left("a")).toBe(1000 - 521)
    }))

  it.effect("take one report each from a bucket that is nearly full", () =>
    Effect.gen(function*() {
      const t = yield* gateway(1, { limit: 1000, window: 1000, algorithm: "token-bucket" }, "1/s")
      const [{ users, wire }] = t.fleet
      wire.fault = (send) => send().then((reply) => t.sleep(1).then(() => reply))
      for (const call of range(40)) {
        yield* t.call(users.get("a"), `${call}`)
        yield* t.advance(2)
        if (call === 9) t.traffic.reports = 0
      }
      expect([Object.keys(t.log).length, t.traffic.reports]).toEqual([40, 30])
      expect(yield* t.left("a")).toBeGreaterThan(990)
    }))

  it("keep a bucket's tokens until their date, and give back those of any charge in between", async () => {
    const [spec] = rates({ limit: 1000, window: 1000, algorithm: "token-bucket", burst: 30 }, "rate")
    let now = 0
    const send = direct(redis.client, spec, () => now)
    const take = async (cost: number) =>
      (await send(undefined, [{ count: 1, permits: 1, priority: 0, costs: [cost] }], 20)).rates[0]
    await take(10)
    now = 1
    const { born, grantTicket } = await take(5)
    await take(3)
    await send({ settlements: [{ born, ticket: grantTicket, change: -5 }] })
    now = 20
    expect((await send(undefined)).rates[0].used).toBe(13)
  })

  const seeds = range(Number(process.env.RUNS ?? 8)).map((index) => index + 1)

  it.effect.each(seeds)(
    "stay within both limits and count once, whatever befalls the reports (seed %i)",
    (seed) =>
      Effect.gen(function*() {
        warnings()
        let state = seed * 7919
        const below = (most: number) => (state = state * 48271 % 2147483647) % most
        const tokens = { limit: 100_000, window: "1 day", unit: "tokens" }
        const t = yield* gateway(6, [tokens, "3/2s"], [tokens, "8/2s"], {
          timeout: 100,
          lease: 1500,
          batch: seed % 2 === 0
        })
        const starts: Record<string, Array<number>> = { a: [], b: [], c: [], d: [], all: [] }
        const spent: Record<string, number> = { a: 0, b: 0, c: 0, d: 0, all: 0 }
        let [open, troubled] = [0, true]
        for (const { wire } of t.fleet) {
          wire.fault = (send) => {
            const dice = troubled ? below(100) : 100
            if (dice < 3) return silence()
            if (dice < 6) return send().then(silence)
            if (dice < 10) return send().then(send)
            if (dice < 14) return send().then((reply) => (void t.sleep(1 + below(900)).then(send), reply))
            if (dice < 18) return t.sleep(1 + below(200)).then(send)
            return send().then((reply) => t.sleep(dice < 22 ? 1 + below(90) : 1).then(() => reply))
          }
        }
        for (let i = 0; i < 150; i++) {
          const [{ of, users }, user, actual] = [t.fleet[below(6)], "abcd"[below(4)], below(3) ? 5 : below(12)]
          const names = below(4) ? [user, "all"] : [user]
          open++
          void (names.length > 1 ? of(user) : users.get(user)).run(({ settle }) => {
            settle({ tokens: actual })
            for (const name of names) {
              starts[name].push(t.clock.currentTimeMillisUnsafe())
              spent[name] += actual
            }
          }, { cost: { tokens: 5 } }).catch(() => {}).then(() => open--)
          if (below(40) === 0) users.get(user).holdFor(300)
          if (below(3)) yield* t.advance(below(300))
        }
        troubled = false
        yield* t.advance(3000)
        // An idle limiter keeps no timer, so one whose last report failed repeats it when it is next used.
        for (const { everyone, users } of t.fleet) {
          for (const limiter of [everyone, ...[..."abcd"].map((user) => users.get(user))]) {
            void limiter.stats({ fresh: true })
          }
        }
        yield* t.advance(3000)

        expect([open, starts.all.length > 20]).toEqual([0, true])
        for (const [name, times] of Object.entries(starts)) {
          const limit = name === "all" ? 8 : 3
          expect(Math.min(...times.slice(limit).map((time, i) => time - times[i]))).toBeGreaterThanOrEqual(2000)
          expect([name, yield* t.left(name === "all" ? undefined : name)]).toEqual([name, 100_000 - spent[name]])
        }
      })
  )
})
