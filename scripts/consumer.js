/** Run by check-package.ts in a project that has installed the library from git. test/platforms tries the tarball. */
import { Effect } from "effect"
import { Limiter } from "effect-limits"
import { createLimiter } from "effect-limits/promise"
import assert from "node:assert/strict"
import { existsSync } from "node:fs"

const limiter = createLimiter({ concurrency: 1 })
assert.equal(await Effect.runPromise(Effect.succeed("ran").pipe(Limiter.limit(limiter.effect))), "ran")
assert.ok(existsSync("node_modules/effect-limits/dist/index.d.ts"), "The install built no types")

console.log("The package installs from git")
