/** Random traffic through every way in, over a web of limiters and keys, with the invariants checked after each step. */
import { Clock, Effect, Fiber } from "effect"
import { TestClock } from "effect/testing"
import * as fc from "fast-check"
import { AsyncLocalStorage } from "node:async_hooks"
import { Limiter, Pipeline } from "../../src/index.js"
import * as P from "../../src/promise/index.js"
import { roughClock } from "../support/roughClock.js"
import * as Any from "./arbitraries.js"
import { checkInvariants } from "./invariants.js"
import type { RateModel } from "./ledgers.js"

const { op, pick } = Any

export interface MemberOptions {
  readonly concurrency: number
  readonly rate: ReadonlyArray<RateModel>
  readonly maxWait: number
  readonly queue: Limiter.QueueOptions
}

const fairQueue = fc.record({
  capacity: fc.constantFrom(Infinity, Infinity, 4),
  overflow: fc.constantFrom("reject", "drop-lowest"),
  order: fc.constant("fair" as const),
  weights: fc.constantFrom({}, { a: 3 })
})

export const memberOptions: fc.Arbitrary<MemberOptions> = fc.record({
  concurrency: Any.cap,
  rate: fc.array(Any.anyRate, { maxLength: 1 }),
  maxWait: Any.defaultMaxWait,
  queue: fc.oneof(fc.constant(Any.plainQueue), Any.queue, fairQueue)
})

/** Members 0 to 2 are limiters, and 3 to 5 are keys of one `Keyed`. The rest combine those. */
const combinations = [
  ["all", 0, 1],
  ["all", 3, 0, 1],
  ["all", 4, 0, 1],
  ["all", 0, 5, 1],
  ["all", 2, 3],
  ["any", 0, 2],
  ["any", 3, 4, 1],
  ["all", 11, 1],
  ["any", 6, 2]
] as const

export const MEMBERS = 6

export const target = fc.nat(MEMBERS + combinations.length - 1)

export const ways = ["run", "limit", "acquire", "map", "forEach", "add", "put"] as const

export const arrival = {
  target,
  way: fc.constantFrom(...ways),
  request: Any.request,
  tenant: fc.constantFrom("a", "b", "c"),
  takes: fc.constantFrom(0, 30, 100, 250)
}

export const control = fc.oneof(
  op(1, "pause", { target }),
  op(3, "resume", { target }),
  op(1, "holdFor", { target, millis: Any.millis }),
  op(2, "update", { target, options: memberOptions }),
  op(1, "setPriority", { target, pick, priority: fc.integer({ min: -1, max: 2 }) }),
  op(1, "clear", { target, pick }),
  op(1, "reset", { target }),
  op(2, "abort", { pick })
)

export type Control = typeof control extends fc.Arbitrary<infer A> ? A : never
export type Arrival = { [K in keyof typeof arrival]: typeof arrival[K] extends fc.Arbitrary<infer A> ? A : never }

export const webOptions = fc.tuple(memberOptions, memberOptions, memberOptions, memberOptions)

/** One task: a call, or an item of a pipeline or work queue. */
export interface Job {
  readonly id: number
  readonly arrival: Arrival
  readonly began: Array<number>
  answer: string | undefined
}

export const storage = new AsyncLocalStorage<string>()

