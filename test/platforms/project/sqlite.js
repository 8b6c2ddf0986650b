/** Makes four calls on a quota of five, by two limiters that wait for each other, and prints how many ran. */
import { createLimiter } from "effect-limits/promise"
import { sqliteStore } from "effect-limits/store"
import process from "node:process"

const path = process.argv[2]
const stores = [sqliteStore(path)]
await createLimiter({ name: "first", rate: "1/s", store: stores[0] }).stats({ fresh: true })
stores.push(sqliteStore(process.versions.bun ? new (await import("bun:sqlite")).Database(path) : path))

const calls = [...stores, ...stores].map((store) =>
  createLimiter({ name: "quota", concurrency: 1, rate: "5/day", maxWait: "20s", store })
    .run(() => new Promise((resolve) => setTimeout(resolve, 20, 1)))
    .catch((error) => error.reason._tag === "WaitExceeded" ? 0 : Promise.reject(error))
)
console.log(`${(await Promise.all(calls)).reduce((sum, ran) => sum + ran)}`)
