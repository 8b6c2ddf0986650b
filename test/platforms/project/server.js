/** For Node, Bun and Deno: loads every entry with `load`, which is `import` or `require`, and prints what it saw. */
import { AsyncLocalStorage } from "node:async_hooks"
import { mkdtempSync, readFileSync } from "node:fs"
import process from "node:process"
import { scenario } from "./scenario.js"

export const report = async (load) => {
  const { exports } = JSON.parse(readFileSync("node_modules/effect-limits/package.json", "utf8"))
  const unloadable = []
  for (const entry of Object.keys(exports).filter((each) => !each.endsWith(".json"))) {
    try {
      await load(`effect-limits${entry.slice(1)}`)
    } catch {
      unloadable.push(entry)
    }
  }
  const modules = await Promise.all(
    ["effect", "effect-limits", "effect-limits/promise", "effect-limits/http"].map(load)
  )
  const { createLimiter, memoize } = modules[2]

  const storage = new AsyncLocalStorage()
  const limiter = createLimiter({ concurrency: 1 })
  const stores = await Promise.all([1, 2, 3].map((id) => storage.run(id, () => limiter.run(() => storage.getStore()))))
  await limiter[Symbol.asyncDispose]()

  const { diskCache } = await load("effect-limits/disk")
  const directory = mkdtempSync("cache-")
  const cached = []
  for (const value of ["first", "second"]) {
    cached.push(await memoize(() => value, { storage: diskCache(directory), name: "value" })())
  }

  const { bun, deno, node } = process.versions
  const runtime = bun ? "Bun" : deno ? "Deno" : `Node ${parseInt(node)}`
  console.log(JSON.stringify({ ...await scenario(...modules), runtime, unloadable, stores, cached }))
}
