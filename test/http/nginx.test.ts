import { expect, it } from "vitest"
import { createLimiter } from "../../src/promise/index.js"
import { nameOf, startNginx } from "../support/nginx.js"
import { findProgram } from "../support/programs.js"
import { clients, times } from "./support.js"

const program = findProgram("nginx")

const limits = [5, 20, 100].flatMap((rate) =>
  [{ burst: 0 }, { burst: 5 }, { burst: 5, delayed: true }].flatMap((kind) =>
    [503, 429].map((status) => ({ rate, status, ...kind }))
  )
)

// How fast, and with how many refusals, is for the benchmark to say.
it.skipIf(!program)("completes every request against nginx's limit_req", { timeout: 120_000 }, async () => {
  await using nginx = await startNginx(program!, limits)
  const outcomes = await Promise.all(limits.map(async (limit, index) => {
    const limiter = createLimiter({ concurrency: 8 })
    const send = clients[(index + Math.floor(index / 6)) % 2][1](limiter, {})
    const results = await Promise.all(times(Math.min(200, 6 * limit.rate), () => send(nginx.urls[index])))
    const failed = results.filter(({ status }) => status !== 200).length
    return [nameOf(limit), { failed, wasRefused: limiter.stats().totals.failed > 0 }]
  }))
  expect(outcomes).toEqual(limits.map((limit) => [nameOf(limit), { failed: 0, wasRefused: true }]))
})
