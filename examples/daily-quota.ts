/**
 * A CLI that works through addresses on a daily quota, however many copies of it run:
 *
 *   node examples/daily-quota.ts limits.db
 *
 * Without a file, it runs itself four times at once and then again, and checks that one quota was spent.
 */
import { createLimiter, LimiterError } from "effect-limits/promise"
import { sqliteStore } from "effect-limits/store"
import assert from "node:assert/strict"
import { execFile } from "node:child_process"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { setTimeout } from "node:timers/promises"
import { promisify } from "node:util"

const QUOTA = 300

const geocodeAll = async (file: string): Promise<void> => {
  const geocoder = createLimiter({
    name: "geocoder",
    concurrency: 8,
    rate: ["200/s", `${QUOTA}/day`],
    maxWait: "30s", // long enough for the other copies, and too short for tomorrow
    store: sqliteStore(file)
  })
  const geocode = (address: string) => setTimeout(5, `${address}: 52.5° N, 13.4° E`)
  let done = 0
  try {
    for (let street = 1; street <= 200; street++, done++) await geocoder.run(() => geocode(`${street} Main Street`))
    console.log(`${done} addresses, all done`)
  } catch (error) {
    if (!(error instanceof LimiterError && error.reason._tag === "WaitExceeded")) throw error
    console.log(`${done} addresses; the quota is back in ${Math.round(error.retryAfter! / 3_600_000)} hours`)
  }
}

const demonstrate = async (): Promise<void> => {
  const folder = mkdtempSync(join(tmpdir(), "daily-quota-"))
  const runCopy = async (label: string): Promise<number> => {
    const { stdout } = await promisify(execFile)(process.execPath, [import.meta.filename, join(folder, "limits.db")])
    console.log(`${label}: ${stdout.trim()}`)
    return parseInt(stdout)
  }
  try {
    const together = await Promise.all([1, 2, 3, 4].map((copy) => runCopy(`Copy ${copy}`)))
    assert.deepEqual([together.reduce((sum, done) => sum + done), await runCopy("Once more")], [QUOTA, 0])
    console.log(`Five runs spent exactly one quota of ${QUOTA}.`)
  } finally {
    rmSync(folder, { recursive: true })
  }
}

await (process.argv[2] ? geocodeAll(process.argv[2]) : demonstrate())
