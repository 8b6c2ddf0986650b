/**
 * A backend in which each tenant has the rate of its plan, and all share one database fairly. The limiters are
 * services, so the handler names them and the Layers decide their size.
 */
import { Keyed, Limiter } from "effect-limits"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as TestClock from "effect/testing/TestClock"
import assert from "node:assert/strict"

const CONNECTIONS = 4

class Plans extends Context.Service<Plans, Keyed.Keyed>()("Plans") {
  static readonly layer = Layer.effect(
    this,
    Keyed.make({
      rate: "5/s",
      maxWait: "2 seconds",
      perKey: { enterprise: { rate: "500/s", maxWait: "1 minute" } },
      maxKeys: 100_000
    })
  )
}

class Pool extends Context.Service<Pool, Limiter.Limiter>()("Pool") {
  static readonly layer = Layer.effect(this, Limiter.make({ concurrency: CONNECTIONS, queue: { order: "fair" } }))
}

class Reports extends Context.Service<Reports>()("Reports", {
  make: Effect.gen(function*() {
    const plans = yield* Plans
    const pool = yield* Pool
    const query = Effect.sleep("50 millis")
    return {
      // `all` takes from both at one instant, so a tenant that waits for its rate holds no connection.
      handle: (tenant: string) =>
        query.pipe(
          Limiter.limit(Limiter.all([Keyed.get(plans, tenant), pool]), { tenant }),
          Effect.as(200),
          Effect.catchReason("LimiterError", "WaitExceeded", () => Effect.succeed(429))
        )
    }
  })
}) {
  static readonly layer = Layer.effect(this, this.make).pipe(Layer.provide([Plans.layer, Pool.layer]))
}

/** A tenant's burst of requests, sent `at` milliseconds into the run. */
const burst = Effect.fnUntraced(function*(tenant: string, requests: number, at: number) {
  const reports = yield* Reports
  yield* Effect.sleep(at)
  const statuses = yield* Effect.replicateEffect(reports.handle(tenant), requests, { concurrency: "unbounded" })
  const served = statuses.filter((status) => status === 200).length
  return { tenant, served, refused: requests - served, millis: (yield* Clock.currentTimeMillis) - at }
})

const traffic = Effect.all([burst("enterprise", 400, 0), burst("scraper", 100, 0), burst("newcomer", 1, 1025)], {
  concurrency: "unbounded"
})

// Virtual time makes the run instant and its figures exact. Without the TestClock the same code runs in real time.
const [[enterprise, scraper, newcomer]] = await Effect.all([traffic, TestClock.adjust("1 minute")], { concurrency: 2 })
  .pipe(Effect.provide(Reports.layer), Effect.provide(TestClock.layer()), Effect.runPromise)

console.table([enterprise, scraper, newcomer])
assert.equal(enterprise.served, 400)
assert.ok(scraper.served >= 10 && scraper.served <= 15, "the scraper gets 5 a second for the 2 seconds it may wait")
assert.ok(newcomer.served === 1 && newcomer.millis <= 100, "the newcomer takes the next connection, past 300 waiters")
const queries = enterprise.served + scraper.served + newcomer.served
assert.equal(enterprise.millis, Math.ceil(queries / CONNECTIONS) * 50, "no connection is idle while work waits")
