import { Effect } from "effect"
import { TestClock } from "effect/testing"
import * as fc from "fast-check"
import assert from "node:assert/strict"
import { it } from "vitest"
import { pendingSleeps, times } from "../support/probes.js"
import { forAll, onTestClock, seeded } from "../support/seeded.js"
import * as Any from "./arbitraries.js"
import { costOn, makeLedger } from "./ledgers.js"
import * as W from "./world.js"

const { op } = Any

const step = fc.oneof(op(20, "arrive", W.arrival), op(5, "advance", { millis: Any.millis }), {
  weight: 4,
  arbitrary: W.control
})

type Step = typeof step extends fc.Arbitrary<infer A> ? A : never

const perform = (world: W.World, step: Step) =>
  step.op === "advance"
    ? TestClock.adjust(step.millis)
    : Effect.sync(() => step.op === "arrive" ? world.arrive(step) : world.apply(step))

const history = <A>(step: fc.Arbitrary<A>) => fc.array(step, { maxLength: 45, size: "max" })

const assertAnswered = Effect.fnUntraced(function*(world: W.World) {
  for (const { answer, arrival, began, id } of yield* world.finish) {
    assert(answer !== undefined, `job ${id} (${arrival.way}) neither ran nor was reported`)
    assert(began.length <= 1, `job ${id} ran twice`)
    if (arrival.way === "map" || arrival.way === "forEach") continue
    assert(!answer.startsWith("done") || began.length === 1, `job ${id} is done, and never ran`)
  }
  for (const limiter of world.limiters) assert.deepEqual([limiter.stats().running, limiter.stats().waiting], [0, 0])
  assert.equal(yield* pendingSleeps, 0)
})

it("keeps its invariants under every control, and runs or reports every item", () =>
  forAll(fc.tuple(W.webOptions, history(step)), 120, ([options, steps]) =>
    Effect.gen(function*() {
      const world = yield* W.makeWorld(options)
      for (const step of steps) yield* Effect.andThen(perform(world, step), world.check())
      yield* assertAnswered(world)
    })))

const idleControls = {
  update: ({ limiters, settings }: W.World, i: number) => limiters[i].update(structuredClone(settings[i]) ?? {}),
  resume: ({ limiters }: W.World, i: number) => limiters[i].stats().paused ? limiters[i].pause() : limiters[i].resume(),
  holdFor: ({ limiters }: W.World, i: number) => limiters[i].holdFor(0),
  clear: ({ limiters }: W.World, i: number) => limiters[i].clear(() => false),
  setPriority: ({ limiters }: W.World, i: number) => limiters[i].setPriority(({ priority }) => priority === 0, 0),
  look: ({ limiters }: W.World, i: number) => [
    limiters[i].stats(),
    limiters[i].waiting(),
    limiters[i].subscribe(() => {})()
  ],
  blink: ({ limiters }: W.World, i: number) =>
    i < W.MEMBERS && !limiters[i].stats().paused && [limiters[i].pause(), limiters[i].resume()]
}

const idleControl = fc.tuple(
  fc.constantFrom(...Object.keys(idleControls) as Array<keyof typeof idleControls>),
  W.target
)

it("starts every task at the same instant with and without controls that change nothing", () =>
  fc.assert(
    fc.property(
      W.webOptions,
      history(fc.tuple(step, fc.array(idleControl, { maxLength: 3 }))),
      async (options, steps) => {
        const play = Effect.fnUntraced(function*(meddle: boolean) {
          const world = yield* W.makeWorld(options)
          for (const [step, controls] of steps) {
            yield* Effect.andThen(perform(world, step), world.check())
            for (const [name, target] of meddle ? controls : []) {
              idleControls[name](world, target)
            }
            yield* world.check()
          }
          return (yield* world.finish).map(({ answer, began }) => [began, answer])
        })
        assert.deepEqual(await onTestClock(play(true)), await onTestClock(play(false)))
      }
    ),
    seeded(80)
  ))

const roughStep = fc.oneof(
  op(10, "arrive", W.arrival),
  op(3, "advance", { millis: Any.millis }),
  op(2, "stall", { millis: Any.millis })
)

