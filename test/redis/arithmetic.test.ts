import * as fc from "fast-check"
import { expect, it } from "vitest"
import { makeRule } from "../../src/internal/engine/rules/rates.js"
import type { Ticket } from "../../src/internal/engine/rules/rule.js"
import { rates } from "../../src/internal/options/rate.js"
import { isDue } from "../../src/internal/time/instant.js"
import type { Booked, RateReport, Reply, Report } from "../../src/redis/protocol.js"
import { describeRedis, uniqueName, useRedis } from "./support/server.js"
import { evalAt } from "./support/virtual.js"

const shapes = [
  { algorithm: "sliding-window" },
  { algorithm: "token-bucket", burst: 12 },
  { algorithm: "token-bucket", burst: 12, stepped: true },
  { algorithm: "fixed-window" },
  { algorithm: "fixed-window", align: true },
  { algorithm: "spaced" }
]

const step = fc.record({
  wait: fc.oneof(fc.constant(0), fc.integer({ min: 1, max: 300 }), fc.constantFrom(1000, 2500)),
  cost: fc.constantFrom(0.5, 1, 1, 2, 3, 7),
  settle: fc.option(fc.record({ which: fc.nat(), actual: fc.integer({ min: 0, max: 9 }) }), { freq: 2 })
})

describeRedis("the script against the in-memory rules", () => {
  const redis = useRedis()

  it.each(shapes)("agrees on random histories: %j", async (shape) => {
    const history = fc.array(step, { minLength: 20, maxLength: 50 })
    await fc.assert(
      fc.asyncProperty(fc.integer({ min: 7, max: 11 }), history, async (limit, steps) => {
        const [spec] = rates({ limit, window: 1000, ...shape }, "rate")
        const key = uniqueName()
        let now = 1_700_000_000_123
        let seq = 0
        const rule = makeRule(spec, { wall: () => now })
        const charges: Array<{ ticket: Ticket; booked: Booked; cost: number }> = []
        const send = async (rate: Partial<RateReport>, asks: Report["asks"] = []): Promise<Reply> => {
          const report: Report = {
            ...{
              id: "p",
              seq: ++seq,
              channel: "c",
              lease: 10_000,
              grace: 100,
              cap: 0,
              permits: 0,
              waiting: 0,
              hold: 0
            },
            ...{ stay: false, reset: false, asks },
            rates: [{ ...spec, id: "r", finish: false, held: 0, spent: 0, seed: 0, settlements: [], ...rate }]
          }
          return JSON.parse(await evalAt(redis.client, key, JSON.stringify(report), now) as string)
        }

        for (const { cost, settle, wait } of steps) {
          now += wait
          if (settle && charges.length > 0) {
            const charge = charges[Math.max(0, charges.length - 1 - settle.which % 4)]
            const change = settle.actual - charge.cost
            charge.cost = settle.actual
            rule.settle(now, charge.ticket, change)
            await send({ settlements: [{ ...charge.booked, change }] })
          }
          const at = rule.readyAt(now, cost, 0)
          let reply = await send({}, [{ count: 1, permits: 1, costs: [cost] }])
          expect(reply.granted).toBe(isDue(at, now) ? 1 : 0)
          if (reply.refusal) expect(reply.refusal.earliestIn).toBeCloseTo(at - now, 2)
          else {
            reply = await send({ spent: cost })
            const { born, ticket } = reply.rates[0]
            charges.push({ ticket: rule.charge(now, cost), booked: { born, ticket }, cost })
          }
          expect(reply.rates[0].used).toBeCloseTo(rule.used(now), 5)
          expect(reply.rates[0].resetIn).toBeCloseTo(rule.freshAt(now) - now, 2)
        }
      }),
      { seed: 20261220, numRuns: Number(process.env.RUNS ?? 25) }
    )
  })
})
