import assert from "node:assert/strict"
import { loadFacade } from "../harness/library.ts"
import { liveBytes, median } from "../harness/measure.ts"
import { show } from "../harness/report.ts"
import type { Row, Subject, Suite } from "../harness/suite.ts"

type Facade = Awaited<ReturnType<typeof loadFacade>>

/** A way to have many calls wait, and then to end them all. */
interface Backlog {
  add(index: number, task: () => void): Promise<unknown>
  drain(): void
  /** The calls are to be rejected without running. */
  readonly cancels?: true
}

/** A fixed shuffle of 0 to 999. */
const scatter = (index: number) => index * 617 % 1000

const scenarios: Record<string, (facade: Facade, calls: number) => Backlog> = {
  "1,000 priorities": ({ createLimiter }) => {
    const limiter = createLimiter({ concurrency: 10, paused: true })
    return { add: (i, task) => limiter.run(task, { priority: scatter(i) }), drain: () => limiter.resume() }
  },
  "mass cancel": ({ createLimiter }) => {
    const limiter = createLimiter({ concurrency: 10, paused: true })
    const controllers = Array.from({ length: 1000 }, () => new AbortController())
    return {
      add: (i, task) => limiter.run(task, { priority: i % 7, signal: controllers[scatter(i)].signal }),
      drain: () => controllers.forEach((controller) => controller.abort()),
      cancels: true
    }
  },
  "a key per 10 waiters": ({ createKeyed }, calls) => {
    const keyed = createKeyed<number>({ concurrency: 1, paused: true })
    const keys = calls / 10
    return {
      add: (i, task) => keyed.get(i % keys).run(task),
      drain: () => {
        for (let key = 0; key < keys; key++) keyed.get(key).resume()
      }
    }
  },
  "`all` of a global cap and one of 1,000 keys": ({ all, createKeyed, createLimiter }) => {
    const global = createLimiter({ concurrency: 10, paused: true })
    const keyed = createKeyed<number>({ concurrency: 2 })
    const joint = Array.from({ length: 1000 }, (_, key) => all([keyed.get(key), global]))
    return { add: (i, task) => joint[scatter(i)].run(task), drain: () => global.resume() }
  },
  "`all` of a key per 2 waiters and two shared members": ({ all, createKeyed, createLimiter }, calls) => {
    const users = createKeyed<number>({ concurrency: 1 })
    const pool = createLimiter({ concurrency: 10, paused: true })
    // Each of the two is full now and then, so that waiters keep moving between them.
    const quota = createLimiter({ concurrency: 12, rate: "500/ms" })
    return {
      add: (i, task) => all([users.get(i % (calls / 2)), pool, quota]).run(task),
      drain: () => pool.resume()
    }
  },
  ...Object.fromEntries((["sliding-window", "token-bucket"] as const).map((algorithm) => [
    `\`settle\`, all in flight, ${algorithm}`,
    ({ createLimiter }: Facade): Backlog => {
      const limiter = createLimiter({ rate: { limit: 1e9, window: "1000 days", algorithm }, paused: true })
      const options = { cost: 10, settle: () => 5 }
      const started = Promise.withResolvers<void>()
      return {
        add: (_, task) => limiter.run(() => (task(), started.promise), options),
        drain() {
          limiter.subscribe(({ _tag }) => _tag === "Started" && limiter.stats().waiting === 0 && started.resolve())
          limiter.resume()
        }
      }
    }
  ])),
  "a named limiter whose listener reads `stats`": ({ createLimiter }) => {
    const limiter = createLimiter({ name: "observed", concurrency: 10, paused: true })
    limiter.subscribe(() => limiter.stats())
    return { add: (_, task) => limiter.run(task), drain: () => limiter.resume() }
  },
  "a work queue whose listener reads `pending`": ({ createWorkQueue }) => {
    const queue = createWorkQueue((task: () => void) => task(), { concurrency: 10, paused: true })
    queue.subscribe(() => queue.getState().pending.length)
    return { add: (_, task) => queue.run(task), drain: queue.resume }
  }
}

const SIZES = [100_000, 1_000_000]

const play = async (backlog: Backlog, calls: number) => {
  const count = { ran: 0, resolved: 0, rejected: 0 }
  const { promise: answered, resolve: finish } = Promise.withResolvers<void>()
  const tally = (answer: "resolved" | "rejected") => () => {
    count[answer]++
    if (count.resolved + count.rejected === calls) finish()
  }
  const [task, resolved, rejected] = [() => void count.ran++, tally("resolved"), tally("rejected")]

  const before = await liveBytes()
  const adding = performance.now()
  for (let i = 0; i < calls; i++) backlog.add(i, task).then(resolved, rejected)
  const addTime = performance.now() - adding
  const bytes = (await liveBytes() - before) / calls
  assert.deepEqual(count, { ran: 0, resolved: 0, rejected: 0 })

  const draining = performance.now()
  backlog.drain()
  await answered
  const micros = (addTime + performance.now() - draining) * 1000 / calls
  const served = backlog.cancels ? 0 : calls
  assert.deepEqual(count, { ran: served, resolved: served, rejected: calls - served })
  return { micros, bytes }
}

const subject = (scenario: string, size: number): Subject => async ({ quick }) => {
  const facade = await loadFacade()
  const once = (calls: number) => play(scenarios[scenario](facade, calls), calls)
  const calls = quick ? size / 50 : size
  await once(quick ? 1000 : 50_000)
  const samples = [await once(calls)]
  while (size < 1_000_000 && samples.length < 3) samples.push(await once(calls))
  return { micros: median(samples.map(({ micros }) => micros)), bytes: median(samples.map(({ bytes }) => bytes)) }
}

export const suite: Suite = {
  title: "From 100,000 to 1,000,000 waiters",
  method:
    "Promise API. Time per call to queue them all and then run or cancel them all, and heap per call while all wait.",
  rounds: 1,
  subjects: Object.fromEntries(
    Object.keys(scenarios).flatMap((name) => SIZES.map((size) => [`${name} ${size}`, subject(name, size)]))
  ),
  rows: (results) => {
    const growth = (name: string, label: string, figure: string, unit: string, most: number): Row => {
      const [small, large] = SIZES.map((size) => results.median(`${name} ${size}`, figure))
      return {
        subject: `${name}: ${label}`,
        result: `${show(small, unit)}, then ${show(large, unit)}`,
        ratio: show(large / small, "×"),
        target: { text: `at most ${most} ×`, met: large / small <= most }
      }
    }
    // Tables that double in size make bytes per call vary a little, even where memory is linear.
    return Object.keys(scenarios).flatMap((name) => [
      growth(name, "time", "micros", "µs", 2),
      growth(name, "heap", "bytes", "bytes", 1.1)
    ])
  }
}
