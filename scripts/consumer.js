/** Run by check-package.ts in a project that has only effect and this library. The argument is Node's major version. */
import { Effect } from "effect"
import { Limiter } from "effect-limits"
import manifest from "effect-limits/package.json" with { type: "json" }
import { createLimiter } from "effect-limits/promise"
import assert from "node:assert/strict"
import { AsyncLocalStorage } from "node:async_hooks"

assert.equal(process.versions.node.split(".")[0], process.argv[2])

for (const entry of Object.keys(manifest.exports)) {
  const loading = import(`effect-limits${entry.slice(1)}`, entry.endsWith(".json") ? { with: { type: "json" } } : {})
  if (/react|solid/.test(entry)) await assert.rejects(loading, /Cannot find package '(react|solid-js)'/)
  else assert.notEqual(Object.keys(await loading).length, 0, entry)
}

const storage = new AsyncLocalStorage()
const limiter = createLimiter({ concurrency: 1, rate: "2/50ms" })
const began = performance.now()
const seen = await Promise.all([1, 2, 3].map((id) => storage.run(id, () => limiter.run(() => storage.getStore()))))
assert.deepEqual(seen, [1, 2, 3])
assert.ok(performance.now() - began >= 50)
await assert.rejects(limiter.run(() => new Promise(() => {}), { timeout: 5, releaseOnAbort: true }), {
  name: "TimeoutError"
})
assert.equal(await Effect.runPromise(Effect.succeed("ran").pipe(Limiter.limit(limiter.effect))), "ran")
await limiter[Symbol.asyncDispose]()

console.log(`The installed package works on Node ${process.versions.node}`)