/** Rates whose verdict on a start does not depend on when other calls end. */
const fromStart = W.memberOptions.map((options) => ({
  ...options,
  rate: options.rate.filter(({ algorithm, countFrom, stepped }) =>
    !countFrom && !stepped && algorithm !== "fixed-window"
  )
}))

it("begins tasks in the order of admission and within each rate, with late timers and slow tasks", () =>
  forAll(
    fc.tuple(
      fc.tuple(...times(4, fromStart)),
      history(roughStep),
      fc.array(fc.constantFrom(0, 0, 40, 300), { minLength: 1 })
    ),
    120,
    ([options, steps, blocks]) =>
      Effect.gen(function*() {
        const world = yield* W.makeWorld(options)
        const begun: Array<W.Job> = []
        world.hooks.began = (job) => world.clock.block(blocks[begun.push(job) % blocks.length])
        const admitted = world.limiters.slice(0, W.MEMBERS).map((member) => {
          const jobs: Array<W.Job> = []
          member.subscribe((event) => event._tag === "Started" && jobs.push(event.call.meta as W.Job))
          return jobs
        })
        for (const step of steps) {
          yield* step.op === "stall" ? Effect.sync(() => world.clock.block(step.millis)) : perform(world, step)
          yield* world.check(false)
        }
        yield* assertAnswered(world)
        admitted.forEach((jobs, member) => {
          const ids = (list: Array<W.Job>) => list.map(({ id }) => id)
          assert.deepEqual(ids(begun.filter((job) => jobs.includes(job))), ids(jobs), `the order at member ${member}`)
          for (const ledger of world.settings[member]!.rate.map(makeLedger)) {
            for (const { arrival, began: [at], id } of jobs) {
              const cost = costOn(ledger, arrival.request.cost)
              assert(ledger.allows(at + 2e-3, cost), `job ${id} began at ${at}, over the rate of member ${member}`)
              if (cost > 0) ledger.charge(at, cost)
            }
          }
        })
      })
  ))

/** Targets that all need member 0. */
const throughFirst = fc.constantFrom(0, 6, 7, 8, 9)

const crowd = fc.array(
  fc.record({
    target: throughFirst,
    way: fc.constantFrom("run", "limit", "acquire"),
    tenant: fc.constantFrom("a", "b", "c"),
    calls: fc.constantFrom(1, 3, 12),
    after: fc.constantFrom(0, 0, 35, 200),
    update: fc.boolean()
  }),
  { minLength: 2, maxLength: 10, size: "max" }
)

it("lets no tenant wait more than a round or two, whichever members and keys its calls need", () =>
  forAll(fc.tuple(crowd, fc.constantFrom("fifo", "fair")), 60, ([bursts, order]) =>
    Effect.gen(function*() {
      const roomy = { concurrency: 100, rate: [], maxWait: Infinity, queue: { order } }
      const world = yield* W.makeWorld([{ ...roomy, concurrency: 1, queue: { order: "fair" } }, roomy, roomy, roomy])
      const request = { cost: undefined, permits: 1, priority: 0, maxWait: undefined }
      /** By tenant that has a call waiting, the starts of others since it was last served. */
      const passedBy = new Map<string, number>()
      let worst = 0
      world.hooks.began = ({ arrival: { tenant } }) => {
        passedBy.delete(tenant)
        for (
          const other of new Set(world.jobs.filter((job) => job.began.length === 0).map((job) => job.arrival.tenant))
        ) {
          if (other !== tenant) worst = Math.max(worst, passedBy.set(other, (passedBy.get(other) ?? 0) + 1).get(other)!)
        }
      }
      for (const { after, calls, update, ...arrival } of bursts) {
        yield* TestClock.adjust(after)
        for (let i = 0; i < calls; i++) world.arrive({ ...arrival, request, takes: 10 })
        if (update) world.limiters[0].update({ rate: `${1000 + calls}/s` })
        yield* world.check()
      }
      yield* assertAnswered(world)
      // Two other tenants, for the rest of the round under way and one more.
      assert(worst <= 4, `a tenant was passed ${worst} times`)
    })))
