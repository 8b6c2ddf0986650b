import { expect, it } from "vitest"
import { all, createKeyed, createLimiter, pipeline } from "../../src/promise/index.js"
import { counted, range, rejection, timed, turn } from "./support.js"

const collect = async <A>(items: AsyncIterable<A>, into: Array<A> = []): Promise<Array<A>> => {
  for await (const item of items) into.push(item)
  return into
}

timed("gives results in input order, or as they finish", async ({ advance, clock, sleep }) => {
  const limiter = createLimiter({ clock })
  const run = (ordered: boolean) => collect(pipeline([30, 10, 20], (n) => sleep(n).then(() => n), { limiter, ordered }))
  const results = Promise.all([run(true), run(false)])
  await advance(30)
  expect(await results).toEqual([[30, 10, 20], [10, 20, 30]])
})

it("starts nothing before the first read, and stops pulling while nobody reads", async () => {
  const source = counted()
  const results = pipeline(source, (n) => n, { limiter: createLimiter({ concurrency: 2 }), buffer: 5 })
  await turn()
  expect(source.pulled).toBe(0)
  expect(await results.next()).toEqual({ done: false, value: 0 })
  await turn()
  expect(source.pulled).toBe(6)
  await results.return()
  expect(source.closed).toBe(true)
})

it("leaving the loop withdraws waiting items and signals running ones", async () => {
  const limiter = createLimiter({ concurrency: 2 })
  const aborted: Array<number> = []
  const results = pipeline(
    counted(),
    (n, _, { signal }) =>
      n === 0 ? n : new Promise((resolve) => signal.addEventListener("abort", () => resolve(aborted.push(n)))),
    { limiter }
  )
  for await (const first of results) if (first === 0) break
  await limiter.idle()
  expect(aborted).toEqual([1, 2])
  expect(limiter.stats().totals).toMatchObject({ started: 3, cancelled: 1 })
})

it("gives the results before a failure, then throws it; or settles every item", async () => {
  const limiter = createLimiter({ concurrency: 1 })
  const work = (n: number) => n === 2 ? Promise.reject("two") : n
  const before: Array<number> = []
  expect([await rejection(collect(pipeline(range(4), work, { limiter }), before)), before]).toEqual(["two", [0, 1]])
  const settled = await collect(pipeline(range(4), work, { limiter, errors: "settled" }))
  expect(settled.map((each) => each._tag)).toEqual(["Done", "Done", "Failed", "Done"])
})

it("a signal wins over results that are ready", async () => {
  const controller = new AbortController()
  const results = pipeline(range(5), (n) => n, { limiter: createLimiter(), signal: controller.signal })
  await results.next()
  await turn()
  controller.abort("enough")
  expect(await rejection(results.next())).toBe("enough")
})

timed("a busy key holds up no other key within the look-ahead", async ({ advance, clock, now }) => {
  const run = (lookAhead?: number) => {
    const perHost = createKeyed({ rate: "1/s", clock })
    const global = createLimiter({ concurrency: 2, clock })
    const limiter = (host: string) => all([perHost.get(host), global])
    return collect(pipeline(["a", "a", "a", "b"], now, { limiter, lookAhead }))
  }
  const starts = Promise.all([run(), run(2)])
  await advance(2000)
  expect(await starts).toEqual([[0, 1000, 2000, 0], [0, 1000, 2000, 1000]])
})

timed("ordered output passes over items that an early stop skipped", async ({ advance, clock, sleep }) => {
  const perKey = createKeyed({ concurrency: 1, clock })
  const results = collect(pipeline(["a1", "a2", "b1"], (item) => sleep(item === "b1" ? 5 : 10).then(() => item), {
    limiter: (item) => perKey.get(item[0]),
    until: () => true
  }))
  await advance(10)
  expect(await results).toEqual(["a1", "b1"])
})

it("holds a bounded number of a million items while the first blocks ordered output", async () => {
  const source = counted(1_000_000)
  let pulledWhileBlocked = 0
  const blocker = async () => {
    for (let i = 0; i < 5; i++) await turn()
    pulledWhileBlocked = source.pulled
    return 0
  }
  let delivered = 0
  let mostHeld = 0
  for await (const n of pipeline(source, (n) => n || blocker(), { limiter: createLimiter({ concurrency: 8 }) })) {
    if (n === delivered) delivered++
    mostHeld = Math.max(mostHeld, source.pulled - delivered)
  }
  expect([delivered, pulledWhileBlocked, mostHeld]).toEqual([1_000_000, 1024, 1024])
}, 120_000)

it.each([
  ["limiter", undefined],
  ["limiter", {}],
  ["limiter", { limiter: () => "host" }],
  ["errors", { limiter: createLimiter(), errors: "collect" }],
  ["discard", { limiter: createLimiter(), discard: true }]
])("rejects a bad %s by name", async (option, options) => {
  await expect(collect(pipeline([1], (n) => n, options as never)))
    .rejects.toMatchObject({ reason: { _tag: "InvalidCall", option } })
})
