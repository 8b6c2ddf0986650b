import { Effect } from "effect"
import * as fc from "fast-check"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { isDeepStrictEqual } from "node:util"
import { afterEach, beforeEach, expect, it, vi } from "vitest"
import { diskCache } from "../../src/disk/index.js"
import * as Memo from "../../src/Memo.js"
import { memoize, type MemoizeOptions } from "../../src/promise/index.js"
import { range, timed } from "../pipeline/support.js"
import { seeded } from "../support/seeded.js"
import { distinct, opaque } from "./values.js"

let directory: string
beforeEach(() => void (directory = fs.mkdtempSync(join(tmpdir(), "effect-limits-"))))
afterEach(() => fs.rmSync(directory, { recursive: true }))

/** As a new process would make it: with nothing in memory. */
const reopen = <A>(fn: (...args: Array<unknown>) => A, options: MemoizeOptions<Array<unknown>> = {}) =>
  memoize(fn, { storage: diskCache(directory), name: "test", ...options })

const files = (): Array<string> =>
  fs.readdirSync(directory, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name))

const miss = (): unknown => "miss"

/** A Map's, Set's or object's order, which `isDeepStrictEqual` ignores, shows in the text. */
const expectSame = (actual: unknown, expected: unknown): void => {
  expect(fc.stringify(actual)).toBe(fc.stringify(expected))
  expect(isDeepStrictEqual(actual, expected), fc.stringify(expected)).toBe(true)
}

it("a result outlives its function, in either API", async () => {
  await reopen(() => ({ id: 1 }))("key")
  const read = Memo.make((_: string) => Effect.sync(miss), {
    storage: diskCache(pathToFileURL(directory)),
    name: "test"
  })
  expect(await Effect.runPromise(Effect.flatMap(read, (get) => get("key")))).toEqual({ id: 1 })
})

it("reads the files of format version 1", async () => {
  fs.cpSync(join(import.meta.dirname, "fixtures/v1"), directory, { recursive: true })
  const get = reopen(miss, { name: "fixture" })
  expectSame(await get("every kind", distinct()), distinct())
  const linked = await get("shared parts") as { list: Array<unknown>; first: unknown; self: unknown }
  expect(linked.self).toBe(linked)
  expect(linked.list[1]).toBe(linked.first)
  expect(linked.first).toEqual(new Set([1]))
})

it("gives back what was stored, or stores nothing and says so", async () => {
  const values = fc.anything({
    withBigInt: true,
    withDate: true,
    withMap: true,
    withSet: true,
    withTypedArray: true,
    withNullPrototype: true,
    stringUnit: "binary"
  })
  for (const [n, value] of [...distinct(), ...await fc.sample(values, seeded(150))].entries()) {
    await reopen(() => value)(n)
    expectSame(await reopen(miss)(n), value)
  }
  for (const [what, value] of opaque) {
    const onStorageError = vi.fn()
    expect((await reopen(() => ({ value }), { onStorageError })(what)).value === value).toBe(true)
    expect(onStorageError.mock.calls[0][0].message).toContain(what)
    expect(await reopen(miss, { timeToLive: 1e9 })(what)).toBe("miss")
    await reopen(miss).invalidate(what)
  }
})

it("a torn, altered, misplaced or newer file is a miss, and is replaced", async () => {
  await reopen(() => "other")("other key")
  const [other] = files()
  await reopen(() => "stored")()
  const file = files().find((path) => path !== other)!
  const text = fs.readFileSync(file, "utf8")
  const damaged = [
    ...range(text.length - 1).map((length) => text.slice(0, length)),
    text.replace("\"stored\"", "\"forged\""),
    text.replace("cache 1", "cache 2"),
    "\0".repeat(text.length),
    fs.readFileSync(other, "utf8")
  ]
  for (const content of damaged) {
    fs.writeFileSync(file, content)
    expect(await reopen(miss)()).toBe("miss")
  }
  expect(await reopen(() => "again")()).toBe("miss")
})

