/** Every callback that a user can give calls a random control or aborts, and says whose async context it ran in. */
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import * as fc from "fast-check"
import assert from "node:assert/strict"
import { afterEach, expect, it, vi } from "vitest"
import { Limiter, Pipeline, WorkQueue } from "../../src/index.js"
import * as P from "../../src/promise/index.js"
import { pendingSleeps } from "../support/probes.js"
import { forAll } from "../support/seeded.js"
import * as Any from "./arbitraries.js"
import { checkInvariants } from "./invariants.js"
import { storage } from "./world.js"

const actions = [
  "nothing",
  "pause",
  "resume",
  "update",
  "reorder",
  "holdFor",
  "reset",
  "clear",
  "setPriority",
  "call",
  "abort",
  "look",
  "close"
] as const

const uses = ["run", "limit", "map", "forEach", "queue", "effectQueue", "debounce", "batch", "memoize"] as const

const action = fc.oneof(
  { weight: 30, arbitrary: fc.constantFrom(...actions.slice(0, -1)) },
  { weight: 1, arbitrary: fc.constant("close" as const) }
)

const script = fc.record({
  deeds: fc.array(fc.tuple(action, fc.nat(4), Any.pick), { minLength: 10, maxLength: 150, size: "max" }),
  steps: fc.array(fc.tuple(fc.constantFrom(...uses), fc.nat(4), fc.constantFrom(0, 0, 15, 120)), {
    maxLength: 14,
    size: "max"
  })
})

const heard = new Set<string>()

afterEach(() => void vi.restoreAllMocks())

