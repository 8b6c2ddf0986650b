/** Every kind of call, through both APIs, on limiters that live as long as the process. */
import * as Effect from "effect/Effect"
import { setImmediate } from "node:timers/promises"
import * as Limiter from "../../dist/Limiter.js"
import { all, any, createKeyed, createLimiter, type TaskContext } from "../../dist/promise/index.js"
import { Occupancy } from "../harness/measure.ts"

export const CAP = 64
export const KEY_WINDOW = 20

const main = createLimiter({ concurrency: CAP })
const rated = createLimiter({
  concurrency: 32,
  rate: [
    { limit: 2000, window: 10 },
    { limit: 50_000, window: 10, algorithm: "token-bucket", unit: "tokens" }
  ],
  queue: { order: "fair" }
})
const narrow = createLimiter({ concurrency: 2, queue: { capacity: 20, overflow: "drop-lowest", aging: 5 } })
const either = any([narrow, main])

export const limiters = { main, rated, narrow, either }
export const keyed = createKeyed<number>({ concurrency: 2, rate: { limit: 5, window: KEY_WINDOW } })

/** A signal that outlives every call, as a server's shutdown signal does. */
export const lasting = new AbortController().signal

/** The tasks known to run under `main`. */
export const occupancy = new Occupancy()

const brief = occupancy.around(async () => {})
const slow = () => setImmediate()
const untilAborted = ({ signal }: TaskContext) => new Promise((resolve) => signal.addEventListener("abort", resolve))
const failure = Object.assign(new Error("The task failed"), { name: "TaskError" })
const failing = () => Promise.reject(failure)

const abortedSoon = (): AbortSignal => {
  const controller = new AbortController()
  setImmediate().then(() => controller.abort())
  return controller.signal
}

const underMain = Limiter.limit(main.effect)
let nextKey = 0

/** Kinds of call, each with its share of a hundred. `n` is a random whole number. */
const kinds: ReadonlyArray<readonly [share: number, call: (n: number) => Promise<unknown>]> = [
  [30, (n) => main.run(brief, { priority: n % 5 })],
  [8, () => main.run(brief, { signal: lasting, timeout: 60_000, maxWait: 60_000 })],
  [4, () => main.run(failing)],
  [2, () => main.run(slow, { signal: abortedSoon() })],
  [1, () => main.run(untilAborted, { timeout: 1 })],
  [1, () => main.run(failing, { retry: { times: 1, delay: 1 }, signal: lasting })],
  [3, (n) => main.acquire({ permits: 1 + n % 3 }).then((permit) => permit.release())],
  [10, (n) => rated.run(() => n % 100, { cost: { tokens: 50 }, tenant: `${n}`, settle: (tokens) => ({ tokens }) })],
  [3, (n) => narrow.run(slow, { priority: n % 3, maxWait: n % 2 })],
  [3, () => either.run(slow)],
  [12, () => keyed.get(nextKey++).run(() => {})],
  // Neighbours share a key, so keys are queued on, evicted and made again.
  [8, (n) => all([keyed.get(nextKey - n % 50), main]).run(brief, { maxWait: 30 })],
  [11, () => Effect.runPromise(underMain(Effect.promise(brief)))],
  [2, () => Effect.runPromise(Effect.scoped(Limiter.acquire(keyed.get(nextKey++).effect)))],
  [1, () => Effect.runPromise(Effect.never.pipe(underMain, Effect.timeout(1)))],
  [1, () => Effect.runPromise(Effect.never.pipe(underMain, Limiter.abortOn(abortedSoon())))]
]

const deck = kinds.flatMap(([share, call]) => Array.from({ length: share }, () => call))
let seed = 1

/** Makes the next call of a fixed pseudo-random sequence. */
export const nextCall = (): Promise<unknown> => {
  seed = Math.imul(seed, 1664525) + 1013904223 >>> 0
  return deck[Math.floor(seed / 2 ** 32 * deck.length)](seed >>> 8 & 0xffff)
}
