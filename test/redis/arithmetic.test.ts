import * as fc from "fast-check"
import { expect, it } from "vitest"
import { makeRule } from "../../src/internal/engine/rules/rates.js"
import type { Ticket } from "../../src/internal/engine/rules/rule.js"
import type { Booked } from "../../src/internal/engine/store/index.js"
import { rates } from "../../src/internal/options/rate.js"
import { isDue } from "../../src/internal/time/instant.js"
import { direct } from "./support/direct.js"
import { describeRedis, useRedis } from "./support/server.js"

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
        let now = 1_700_000_000_123
        const rule = makeRule(spec, { wall: () => now })
        const charges: Array<{ ticket: Ticket; booked: Booked; cost: number }> = []
        const send = direct(redis.client, spec, () => now)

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
          let reply = await send({}, [{ count: 1, permits: 1, priority: 0, costs: [cost] }])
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
