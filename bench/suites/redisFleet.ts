import assert from "node:assert/strict"
import { setTimeout } from "node:timers/promises"
import { Occupancy } from "../harness/measure.ts"
import { connect, loadOurs, prepare, usage } from "../harness/redis.ts"
import { comparer, show } from "../harness/report.ts"
import type { Row, Subject, Suite } from "../harness/suite.ts"

const CAP = 10
const TASK = 50
const RATE = 100

const waiting = (clients: number, limit: "cap" | "rate"): Subject => async ({ quick, shared }) => {
  const { createLimiter, redisStore } = await loadOurs()
  const admin = await connect(shared!)
  await admin.flushall()
  const limits = limit === "cap" ? { concurrency: CAP } : { rate: `${RATE}/s` }
  const connections = await Promise.all(Array.from({ length: clients }, () => connect(shared!)))
  const occupancy = new Occupancy()
  const starts: Array<number> = []
  const task = occupancy.around(async () => {
    starts.push(performance.now())
    if (limit === "cap") await setTimeout(TASK)
  })
  let failures = 0
  for (const client of connections) {
    const limiter = createLimiter({ name: "fleet", ...limits, store: redisStore(client) })
    const next = (): unknown => limiter.run(task).catch(() => failures++).then(next)
    next()
  }
  // The half second keeps the edges of the span away from the rate's bursts.
  await setTimeout(quick ? 500 : 2500)
  const [before, from, start] = [await usage(admin), starts.length, performance.now()]
  await setTimeout(quick ? 1000 : 6000)
  const [calls, millis, after] = [starts.length - from, performance.now() - start, await usage(admin)]
  if (limit === "cap") assert.ok(occupancy.peak <= CAP, `${occupancy.peak} tasks ran at once`)
  else assert.ok(starts.every((at, i) => i < RATE || at - starts[i - RATE] >= 1000), "a second had too many starts")
  const possible = millis * (limit === "cap" ? CAP / TASK : RATE / 1000)
  return { share: 100 * calls / possible, cpu: (after.cpu - before.cpu) / calls, failures }
}

const [FEW, MANY, RATED] = ["20 clients, cap 10", "200 clients, cap 10", "200 clients, 100/s"]

export const suite: Suite = {
  title: "Redis: many clients wait for one limit",
  method: "Each client has its own ioredis connections, store and limiter, and always one call waiting. All are in one "
    + "process, with the server on loopback. Under the cap a task takes 50 ms. The limit is checked at the real starts.",
  rounds: 3,
  prepare,
  subjects: { [FEW]: waiting(20, "cap"), [MANY]: waiting(200, "cap"), [RATED]: waiting(200, "rate") },
  rows: (results) => {
    const use = (subject: string): Row => {
      const [share, failures] = [results.median(subject, "share"), Math.max(...results.all(subject, "failures"))]
      return {
        subject,
        result: `${show(share, "% of the limit")}, ${show(failures, "failures")}`,
        target: { text: "at least 90 %, no failure", met: share >= 90 && failures === 0 }
      }
    }
    const cpu = comparer(results, { figure: "cpu", unit: "µs of Redis CPU a call", better: "lower" })
    return [use(FEW), use(MANY), use(RATED), cpu(FEW), cpu(MANY, { against: [FEW], target: 2 }), cpu(RATED)]
  }
}