it("readers see whole files while several writers race", async () => {
  const big = (n: number) => String(n).repeat(300_000)
  await reopen(() => big(0))()
  const [file] = files()
  let writing = true
  const writers = Promise.all(range(8).map((n) => reopen(() => big(n), { timeToLive: 0.001 })()))
    .finally(() => writing = false)
  do expect((await fs.promises.readFile(file, "utf8")).endsWith("\"}\n")).toBe(true)
  while (writing)
  await writers
  expect(files()).toEqual([file])
})

timed("a lifetime counts from the first run, not from the read", async ({ advance, clock }) => {
  const options = { clock, timeToLive: 100 }
  await reopen(() => "stored", options)()
  await advance(99)
  const get = reopen(miss, options)
  expect(await get()).toBe("stored")
  await advance(1)
  expect(await get()).toBe("miss")
})

it("names and arguments stay out of paths and files, and names keep functions apart", async () => {
  const names = ["../up", "a/b", "A/B", "con", "x".repeat(500)]
  for (const [n, name] of names.entries()) await reopen(() => n, { name })("../secret-token")
  for (const [n, name] of names.entries()) expect(await reopen(miss, { name })("../secret-token")).toBe(n)
  for (const file of files()) {
    expect(file.slice(directory.length)).toMatch(/^(.[0-9a-f]{64}){2}$/)
    expect(fs.readFileSync(file, "utf8")).not.toContain("secret")
  }
  expect(files().length).toBe(names.length)
})

it("keeps no failure; invalidate and clear reach the disk, also behind a write", async () => {
  await expect(reopen(() => Promise.reject("no"))()).rejects.toBe("no")
  expect(files()).toEqual([])
  await reopen(() => "kept", { name: "other" })(1)
  let forgotten: Promise<void> | undefined
  const get = reopen((n) => {
    if (n === 3) setImmediate(() => forgotten = get.invalidate(3))
    return "stored"
  })
  await Promise.all([get(1), get(2), get(3)])
  await Promise.all([forgotten, get.invalidate(1)])
  expect(await Promise.all([1, 2, 3].map((n) => reopen(miss)(n)))).toEqual(["miss", "stored", "miss"])
  await get.clear()
  expect(files().length).toBe(1)
})

it("a storage that fails harms no call", async () => {
  fs.writeFileSync(join(directory, "file"), "")
  const onStorageError = vi.fn()
  const get = reopen(() => 1, { storage: diskCache(join(directory, "file")), onStorageError })
  expect(await get()).toBe(1)
  expect(onStorageError.mock.calls).toMatchObject([[{ code: "ENOTDIR" }], [{ code: "ENOTDIR" }]])
  await expect(get.clear()).rejects.toMatchObject({ code: "ENOTDIR" })
})

it("prune deletes old results and nothing else", async () => {
  await reopen(() => "old")(1)
  const [old] = files()
  const foreign = join(old, "../notes.txt")
  fs.writeFileSync(foreign, "")
  for (const path of [old, foreign]) fs.utimesSync(path, 0, 0)
  await reopen(() => "new")(2)
  expect(await diskCache(directory).prune("1 day")).toBe(1)
  expect([fs.existsSync(old), fs.existsSync(foreign), await reopen(miss)(2)]).toEqual([false, true, "new"])
  expect(await diskCache(join(directory, "absent")).prune(0)).toBe(0)
})

it("needs a directory and a name", () => {
  expect(() => diskCache("")).toThrow(/directory/)
  expect(() => memoize(miss, { storage: diskCache(directory) })).toThrow(/Invalid name/)
})

it("prime reaches the disk, and fails if it cannot", async () => {
  await reopen(miss)("key")
  await reopen(miss).prime(["key"], "primed")
  expect(await reopen(miss)("key")).toBe("primed")
  await expect(reopen(miss).prime(["key"], new Error("e"))).rejects.toThrow("Cannot keep the result on disk")
})
