/** Random histories played on a limiter and on the reference, step by step. Every start and refusal must agree. */
import { Effect, type Scope } from "effect"
import { TestClock } from "effect/testing"
import * as fc from "fast-check"
import assert from "node:assert/strict"
import { describe, it } from "vitest"
import * as Keyed from "../../src/Keyed.js"
import * as Limiter from "../../src/Limiter.js"
import type { InvalidOptions } from "../../src/LimiterError.js"
import { type Fate, pendingSleeps } from "../support/probes.js"
import { forAll } from "../support/seeded.js"
import * as Any from "./arbitraries.js"
import { type Driven, throughEffect, throughPromise } from "./drivers.js"
import { type LimiterModel, type ModelCall, Reference } from "./reference.js"

const { op, pick } = Any

const step = fc.oneof(
  op(30, "call", { request: Any.request, facade: fc.boolean() }),
  op(14, "advance", { millis: Any.millis }),
  op(14, "finish", { pick, ok: fc.boolean() }),
  op(4, "interrupt", { pick }),
  op(6, "settle", { pick, amount: Any.amount }),
  op(1, "setPriority", { pick, priority: fc.integer({ min: -1, max: 3 }) }),
  op(1, "clear", { pick }),
  op(1, "pause", {}),
  op(3, "resume", {}),
  op(1, "holdFor", { millis: Any.millis }),
  op(1, "reset", {}),
  op(1, "setCap", { concurrency: Any.cap }),
  op(1, "setMaxWait", { maxWait: Any.defaultMaxWait }),
  op(1, "setOrder", { queue: Any.queue }),
  op(2, "setRate", { pick, limit: Any.limit, window: Any.span })
)

type Step = typeof step extends fc.Arbitrary<infer A> ? A : never

/** A limiter that should behave as one reference per key. */
interface Subject {
  readonly keys: number
  readonly without: ReadonlyArray<Step["op"]>
  readonly make: (options: LimiterModel) => Effect.Effect<(key: number) => Limiter.Limiter, InvalidOptions, Scope.Scope>
}

const single: Subject = {
  keys: 1,
  without: [],
  make: (options) => Effect.map(Limiter.make(options), (limiter) => () => limiter)
}

/** Each limit in a limiter of its own. Nobody else uses them, so no claim can change a start. */
const split: Subject = {
  keys: 1,
  without: ["reset", "setCap", "setMaxWait", "setOrder", "setRate"],
  make: ({ rate, ...rest }) =>
    Effect.gen(function*() {
      const capped = yield* Limiter.make(rest)
      const rated = yield* Effect.forEach(rate, (rate) => Limiter.make({ rate }))
      const limiter = Limiter.all([Limiter.all(rated), capped, rated[0]])
      return () => limiter
    })
}

const keyed: Subject = {
  keys: 3,
  without: ["setRate"],
  make: (options) => Effect.map(Keyed.make<number>(options), (keyed) => (key) => Keyed.get(keyed, key))
}

const choose = <A>(items: ReadonlyArray<A>, index: number): Array<A> =>
  items.length === 0 ? [] : [items[index % items.length]]

const parse = (fate: Fate): [kind: string, time: number] =>
  typeof fate === "number" ? ["started", fate] : [fate.split("@")[0], Number(fate.split("@")[1] ?? 0)]

