import assert from "node:assert/strict"
import { setTimeout } from "node:timers/promises"
import { loadEffectApi, loadFacade } from "../harness/library.ts"
import { microsPerCall } from "../harness/measure.ts"
import type { Caller } from "../harness/repeat.ts"
import { comparer, MICROS } from "../harness/report.ts"
import type { Subject, Suite } from "../harness/suite.ts"

const HOUR = 3_600_000
const AMPLE = 1_000_000

type Algorithm = "fixed-window" | "token-bucket" | "sliding-window"

/** Makes a limiter with a `limit` per hour, and asks it `calls` times in a row. */
type Ask = (limit: number, calls: number) => Promise<void>

const subject = (load: () => Promise<Ask>): Subject => async ({ quick }) => {
  const ask = await load()
  const micros = await microsPerCall({ calls: quick ? 5000 : 100_000, samples: 3 }, (calls) => ask(AMPLE, calls))
  // It does decide: with a limit of 5, five calls pass, and a sixth is refused or made to wait.
  await ask(5, 5)
  assert.ok(await Promise.race([ask(5, 6).then(() => false, () => true), setTimeout(50, true)]), "the limit is ignored")
  return { micros }
}

const inFiber = (load: () => Promise<(limit: number) => Caller>, { once = false } = {}) =>
  subject(async () => {
    const { builtOnce, repeat } = await import("../harness/repeat.ts")
    const make = await load()
    return (limit, calls) => repeat(once ? builtOnce(make(limit)) : make(limit), calls)
  })

const awaited = (load: () => Promise<(limit: number) => () => unknown>) =>
  subject(async () => {
    const make = await load()
    return async (limit, calls) => {
      const call = make(limit)
      for (let i = 0; i < calls; i++) await call()
    }
  })

const nothing = () => {}

const effectApi = (algorithm: Algorithm) => async () => {
  const { Effect, Limiter } = await loadEffectApi()
  return (limit: number): Caller =>
    Effect.map(
      Limiter.make({ rate: { algorithm, limit, window: HOUR } }),
      (limiter) => () => Limiter.limit(limiter)(Effect.void)
    )
}

const rateLimiter = (algorithm: "fixed-window" | "token-bucket", { textWindow = false } = {}) => async () => {
  const [Duration, Effect] = [await import("effect/Duration"), await import("effect/Effect")]
  const RateLimiter = await import("effect/persistence/RateLimiter")
  return (limit: number): Caller => {
    // A Duration is the window that it reads fastest.
    const options = { algorithm, key: "key", limit, window: textWindow ? "1 hour" as const : Duration.millis(HOUR) }
    return RateLimiter.make.pipe(
      Effect.map((limiter) => () => limiter.consume(options)),
      Effect.provide(RateLimiter.layerStoreMemory)
    )
  }
}

const facade = (algorithm: Algorithm) =>
  awaited(async () => {
    const { createLimiter } = await loadFacade()
    return (limit) => {
      const limiter = createLimiter({ rate: { algorithm, limit, window: HOUR } })
      return () => limiter.run(nothing)
    }
  })

const pThrottle = (strict: boolean) =>
  awaited(async () => {
    const { default: throttle } = await import("p-throttle")
    return (limit) => throttle({ limit, interval: HOUR, strict })(nothing)
  })

const flexible = awaited(async () => {
  const { RateLimiterMemory } = await import("rate-limiter-flexible")
  return (points) => {
    const limiter = new RateLimiterMemory({ points, duration: HOUR / 1000 })
    return () => limiter.consume("key")
  }
})

export const suite: Suite = {
  title: "A rate decision that admits",
  method: "Time per call, for 100,000 calls in a row within the limit. effect-limits and p-throttle also run an empty "
    + "task; the others only decide, and look up a key. Effect's RateLimiter has no sliding window. "
    + "Effects are built for each call, as a request handler builds them, unless the row says otherwise.",
  rounds: 7,
  subjects: {
    "Effect API, fixed window": inFiber(effectApi("fixed-window")),
    "RateLimiter, fixed window": inFiber(rateLimiter("fixed-window")),
    "Effect API, token bucket": inFiber(effectApi("token-bucket")),
    "RateLimiter, token bucket": inFiber(rateLimiter("token-bucket")),
    "RateLimiter, bucket, window as text": inFiber(rateLimiter("token-bucket", { textWindow: true })),
    "Effect API, sliding window": inFiber(effectApi("sliding-window")),
    "Effect API, bucket, built once": inFiber(effectApi("token-bucket"), { once: true }),
    "RateLimiter, bucket, built once": inFiber(rateLimiter("token-bucket"), { once: true }),
    "Promise API, fixed window": facade("fixed-window"),
    "p-throttle": pThrottle(false),
    "rate-limiter-flexible": flexible,
    "Promise API, sliding window": facade("sliding-window"),
    "p-throttle, strict": pThrottle(true)
  },
  rows: (results) => {
    const row = comparer(results, MICROS)
    return [
      row("Effect API, fixed window", { against: ["RateLimiter, fixed window"], target: 1 }),
      row("RateLimiter, fixed window"),
      row("Effect API, token bucket", { against: ["RateLimiter, token bucket"], target: 1 }),
      row("RateLimiter, token bucket"),
      row("RateLimiter, bucket, window as text"),
      row("Effect API, sliding window", { against: ["RateLimiter, fixed window", "RateLimiter, token bucket"] }),
      row("Effect API, bucket, built once", { against: ["RateLimiter, bucket, built once"] }),
      row("RateLimiter, bucket, built once"),
      row("Promise API, fixed window", { against: ["p-throttle", "rate-limiter-flexible"] }),
      row("p-throttle"),
      row("rate-limiter-flexible"),
      row("Promise API, sliding window", { against: ["p-throttle, strict"] }),
      row("p-throttle, strict")
    ]
  }
}
