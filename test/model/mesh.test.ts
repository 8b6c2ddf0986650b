/**
 * Random webs of `all` and `any` over limiters that are also used alone. Which call wins a contested member is policy,
 * so start times are not predicted: each history is checked against what must hold under any policy.
 */
import { Clock, Effect } from "effect"
import { TestClock } from "effect/testing"
import * as fc from "fast-check"
import assert from "node:assert/strict"
import { it } from "vitest"
import * as Limiter from "../../src/Limiter.js"
import { fromEffect } from "../../src/promise/index.js"
import { call, fates, keepBusy, pendingSleeps, type Probe, times } from "../support/probes.js"
import { forAll, onTestClock, seeded } from "../support/seeded.js"
import * as Any from "./arbitraries.js"
import { type Charge, costOn, type Ledger, makeLedger } from "./ledgers.js"
import type { LimiterModel, Request } from "./reference.js"

const MEMBERS = 3

type Shape = number | { readonly mode: "all" | "any"; readonly of: ReadonlyArray<Shape> }

const member = fc.nat(MEMBERS - 1)
const combination = (part: fc.Arbitrary<Shape>): fc.Arbitrary<Shape> =>
  fc.record({ mode: fc.constantFrom("all", "all", "any"), of: fc.array(part, { minLength: 1, maxLength: 3 }) })
const shape = fc.oneof(member, combination(member), combination(fc.oneof(member, combination(member))))

const build = (shape: Shape, members: ReadonlyArray<Limiter.Limiter>): Limiter.Limiter =>
  typeof shape === "number" ? members[shape] : Limiter[shape.mode](shape.of.map((part) => build(part, members)))

/** Each set of members that can admit a call. */
const waysOf = (shape: Shape): Array<Array<number>> =>
  typeof shape === "number"
    ? [[shape]]
    : shape.mode === "any"
    ? shape.of.flatMap(waysOf)
    : shape.of.map(waysOf).reduce((ways, next) =>
      ways.flatMap((way) => next.map((more) => [...new Set([...way, ...more])].sort()))
    )

const { op, pick } = Any

const step = fc.oneof(
  op(20, "call", { shape, request: Any.request, takes: fc.constantFrom(0, 30, 100, 250, 700) }),
  op(6, "advance", { millis: Any.millis }),
  op(2, "interrupt", { pick }),
  op(1, "pause", { member }),
  op(2, "resume", { member }),
  op(1, "holdFor", { member, millis: Any.millis }),
  op(1, "requeue", { member })
)

type Step = typeof step extends fc.Arbitrary<infer A> ? A : never

interface Submitted {
  readonly request: Request
  readonly ways: Array<Array<number>>
  /** The members that reported its start, and how often each told of an end to its wait. */
  readonly takenFrom: Array<number>
  readonly answers: Array<number>
  probe?: Probe
}

/** One member's books, kept from its events alone. */
class Books {
  readonly ledgers: Array<Ledger>
  readonly options: LimiterModel
  readonly faults: Array<string> = []
  private readonly charges = new Map<Submitted, Array<Charge>>()
  private permits = 0
  private paused = false
  private heldUntil = 0

  constructor(options: LimiterModel) {
    this.options = options
    this.ledgers = options.rate.map(makeLedger)
  }

  allows({ cost, permits }: Request, time: number): boolean {
    return !this.paused && time >= this.heldUntil && this.permits + permits <= this.options.concurrency
      && this.ledgers.every((ledger) => ledger.allows(time, costOn(ledger, cost)))
  }

  note(event: Limiter.Event, call: Submitted): void {
    // An instant such as 333.333… can be read a few nanoseconds early.
    const time = Math.abs(event.time - Math.round(event.time)) < 1e-4 ? Math.round(event.time) : event.time
    if (event._tag === "Paused" || event._tag === "Resumed") this.paused = event._tag === "Paused"
    if (event._tag === "Held") this.heldUntil = time + event.duration
    if (event._tag === "Started") {
      if (!this.allows(call.request, time + 1e-4)) this.faults.push(`call ${event.call.meta} is over at ${time}`)
      this.permits += call.request.permits
      const charged = this.ledgers.filter((ledger) => costOn(ledger, call.request.cost) > 0)
      this.charges.set(call, charged.map((ledger) => ledger.charge(time, costOn(ledger, call.request.cost))))
    }
    if (event._tag === "Finished") {
      this.permits -= call.request.permits
      for (const charge of this.charges.get(call)!) if (charge.from === Infinity) charge.from = time
    }
  }
}