it("lets any callback call any control, and runs each in its own caller's async context", async () => {
  const logged = vi.spyOn(console, "log").mockImplementation(() => {})
  await forAll(script, 100, ({ deeds, steps }) =>
    Effect.gen(function*() {
      const clock = yield* TestClock.testClockWith(Effect.succeed)
      const run = Effect.runPromiseWith(yield* Effect.context<never>())
      const left = [...deeds]
      const faults: Array<string> = []
      const open = new Set<string>()
      const controllers: Array<AbortController> = []
      let limiters: Array<P.Limiter> = []

      const track = (name: string, promise: Promise<unknown>) => {
        open.add(name)
        void promise.catch((error) => {
          const expected = error instanceof P.LimiterError || ["down", "aborted"].includes(error)
            || error.name === "TimeoutError"
          if (!expected && !/interrupt/i.test(error.message)) faults.push(`${name} failed with ${error.stack}`)
        }).then(() => open.delete(name))
      }

      const meddle = () => {
        const [action, target, pick] = limiters.length > 0 && left.pop() || ["nothing", 0, 0]
        const limiter = limiters[target]
        if (action === "update") limiter.update({ concurrency: 1 + pick % 3, rate: `${2 + pick}/100ms` })
        else if (action === "reorder") limiter.update({ queue: { order: pick % 2 ? "fair" : comparator } })
        else if (action === "holdFor") limiter.holdFor(pick * 10)
        else if (action === "clear") {
          limiter.clear(pick % 2 ? undefined : callback("clear", undefined, ({ id }) => id % 2 === 0))
        } else if (action === "setPriority") limiter.setPriority(({ id }) => id % 2 === 0, pick % 3)
        else if (action === "call") track(`nested ${left.length}`, limiter.run(() => {}))
        else if (action === "abort") controllers.at(-1 - pick % 3)?.abort("aborted")
        else if (action === "look") void [limiter.stats(), limiter.waiting()]
        else if (action !== "nothing") void limiter[action]()
      }

      /** `owner` is undefined for one that belongs to no call. */
      const callback =
        <Args extends Array<unknown>, A>(name: string, owner: string | undefined, body: (...args: Args) => A) =>
        (...args: Args): A => {
          heard.add(name)
          if (owner !== undefined && storage.getStore() !== owner) {
            faults.push(`${name} of ${owner} saw ${storage.getStore()}`)
          }
          meddle()
          return body(...args)
        }

      const comparator = callback("order", undefined, (a: P.CallInfo, b: P.CallInfo) => a.id % 3 - b.id % 3)
      const classify = callback("classify", undefined, () => undefined)
      const keyed = P.createKeyed({ clock, perKey: callback("perKey", undefined, () => ({ concurrency: 1 })) })
      const ordered = P.createLimiter({ clock, concurrency: 1, queue: { order: comparator } })
      const adaptive = P.createLimiter({
        clock,
        concurrency: P.Adaptive.aimd({ initial: 2, classify }),
        rate: "4/100ms"
      })
      const key = keyed.get("key")
      const shared = storage.run("maker", () => {
        const made = <A>(name: string, result: A) => callback(name, "maker", () => result)
        ordered.subscribe(made("subscribe", undefined))
        return {
          batch: P.batch(made("batch", undefined), { clock, wait: 20, cost: callback("cost", undefined, () => 1) }),
          memoize: P.memoize(made("memoize", 1), { clock, timeToLive: 50 }),
          debounce: P.debounce((owner: string) => callback("debounce", owner, () => {})(), { clock, wait: 20 })
        }
      })
      limiters = [ordered, adaptive, key, P.all([key, ordered, adaptive]), P.any([ordered, adaptive])]

      const use = (how: typeof uses[number], limiter: P.Limiter, me: string): Promise<unknown> => {
        const mine = <Args extends Array<unknown>, A>(name: string, body: (...args: Args) => A) =>
          callback(`${how}: ${name}`, me, body)
        const { signal } = controllers[controllers.push(new AbortController()) - 1]
        let attempts = controllers.length
        const work = Effect.suspend(() =>
          Effect.andThen(Effect.sleep(10), attempts++ % 5 > 2 ? Effect.succeed(1) : Effect.fail("down"))
        )
        const [task, effect] = [mine("task", () => run(work)), mine("task", () => work)]
        const options = {
          retry: { times: 2, delay: 5, while: mine("while", () => true) },
          settle: mine("settle", () => 1)
        }
        const flow = {
          perItem: mine("perItem", () => undefined),
          until: mine("until", () => false),
          errors: "settled" as const
        }
        const items = {
          [Symbol.iterator]: () => ({ next: mine("source", ((n = 0) => () => ({ done: n++ === 3, value: n }))()) })
        }
        const hooks = {
          onSuccess: mine("onSuccess", () => Effect.void),
          onError: mine("onError", () => Effect.void),
          onRefused: mine("onRefused", () => Effect.void)
        }
        const onProgress = mine("onProgress", () => Effect.void)
        if (how === "run") return limiter.run(task, { ...options, signal, timeout: 50 })
        if (how === "map") return limiter.map(items, task, { ...options, ...flow, onProgress, signal })
        if (how === "limit") {
          return run(Limiter.limit(limiter.effect, { settle: options.settle })(Effect.suspend(effect)), { signal })
        }
        if (how === "forEach") {
          return run(Pipeline.forEach(items, effect, { ...options, ...flow, onProgress, limiter: limiter.effect }), {
            signal
          })
        }
        if (how === "queue") {
          const queue = P.createWorkQueue(task, { limiter, retry: options.retry, queue: { capacity: 1 }, ...hooks })
          return Promise.allSettled([1, 2, 3].map((item) => queue.put(item, { signal }))).then(queue.drain)
        }
        if (how !== "effectQueue") return (shared[how] as (me: string) => Promise<unknown>)(me)
        return run(
          Effect.scoped(Effect.gen(function*() {
            const queue = yield* WorkQueue.make(effect, { limiter: limiter.effect, retry: options.retry, ...hooks })
            for (const item of [1, 2, 3]) yield* WorkQueue.put(queue, item)
            yield* WorkQueue.drain(queue)
          })),
          { signal }
        )
      }

      const check = Effect.map(Effect.replicateEffect(TestClock.adjust(0), 3), () => {
        const meddling = limiters
        limiters = []
        checkInvariants(meddling.map((limiter) => limiter.effect))
        limiters = meddling
      })
      for (const [index, [how, target, millis]] of steps.entries()) {
        const me = `caller ${index}`
        track(`${how} of ${me}`, storage.run(me, use, how, limiters[target], me))
        yield* Effect.andThen(TestClock.adjust(millis), check)
      }
      yield* TestClock.adjust(1000)
      left.length = 0
      for (const limiter of limiters) limiter.resume()
      yield* Effect.andThen(Effect.replicateEffect(TestClock.adjust("1 minute"), 3), check)
      assert.deepEqual([faults, [...open], logged.mock.calls], [[], [], []])
      for (const limiter of limiters) assert.deepEqual([limiter.stats().running, limiter.stats().waiting], [0, 0])
      assert.equal(yield* pendingSleeps, 0)
    }))
  expect(heard.size).toBe(38)
})
