/** Two stores on Bun's own client. With a lease of an hour, only a notice starts a waiter. */
import { createKeyed, createLimiter } from "effect-limits/promise"
import { redisStore } from "effect-limits/redis"

const { RedisClient, sleep } = globalThis.Bun
const clients = [0, 1].map(() => new RedisClient(`redis://127.0.0.1:${process.argv[2]}`))
const stores = clients.map((client) => redisStore(client, { lease: "1h", timeout: "10s" }))

const users = stores.map((store) => createKeyed({ name: "users", rate: "3/hour", maxWait: 0, store }))
const tries = await Promise.allSettled(Array.from({ length: 20 }, (_, i) => users[i % 2].get(`${i % 5}`).run(() => {})))

const [holder, waiter] = stores.map((store) => createLimiter({ name: "cap", concurrency: 1, store }))
const handOver = async (meanwhile) => {
  const permit = await holder.acquire()
  const started = waiter.run(() => "started")
  await sleep(300)
  await meanwhile()
  permit.release()
  return started
}
const handedOver = [
  await handOver(() => {}),
  await handOver(() => clients[0].send("CLIENT", ["KILL", "TYPE", "pubsub"]))
]

await Promise.all(stores.map((store) => store.flush()))
for (const client of clients) client.close()
console.log(JSON.stringify({ admitted: tries.filter(({ status }) => status === "fulfilled").length, handedOver }))
