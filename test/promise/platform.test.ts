/** The facade among its neighbours: async context, the Effect API and the process. */
import { describe, expect, it } from "@effect/vitest"
import { Clock, Effect, Exit, Scope } from "effect"
import { TestClock } from "effect/testing"
import { build } from "esbuild"
import { AsyncLocalStorage } from "node:async_hooks"
import { spawnSync } from "node:child_process"
import { Keyed, Limiter } from "../../src/index.js"
import { createKeyed, createLimiter, fromEffect } from "../../src/promise/index.js"
import { call, fatesAfter } from "../support/probes.js"
import { onBench } from "../support/promises.js"

describe("a task runs in its caller's async context", () => {
  const storage = new AsyncLocalStorage<string>()
  const users = ["ann", "bo", undefined, "cy"]
  const as = <A>(user: string | undefined, act: () => A) => user === undefined ? act() : storage.run(user, act)

  it.each([{ concurrency: 1 }, { rate: "1/5ms" }, { paused: true }])("whatever starts it: %j", async (options) => {
    const limiter = createLimiter(options)
    const read = limiter.wrap(() => storage.getStore())
    const results = users.map((user) => as(user, read))
    as("operator", () => limiter.resume())
    expect(await Promise.all(results)).toEqual(users)
  })

  it(
    "on every attempt",
    onBench(async ({ limiter: make, outcomes }) => {
      const limiter = make({ rate: "1/s" })
      const seen = users.map((): Array<unknown> => [])
      await outcomes(
        ...users.map((user, i) =>
          as(user, () => limiter.run(() => Promise.reject(seen[i].push(storage.getStore())), { retry: 2, timeout: 50 }))
        )
      )
      expect(seen).toEqual(users.map((user) => [user, user, user]))
    })
  )
})

describe("Effect and Promise code share one budget", () => {
  it.effect("of a limiter made with Effect, until its scope closes", () =>
    Effect.gen(function*() {
      const [clock, scope] = [yield* Clock.Clock, yield* Scope.make()]
      const limiter = yield* Scope.provide(Limiter.make({ rate: "1/s" }), scope)
      const run = () =>
        fromEffect(limiter).run(() => clock.currentTimeMillisUnsafe()).catch((error) => error.reason._tag)
      const [first, between, second, last] = [run(), yield* call(limiter), run(), run()]
      yield* TestClock.adjust(2000)
      yield* Scope.close(scope, Exit.void)
      expect([between.fate, ...yield* Effect.promise(() => Promise.all([first, second, last]))])
        .toEqual([1000, 0, 2000, "Closed"])
    }))

  it.effect("of a limiter made with createLimiter", () =>
    Effect.gen(function*() {
      const limiter = createLimiter({ concurrency: 1, clock: yield* Clock.Clock })
      const permit = yield* Effect.promise(() => limiter.acquire())
      const probe = yield* call(limiter.effect)
      yield* TestClock.adjust(300)
      permit.release()
      expect(yield* fatesAfter(0, probe)).toEqual([300])
      expect(fromEffect(limiter.effect)).toBe(limiter)
    }))

  it.effect("of each key", () =>
    Effect.gen(function*() {
      const made = yield* Keyed.make({ rate: "1/s" })
      for (const keyed of [fromEffect(made), createKeyed({ rate: "1/s", clock: yield* Clock.Clock })]) {
        yield* Effect.promise(() => keyed.get("a").run(() => {}))
        expect((yield* call(Keyed.get(keyed.effect, "a"), { maxWait: 0 })).fate).toBe("WaitExceeded@0")
      }
    }))
})

it("a process stays alive for a waiting call, and exits by itself once its limiters are idle", async () => {
  const contents = `
    import { all, createKeyed, createLimiter } from "./src/promise/index.ts"
    const attempt = (promise) => promise.catch((error) => error.reason?._tag ?? error)
    const hourly = createLimiter({ name: "hourly", rate: "1/hour", maxWait: "1 day" })
    const keyed = createKeyed({ rate: "1/day" })
    const quick = createLimiter({ rate: "1/30ms" })
    hourly.subscribe(() => {})
    await all([hourly, keyed.get("a")]).run(() => {}, { timeout: "1 hour", retry: 3 })
    const controller = new AbortController()
    const ends = [
      attempt(keyed.get("a").run(() => {}, { signal: controller.signal })),
      attempt(quick.run(() => Promise.reject("down"), { signal: controller.signal, retry: { delay: "20s" } })),
      attempt(hourly.run(() => {}))
    ]
    console.log(await quick.run(() => "waited", { maxWait: "1 hour" }))
    controller.abort("aborted")
    hourly.clear()
    quick.holdFor("1 hour")
    console.log(String(await Promise.all(ends)))
  `
  const { outputFiles: [script] } = await build({
    stdin: { contents, resolveDir: process.cwd() },
    bundle: true,
    format: "esm",
    packages: "external",
    write: false
  })
  const child = spawnSync(process.execPath, ["--input-type=module"], {
    input: script.text,
    encoding: "utf8",
    timeout: 15_000
  })
  expect(child).toMatchObject({ status: 0, stderr: "", stdout: "waited\naborted,aborted,Cleared\n" })
})