export const makeWorld = Effect.fnUntraced(function*(options: ReadonlyArray<MemberOptions>) {
  const clock = yield* roughClock
  const context = yield* Effect.provideService(Effect.context<never>(), Clock.Clock, clock)
  const fork = Effect.runForkWith(context)
  const keyed = P.createKeyed<number>({ ...options[3], clock })
  const limiters = [0, 1, 2].map((i) => P.createLimiter({ ...options[i], clock })).concat([3, 4, 5].map(keyed.get))
  for (const [mode, ...members] of combinations) limiters.push(P[mode](members.map((i) => limiters[i])))
  const settings: Array<MemberOptions | undefined> = limiters.map((_, i) =>
    i < MEMBERS ? options[Math.min(i, 3)] : undefined
  )
  const queues = new Map<number, P.WorkQueue<Job>>()
  const jobs: Array<Job> = []
  const aborts: Array<() => void> = []
  const sleep = (millis: number) => new Promise((resolve) => fork(Effect.sleep(millis)).addObserver(resolve))
  const hooks = { began: (_job: Job) => {} }

  const begin = (job: Job) => {
    job.began.push(clock.now())
    hooks.began(job)
  }
  const promised = (job: Job) => (begin(job), job.arrival.takes > 0 ? sleep(job.arrival.takes) : undefined)
  const effect = (job: Job) =>
    Effect.suspend(() => (begin(job), job.arrival.takes > 0 ? Effect.sleep(job.arrival.takes) : Effect.void))
  const answer = (job: Job, error?: unknown) => {
    job.answer ??= `${error instanceof P.LimiterError ? error.reason._tag : error ?? "done"}@${clock.now()}`
  }

  const queueOn = (index: number) => {
    const made = queues.get(index) ?? P.createWorkQueue(promised, {
      limiter: limiters[index],
      queue: { capacity: 3 },
      onSuccess: (_, job) => answer(job),
      onError: (error, job) => answer(job, error),
      onRefused: (error, job) => answer(job, error)
    })
    queues.set(index, made)
    return made
  }

  const arrive = (arrival: Arrival): void => {
    const { request, target, tenant, way } = arrival
    const limiter = limiters[target]
    const own = Array.from({ length: way === "map" || way === "forEach" ? 3 : 1 }, (): Job => {
      jobs.push({ id: jobs.length, arrival, began: [], answer: undefined })
      return jobs.at(-1)!
    })
    const [job] = own
    const controller = new AbortController()
    const { signal } = controller
    const call = { ...request, tenant }
    const perItem = (meta: Job) => ({ meta })
    const finish = (ended: Promise<unknown>) =>
      void ended.then(() => own.forEach((each) => answer(each)), (error) => own.forEach((each) => answer(each, error)))
    const inFiber = (program: Effect.Effect<unknown, unknown>) => {
      const fiber = fork(program)
      signal.addEventListener("abort", () => fiber.interruptUnsafe())
      finish(Effect.runPromise(Fiber.join(fiber)).catch((error) => Promise.reject(signal.reason ?? error)))
    }
    aborts.push(() => controller.abort("aborted"))
    if (way === "run") finish(limiter.run(() => promised(job), { ...call, signal, meta: job }))
    else if (way === "limit") inFiber(Limiter.limit(limiter.effect, { ...call, meta: job })(effect(job)))
    else if (way === "map") finish(limiter.map(own, promised, { ...call, signal, perItem, errors: "settled" }))
    else if (way === "forEach") {
      inFiber(Pipeline.forEach(own, effect, { ...call, limiter: limiter.effect, perItem, errors: "settled" }))
    } else if (way === "add") queueOn(target).add(job, { ...call, signal })
    else if (way === "put") queueOn(target).put(job, { ...call, signal }).catch((error) => answer(job, error))
    else {
      const acquired = limiter.acquire({ ...call, signal, meta: job })
      finish(acquired.then((permit) => Promise.resolve(promised(job)).then(permit.release)))
    }
  }

  const apply = (step: Control): void => {
    if (step.op === "abort") return aborts.at(-1 - step.pick)?.()
    const limiter = limiters[step.target]
    const picked = ({ meta }: P.Waiting) => "pick" in step && (meta as Job).id % 3 === step.pick % 3
    if (step.op === "holdFor") limiter.holdFor(step.millis)
    else if (step.op === "setPriority") limiter.setPriority(picked, step.priority)
    else if (step.op === "clear") limiter.clear(picked)
    else if (step.op !== "update") limiter[step.op]()
    else {
      settings[step.target] = step.options
      limiter.update({ ...step.options, queue: { aging: undefined, weights: undefined, ...step.options.queue } })
    }
  }

  /** Lets every turn that is due pass, also those that the last one asked for. */
  const quiet = Effect.replicateEffect(TestClock.adjust(0), 2)
  const check = (punctual = true) =>
    Effect.map(quiet, () => checkInvariants(limiters.map((limiter) => limiter.effect), punctual))

  /** Lets all work end, and gives the jobs. */
  const finish = Effect.gen(function*() {
    for (let round = 0; round < 3; round++) {
      for (const limiter of limiters) limiter.resume()
      yield* TestClock.adjust("1 hour")
    }
    yield* check()
    return jobs
  })

  return { apply, arrive, check, clock, finish, hooks, jobs, keyed, limiters, settings, sleep }
})

export type World = Effect.Success<ReturnType<typeof makeWorld>>
