import { build } from "esbuild"
import { execFile } from "node:child_process"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { promisify } from "node:util"
import { expect, it, onTestFinished, vi } from "vitest"
import * as Disk from "../../src/disk/index.js"
import { after, entries, fate, finish, starts, work } from "./support.js"

const makeDirectory = (): string => {
  const directory = mkdtempSync(join(tmpdir(), "effect-limits-"))
  onTestFinished(() => rmSync(directory, { recursive: true }))
  return directory
}

const setUp = (getPrice: (item: string) => unknown, retry?: unknown) =>
  after("faast.js", { getPrice, retry, directory: makeDirectory() }, { "effect-limits/disk": Disk })

it("applies concurrency, rate and burst, and a remembered call spends nothing", async () => {
  const { limiter, price } = await setUp(work)
  const prices = Promise.all([..."abcdea"].map((item) => price(item)))
  // The disk answers in real time, and in any order.
  await vi.waitFor(() => expect(limiter.stats()).toMatchObject({ running: 2, waiting: 3 }), 10_000)
  expect(await finish(prices)).toEqual([..."abcdea"])
  expect(starts.map((start) => Number(start.slice(2)))).toEqual([0, 0, 100, 1000, 2000])
  expect(await price("e")).toBe("e")
  expect(limiter.stats().totals.started).toBe(5)
})

it.each([
  ["a count", 2, 3],
  ["a predicate", { times: 5, while: (_: unknown, attempt: number) => attempt < 2 }, 2]
])("retries by %s", async (_, retry, attempts) => {
  const { price } = await setUp(work, retry)
  const outcome = fate(price("bad"))
  await vi.waitFor(() => expect(starts).toHaveLength(1), 10_000)
  expect(await finish(outcome)).toBe("Error")
  expect(starts).toHaveLength(attempts)
})

it("keeps results for the next process", async () => {
  const directory = makeDirectory()
  const outfile = join(directory, "program.mjs")
  const source = (entry: string) => join(import.meta.dirname, "../../src", entry, "index.ts")
  await build({
    stdin: {
      contents: `Object.assign(globalThis, { directory: "cache", retry: 0, getPrice: () => process.argv[2] })
        ${entries.get("faast.js")}
        console.log(await price("tea"))`,
      loader: "ts",
      resolveDir: import.meta.dirname
    },
    alias: { "effect-limits/promise": source("promise"), "effect-limits/disk": source("disk") },
    bundle: true,
    format: "esm",
    platform: "node",
    outfile
  })
  const priceIn = async (fresh: string) =>
    (await promisify(execFile)(process.execPath, [outfile, fresh], { cwd: directory })).stdout.trim()
  expect([await priceIn("first"), await priceIn("second")]).toEqual(["first", "first"])
})