const play = Effect.fnUntraced(function*(subject: Subject, options: LimiterModel, steps: Array<[Step, number]>) {
  const limiterOf = yield* subject.make(options)
  const real: Array<Driven> = []
  const expected: Array<ModelCall> = []
  const settled = new Set<ModelCall>()
  const verdicts = (id: number) => parse(real[id].fate)[0] === "WaitExceeded" ? real[id] : undefined
  const models = Array.from({ length: subject.keys }, () => new Reference(options, verdicts))
  const owners: Array<Reference> = []
  const startedOn = (model: Reference) =>
    expected.filter(({ fate, id }) => owners[id] === model && typeof fate === "number")
  const quiet = TestClock.adjust(0)

  const apply = Effect.fnUntraced(function*(step: Step, limiter: Limiter.Limiter, model: Reference) {
    const update = (changes: Partial<LimiterModel>) =>
      Limiter.update(limiter, changes).pipe(Effect.andThen(quiet), Effect.map(() => model.update(changes)))
    switch (step.op) {
      case "call": {
        const id = real.length
        real.push(yield* (step.facade ? throughPromise : throughEffect)(limiter, { ...step.request, meta: id }))
        yield* quiet
        owners.push(model)
        return void expected.push(model.submit(id, step.request))
      }
      case "advance":
        yield* TestClock.adjust(step.millis)
        return models.forEach((each) => each.runUntil(each.now + step.millis))
      case "finish":
        for (const call of choose(model.running, step.pick)) {
          yield* real[call.id].finish(step.ok)
          model.end(call)
        }
        return
      case "interrupt":
        for (const call of choose([...model.waiting, ...model.running], step.pick)) {
          yield* real[call.id].interrupt
          model.end(call)
        }
        return
      case "settle":
        for (const call of choose(startedOn(model).filter((call) => !settled.has(call)).slice(-4), step.pick)) {
          const actual = typeof call.request.cost === "object" ? { tokens: step.amount } : step.amount
          settled.add(call)
          yield* real[call.id].settle(actual)
          model.settle(call, actual)
        }
        return
      case "setPriority":
        for (const call of choose(model.waiting, step.pick)) {
          yield* Limiter.setPriority(limiter, ({ meta }) => meta === call.id, step.priority)
          yield* quiet
          call.request = { ...call.request, priority: step.priority }
          model.reconsider(false)
        }
        return
      case "clear":
        yield* Limiter.clear(limiter, ({ meta }) => meta as number % 3 === step.pick % 3)
        return model.waiting.forEach((call) => call.id % 3 === step.pick % 3 && model.refuse(call, "Cleared"))
      case "pause":
      case "resume":
        yield* Limiter[step.op](limiter)
        yield* quiet
        model.paused = step.op === "pause"
        return model.reconsider(false)
      case "holdFor":
        yield* Limiter.holdFor(limiter, step.millis)
        yield* quiet
        return model.holdFor(step.millis)
      case "reset":
        yield* Limiter.reset(limiter)
        // It is left open whether an overrun from before a reset still counts.
        for (const call of startedOn(model)) settled.add(call)
        return model.reset()
      case "setCap":
        return yield* update({ concurrency: step.concurrency })
      case "setMaxWait":
        return yield* update({ maxWait: step.maxWait })
      case "setOrder":
        return yield* update({ queue: { aging: undefined!, ...step.queue, capacity: Infinity } })
      case "setRate": {
        const { rate } = model.options
        // With several rates, a new window would leave it open which old rate a new one continues.
        const window = rate.length === 1 && !rate[0].align ? { window: step.window } : {}
        const changed = step.pick % rate.length
        return yield* update({
          rate: rate.map((each, i) => i === changed ? { ...each, ...window, limit: step.limit } : each)
        })
      }
    }
  })

  const compare = Effect.fnUntraced(function*(where: string) {
    yield* quiet
    for (const model of models) model.runUntil(model.now)
    for (const { fate, id } of expected) {
      const [[kind, time], [realKind, realTime]] = [parse(fate), parse(real[id].fate)]
      assert(kind === realKind && Math.abs(time - realTime) < 1e-3, `${where}: call ${id}: ${real[id].fate} ≠ ${fate}`)
    }
    for (const [key, model] of models.entries()) {
      const { rates, running, waiting } = yield* Limiter.stats(limiterOf(key))
      const queue = (yield* Limiter.waiting(limiterOf(key))).map(({ meta }) => meta)
      assert.deepEqual([running, waiting], [model.running.length, model.waiting.length], `${where}: counts`)
      assert.deepEqual(queue, model.queue().map(({ id }) => id), `${where}: queue`)
      for (const [i, ledger] of model.ledgers.entries()) {
        if (ledger.rate.algorithm === "spaced") continue
        const left = Math.max(0, ledger.largestCost - ledger.used(model.now))
        assert(Math.abs(rates[i].remaining - left) < 1e-4, `${where}: rate ${i}: ${rates[i].remaining} ≠ ${left}`)
      }
    }
    if (models.every((model) => model.waiting.length === 0)) assert.equal(yield* pendingSleeps, 0, `${where}: timers`)
  })

  for (const [index, [step, anyKey]] of steps.entries()) {
    if (subject.without.includes(step.op)) continue
    const key = anyKey % subject.keys
    yield* apply(step, limiterOf(key), models[key])
    yield* compare(`step ${index}`)
  }
})

const history = fc.array(fc.tuple(step, pick), { maxLength: 70, size: "max" })

const agrees = (subject: Subject, rates: Parameters<typeof Any.limiterOf>[0], runs: number) => () =>
  forAll(fc.tuple(Any.limiterOf(rates), history), runs, ([options, steps]) => play(subject, options, steps))

const someRates = fc.array(Any.anyRate, { minLength: 1, maxLength: 3 })

/** Calls of mixed weight that all wait, so that many are held up only by the one ahead. */
const crowd = fc.tuple(
  Any.anyRate.map((rate) => Any.plainLimiter({ ...rate, limit: 4, ...rate.burst && { burst: 4 } })),
  fc.array(
    fc.tuple(
      fc.oneof(
        op(3, "call", { request: Any.patientRequest, facade: fc.boolean() }),
        op(1, "interrupt", { pick }),
        step
      ),
      pick
    ),
    { maxLength: 40, size: "max" }
  )
)

describe("agrees with the reference", () => {
  it("a crowded queue", () => forAll(crowd, 100, ([options, steps]) => play(single, options, steps)))
  it("a cap alone", agrees(single, fc.constant([]), 60))
  for (const [name, kind] of Object.entries(Any.variants)) it(name, agrees(single, fc.tuple(Any.rateOf(kind)), 60))
  it("several rates and units", agrees(single, someRates, 120))
  it("all, over one limiter per limit", agrees(split, someRates, 120))
  it("keys, evicted along the way", agrees(keyed, someRates, 120))
})
