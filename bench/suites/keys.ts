import assert from "node:assert/strict"
import { loadFacade } from "../harness/library.ts"
import { median, microsPerCall } from "../harness/measure.ts"
import { comparer, MICROS, show } from "../harness/report.ts"
import type { Subject, Suite } from "../harness/suite.ts"

const LIMIT = 1000
const SECONDS = 3600

type Decide = (key: string) => Promise<unknown>

const ourKeyed = async (restore?: object) =>
  (await loadFacade()).createKeyed({ rate: { limit: LIMIT, window: SECONDS * 1000 }, restore: restore as never })

const ours = async (): Promise<Decide> => {
  const keyed = await ourKeyed()
  const task = () => true
  return (key) => keyed.get(key).run(task)
}

const flexible = async (): Promise<Decide> => {
  const limiter = new (await import("rate-limiter-flexible")).RateLimiterMemory({ points: LIMIT, duration: SECONDS })
  return (key) => limiter.consume(key)
}

const keysOf = (count: number) =>
  Array.from({ length: count }, (_, index) => [10, index >> 16, index >> 8 & 255, index & 255].join("."))

const inTurn = (load: () => Promise<Decide>, clients: number): Subject => async ({ quick }) => {
  const [decide, keys] = [await load(), keysOf(quick ? clients / 10 : clients)]
  let [sent, admitted] = [0, 0]
  const micros = await microsPerCall({ calls: quick ? 15_000 : 150_000, samples: 7 }, async (calls) => {
    for (let i = 0; i < calls; i++) if (await decide(keys[sent++ % keys.length])) admitted++
  })
  assert.equal(admitted, sent)
  return { micros }
}

/** Short samples take turns with and without the counting, since the machine's speed drifts by more than it costs. */
const counting = (clients: number): Subject => async ({ quick }) => {
  const [keyed, keys, task] = [await ourKeyed(), keysOf(quick ? clients / 10 : clients), () => true]
  const { census } = keyed.effect as unknown as { census: { noteCall(key: string, now?: number): void } }
  const noteCall = census.noteCall.bind(census)
  let [sent, counts] = [0, true]
  census.noteCall = (key, now) => counts ? noteCall(key, now) : undefined
  const sample = async (): Promise<number> => {
    const start = performance.now()
    for (let i = 0; i < 5000; i++) await keyed.get(keys[sent++ % keys.length]).run(task)
    counts = !counts
    return performance.now() - start
  }
  const ratios: Array<number> = []
  for (let i = 0; i < (quick ? 10 : 200); i++) ratios.push(await sample() / await sample())
  assert.equal(keyed.top(1).length, 1)
  return { ratio: median(ratios.slice(ratios.length / 4)) }
}

const snapshots: Subject = async ({ quick }) => {
  const [keyed, keys] = [await ourKeyed(), keysOf(quick ? 10_000 : 100_000)]
  for (const key of keys) await keyed.get(key).run(() => {})
  const samples: Record<string, Array<number>> = { take: [], json: [], restore: [] }
  const timed = async <A>(name: string, work: () => A): Promise<Awaited<A>> => {
    const start = performance.now()
    const result = await work()
    samples[name].push(performance.now() - start)
    return result
  }
  for (let i = 0; i < 5; i++) {
    const snapshot = await timed("take", () => keyed.snapshot())
    const read = await timed("json", () => JSON.parse(JSON.stringify(snapshot)))
    const restored = await timed("restore", () => ourKeyed(read))
    assert.deepEqual([restored.size, restored.get(keys[0]).stats().rates[0].remaining], [keys.length, LIMIT - 1])
  }
  return Object.fromEntries(Object.entries(samples).map(([name, times]) => [name, median(times)]))
}

const [FEW, MANY] = ["effect-limits, 3,000 clients", "effect-limits, 150,000 clients"]
const [PEER_FEW, PEER_MANY] = ["rate-limiter-flexible, 3,000 clients", "rate-limiter-flexible, 150,000 clients"]
const TOPS = [3000, 150_000].map((clients) =>
  [`Counting for top, ${clients.toLocaleString("en")} clients`, clients] as const
)
const SNAPSHOT = "Snapshot and restore of 100,000 keys"

export const suite: Suite = {
  title: "Many keys",
  method: "1,000 an hour per client, in memory, with each library's default algorithm. Clients take turns, one awaited "
    + "call at a time, and each has come before. None is refused. The snapshot has one call spent per key.",
  rounds: 3,
  subjects: {
    [FEW]: inTurn(ours, 3000),
    [MANY]: inTurn(ours, 150_000),
    [PEER_FEW]: inTurn(flexible, 3000),
    [PEER_MANY]: inTurn(flexible, 150_000),
    ...Object.fromEntries(TOPS.map(([name, clients]) => [name, counting(clients)])),
    [SNAPSHOT]: snapshots
  },
  rows: (results) => {
    const row = comparer(results, MICROS)
    const [take, restore, json] = ["take", "restore", "json"].map((figure) => results.median(SNAPSHOT, figure))
    return [
      row(FEW, { against: [PEER_FEW] }),
      row(MANY, { against: [FEW], target: 2 }),
      row(MANY, { against: [PEER_MANY], target: 3 }),
      row(PEER_FEW),
      row(PEER_MANY),
      ...TOPS.map(([subject]) => {
        const ratio = results.median(subject, "ratio")
        return {
          subject,
          result: show(ratio, "× a decision without it"),
          target: { text: "at most 1.1 ×", met: ratio <= 1.1 }
        }
      }),
      {
        subject: SNAPSHOT,
        result: `${show(take, "ms")} and ${show(restore, "ms")}`,
        ratio: show((take + restore) / json, `× their JSON's round trip, ${show(json, "ms")}`),
        target: { text: "at most 4 ×", met: take + restore <= 4 * json }
      }
    ]
  }
}
