import { build } from "esbuild"
import { execFile } from "node:child_process"
import { copyFileSync, mkdtempSync, rmSync } from "node:fs"
import { createRequire } from "node:module"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { promisify } from "node:util"
import { runInNewContext } from "node:vm"
import { expect, it, onTestFinished } from "vitest"
import { memoize } from "../../src/promise/index.js"

it("plain data from another realm has the key of the same data from this one", async () => {
  const make = () => [{ a: [1] }, new Map([[1, new Set([2])]]), new Date(5), new Int8Array([1]), new ArrayBuffer(1)]
  let runs = 0
  const get = memoize((_: unknown) => ++runs)
  expect([await get(make()), await get(runInNewContext(`(${make})()`))]).toEqual([1, 1])
})

it.each([
  "new (class Object {})()",
  "new (class Array extends globalThis.Array {})()",
  "new (function Map() {})()",
  "Object.create({ constructor: Object })",
  "Object.create(Object.create(null))",
  "new WeakMap()"
])("%s from another realm is still refused", async (source) => {
  await expect(memoize((_: unknown) => 1)(runInNewContext(source))).rejects.toThrow("it is an instance of")
})

it("memoize and the disk cache work under Jest", async () => {
  const root = mkdtempSync(join(tmpdir(), "effect-limits-jest-"))
  onTestFinished(() => rmSync(root, { recursive: true }))
  await build({
    stdin: {
      contents: `export { memoize } from "./promise/index.js"; export { diskCache } from "./disk/index.js"`,
      resolveDir: join(import.meta.dirname, "../../src")
    },
    bundle: true,
    platform: "node",
    outfile: join(root, "library.js"),
    logLevel: "silent"
  })
  copyFileSync(join(import.meta.dirname, "underJest.cjs"), join(root, "memo.test.js"))
  const config = JSON.stringify({ rootDir: root, transform: {}, cacheDirectory: join(root, "cache"), watchman: false })
  const jest = createRequire(import.meta.url).resolve("jest/bin/jest")
  const { stdout } = await promisify(execFile)(process.execPath, [jest, "--json", "--runInBand", "--config", config])
  expect(JSON.parse(stdout)).toMatchObject({ numPassedTests: 2, numTotalTests: 2 })
}, 120_000)
