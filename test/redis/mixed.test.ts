import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { all, any, createLimiter, type Limiter, type LimiterOptions } from "../../src/promise/index.js"
import { describeDecisions } from "../store/support/places.js"
import { fleetOf } from "./support/fleet.js"
import { uniqueName } from "./support/server.js"

const seeds = Array.from({ length: Number(process.env.RUNS ?? 8) }, (_, index) => index + 1)

describeDecisions("random calls through shared, local and combined limiters", (place) => {
  it.effect.each(seeds)(
    "stay within every limit, are all answered, and leave nothing (seed %i)",
    (seed) =>
      Effect.gen(function*() {
        let state = seed * 7919
        const pick = <T>(...choices: Array<T>) => choices[(state = state * 48271 % 2147483647) % choices.length]
        const t = yield* fleetOf(place.client, {})
        const algorithm = pick("sliding-window", "spaced")
        const limits: Array<LimiterOptions> = [
          { name: uniqueName(), concurrency: 3, queue: { order: pick("fifo", "lifo", "fair") } },
          { name: uniqueName(), rate: { limit: 5, window: 1000, algorithm, countFrom: pick("start", "finish") } }
        ]
        const processes = [0, 1].map(() => {
          const queue = { capacity: pick(3, Infinity), overflow: pick("reject", "drop-oldest") } as const
          const [cap, rate] = [t.join(limits[0]), t.join({ ...limits[1], queue })]
          return { cap, rate, local: createLimiter({ clock: t.clock, concurrency: 2 }) }
        })
        const starts: Array<number> = []
        let [inUse, peak, open] = [0, 0, 0]

        for (let i = 0; i < 60; i++) {
          const { cap, local, rate } = pick(...processes)
          const [members, join] = pick<[Array<Limiter>, typeof all]>(
            [[cap], all],
            [[rate], all],
            [[local], all],
            [[cap, rate], all],
            [[local, rate], all],
            [[rate, local, cap], all],
            [[cap, rate], any],
            [[rate, local], any]
          )
          const controller = new AbortController()
          const [permits, duration] = [pick(1, 1, 2), pick(1, 150, 700)]
          const options = {
            permits,
            priority: pick(0, 0, 1),
            tenant: pick("a", "b"),
            maxWait: pick(undefined, undefined, 0, 900)
          }
          open++
          void (members.length === 1 ? members[0] : join(members)).run(async ({ limiter }) => {
            const used = join === any ? [limiter] : members
            if (used.includes(rate)) starts.push(t.clock.currentTimeMillisUnsafe())
            if (used.includes(cap)) peak = Math.max(peak, inUse += permits)
            await t.sleep(duration)
            if (used.includes(cap)) inUse -= permits
          }, { ...options, signal: controller.signal }).catch(() => {}).then(() => open--)
          if (pick(true, false, false, false, false)) void t.sleep(pick(1, 300)).then(() => controller.abort())
          pick(
            () => {},
            () => {},
            () => {},
            () => {},
            () => {},
            () => rate.holdFor(200),
            () => cap.update({ concurrency: 3 })
          )()
          if (pick(true, false)) yield* t.advance(pick(0, 40, 250))
        }
        yield* t.advance(60_000)

        expect(open).toBe(0)
        expect(peak).toBeLessThanOrEqual(3)
        expect(starts.length).toBeGreaterThan(5)
        expect(Math.min(...starts.slice(5).map((start, i) => start - starts[i]))).toBeGreaterThanOrEqual(1000)
        expect(t.traffic.reports).toBeLessThan(60 * 15)
        expect(t.clock.stateUnsafe().sleeps).toEqual([])
        for (const limiter of [processes[0].cap, processes[1].rate]) {
          expect((yield* Effect.promise(() => limiter.stats({ fresh: true }))).shared).toMatchObject({
            inUse: 0,
            waiting: 0
          })
        }
      })
  )
})
