/** A process of its own on the built library: `node worker.ts <port> <client kind> <role> <name> [lease]`. */
import { createLimiter } from "effect-limits/promise"
import { redisStore } from "effect-limits/redis"
import { setTimeout } from "node:timers/promises"
import { clients } from "./clients.ts"

const [port, kind, role, name, lease] = process.argv.slice(2)
const { client, close } = await clients[kind](Number(port))
const limiter = createLimiter({ name, concurrency: 1, store: redisStore(client, { lease }) })

if (role === "hold") {
  await limiter.run(() => {
    console.log("holding")
    return setTimeout(60_000)
  })
} else {
  // Two limiters of one name, so that one has to wait for a notice and the subscription is opened.
  const twin = createLimiter({ name, concurrency: 1, store: redisStore(client) })
  await Promise.all([limiter, twin].map((each) => each.run(() => setTimeout(150))))
  await Promise.all([limiter.idle(), twin.idle()])
  console.log("done")
}
await close()