const play = Effect.fnUntraced(function*(options: ReadonlyArray<LimiterModel>, steps: Array<Step>, slices: number) {
  const clock = yield* Clock.Clock
  const members = yield* Effect.forEach(options, (each) => Limiter.make(each))
  const books = options.map((each) => new Books(each))
  const calls: Array<Submitted> = []
  members.forEach((member, index) =>
    fromEffect(member).subscribe((event) => {
      const call = calls["call" in event ? event.call.meta as number : -1]
      books[index].note(event, call)
      if (event._tag === "Started") call.takenFrom.push(index)
      if (["Started", "Refused", "Cancelled"].includes(event._tag)) call.answers[index]++
    })
  )
  const inArrivalOrder = options.every(({ queue }) => queue.order === "fifo" && queue.aging === undefined)

  const check = Effect.fnUntraced(function*(where: string) {
    yield* TestClock.adjust(0)
    const now = clock.currentTimeMillisUnsafe()
    assert.deepEqual(books.flatMap(({ faults }) => faults), [], where)
    for (const [id, { answers, probe, takenFrom, ways }] of calls.entries()) {
      const allowed = typeof probe!.fate === "number" ? ways.map(String) : [""]
      assert(allowed.includes(String(takenFrom.sort())), `${where}: call ${id} took from ${takenFrom}`)
      assert(Math.max(...answers) <= 1, `${where}: call ${id} was answered twice`)
    }
    for (const [index, { ledgers }] of books.entries()) {
      const { rates } = yield* Limiter.stats(members[index])
      ledgers.forEach((ledger, i) => {
        const left = Math.max(0, ledger.largestCost - ledger.used(now + 1e-4))
        assert(ledger.largestCost === Infinity || Math.abs(rates[i].remaining - left) < 1e-3, `${where}: spent`)
      })
    }
    const waiters = calls.filter(({ probe }) => probe!.fate === "waiting")
    if (inArrivalOrder) waiters.sort((a, b) => b.request.priority - a.request.priority)
    for (const [rank, call] of waiters.entries()) {
      const rivals = inArrivalOrder ? waiters.slice(0, rank) : waiters.filter((other) => other !== call)
      const contested = new Set(rivals.flatMap(({ ways }) => ways.flat()))
      // A way is given up when a full queue turns the call away, which its member hears no more of.
      const open = options.every(({ queue }) => queue.capacity === Infinity) || call.ways.length === 1
      const free = call.ways.find((way) => way.every((i) => !contested.has(i) && books[i].allows(call.request, now)))
      assert(!open || free === undefined, `${where}: call ${calls.indexOf(call)} fits at ${free}, and waits`)
    }
  })

  for (const [index, step] of steps.entries()) {
    if (step.op === "call") {
      const { request, shape, takes } = step
      const entry: Submitted = { request, ways: waysOf(shape), takenFrom: [], answers: times(MEMBERS, 0) }
      entry.probe = yield* call(build(shape, members), { ...request, takes, meta: calls.push(entry) - 1 })
    } else if (step.op === "advance") {
      const slice = Math.floor(step.millis / slices)
      for (let i = 1; i < slices; i++) yield* TestClock.adjust(slice)
      yield* TestClock.adjust(step.millis - slice * (slices - 1))
    } else if (step.op === "interrupt") yield* calls.at(-1 - step.pick)?.probe!.interrupt ?? Effect.void
    else if (step.op === "holdFor") yield* Limiter.holdFor(members[step.member], step.millis)
    else if (step.op === "requeue") yield* Limiter.update(members[step.member], options[step.member])
    else yield* Limiter[step.op](members[step.member])
    yield* check(`step ${index}`)
  }
  yield* Effect.forEach(members, Limiter.resume)
  yield* TestClock.adjust("1 hour")
  yield* check("at the end")
  const outcome = fates(calls.map(({ probe }) => probe!))
  assert(!outcome.includes("waiting"), `call ${outcome.indexOf("waiting")} was never answered`)
  for (const member of members) {
    const { available, concurrency, running, waiting } = yield* Limiter.stats(member)
    assert.deepEqual([running, waiting, available], [0, 0, concurrency])
  }
  assert.equal(yield* pendingSleeps, 0)
  return outcome
})

const anyMember = Any.limiterOf(fc.array(Any.anyRate, { maxLength: 2 }))
const plainMember = anyMember.map((options) => ({ ...options, queue: Any.plainQueue }))
const web = (member: fc.Arbitrary<LimiterModel>) =>
  fc.tuple(fc.tuple(...times(MEMBERS, member)), fc.array(step, { maxLength: 50, size: "max" }))

it.each([["plain queues", plainMember], ["mixed orders and bounds", anyMember]])(
  "never over, all or nothing, never idle, one answer each, nothing left: %s",
  (_, member) => forAll(web(member), 150, ([options, steps]) => Effect.asVoid(play(options, steps, 1)))
)

/** Few calls and no deadlines, so that only the limiter's own timers can move a waiting call on. */
const quietWeb = fc.tuple(
  fc.tuple(...times(MEMBERS, Any.anyRate.map(Any.plainLimiter))),
  fc.array(
    fc.oneof(
      op(4, "call", { shape, request: Any.patientRequest, takes: fc.constant(0) }),
      op(1, "advance", { millis: Any.millis })
    ),
    { maxLength: 20, size: "max" }
  )
)

it("wakes every waiting call by itself", () =>
  forAll(quietWeb, 200, ([options, steps]) => Effect.asVoid(play(options, steps, 1))))

it("gives the same starts for one large step of the clock as for many small ones", () =>
  fc.assert(
    fc.property(web(anyMember), async ([options, steps]) => {
      assert.deepEqual(await onTestClock(play(options, steps, 7)), await onTestClock(play(options, steps, 1)))
    }),
    seeded(80)
  ))

const busyMember = fc.record({
  concurrency: fc.constantFrom(1, 2, 3),
  rate: fc.array(Any.anyRate, { maxLength: 1 }),
  takes: fc.constantFrom(70, 100, 130, 400),
  offset: fc.nat(99)
})

it("serves a call for several members while others keep each of them busy", () =>
  forAll(fc.array(busyMember, { minLength: 2, maxLength: 4 }), 60, (busy) =>
    Effect.gen(function*() {
      const members = yield* Effect.forEach(
        busy,
        ({ concurrency, offset, rate, takes }) =>
          Limiter.make({ concurrency, rate }).pipe(
            Effect.tap((member) => keepBusy(member, takes, concurrency + 2)),
            Effect.tap(TestClock.adjust(offset))
          )
      )
      const probe = yield* call(Limiter.all(members))
      for (let second = 0; second < 120 && probe.fate === "waiting"; second++) yield* TestClock.adjust(1000)
      assert.equal(typeof probe.fate, "number", "still waiting after two minutes")
    })))
