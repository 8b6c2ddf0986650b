/** Four processes share 20 calls per 250 ms. Needs redis-server on PATH; it starts one of its own. */
import { createLimiter } from "effect-limits/promise"
import { redisStore } from "effect-limits/redis"
import { Redis } from "ioredis"
import assert from "node:assert/strict"
import { fork } from "node:child_process"
import { once } from "node:events"
import { startRedis } from "./support/redisServer.ts"

const LIMIT = 20
const WINDOW = 250
const PROCESSES = 4
const CALLS_EACH = 60

/** The machine's monotonic clock, which all four processes share. */
const now = (): number => Number(process.hrtime.bigint()) / 1e6

const work = async (port: number): Promise<void> => {
  const client = new Redis({ host: "127.0.0.1", port })
  const limiter = createLimiter({
    name: "api",
    rate: `${LIMIT}/${WINDOW}ms`,
    store: redisStore(client, { timeout: "5s" })
  })
  await client.ping()
  process.send!("ready")
  await once(process, "message")
  const starts = await Promise.all(Array.from({ length: CALLS_EACH }, () => limiter.run(now)))
  await limiter.close()
  await client.quit()
  process.send!(starts, () => process.disconnect())
}

const lead = async (): Promise<void> => {
  const server = await startRedis()
  const workers = Array.from({ length: PROCESSES }, () => fork(import.meta.filename, [`${server.port}`]))
  const messages = (): Promise<Array<Array<number>>> =>
    Promise.all(workers.map(async (worker) => (await once(worker, "message"))[0]))
  await messages()
  for (const worker of workers) worker.send("go")
  const byProcess = await messages()
  await server.stop()

  const starts = byProcess.flat().sort((a, b) => a - b)
  const busiest = Math.max(...starts.map((from) => starts.filter((at) => at >= from && at < from + WINDOW).length))
  const used = (starts.length / LIMIT - 1) * WINDOW / (starts.at(-1)! - starts[0])
  byProcess.forEach((own, i) => console.log(`process ${i + 1}: done after ${Math.round(own.at(-1)! - starts[0])} ms`))
  console.log(`busiest ${WINDOW} ms: ${busiest} calls of ${LIMIT} allowed`)
  console.log(`quota used: ${(used * 100).toFixed(1)}% (target 90%: ${used >= 0.9 ? "met" : "MISSED"})`)
  assert.equal(starts.length, PROCESSES * CALLS_EACH)
  assert.ok(busiest <= LIMIT, "the limit was exceeded")
}

await (process.argv[2] ? work(Number(process.argv[2])) : lead())
