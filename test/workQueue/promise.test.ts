import { AsyncLocalStorage } from "node:async_hooks"
import { getEventListeners } from "node:events"
import { describe, expect, it, vi } from "vitest"
import { createLimiter, createWorkQueue, type LimiterError, type WorkQueueOptions } from "../../src/promise/index.js"
import { range, rejection, timed, turn } from "../pipeline/support.js"
import type { Bench } from "../support/promises.js"

/** A queue whose handler takes 10 ms, with a log of starts and refusals. */
const logged = ({ clock, now, sleep }: Bench, options: WorkQueueOptions<unknown, void> = {}) => {
  const log: Array<string> = []
  const queue = createWorkQueue((item: unknown) => (log.push(`${item}@${now()}`), sleep(10)), {
    clock,
    concurrency: 1,
    onRefused: (error, item) => log.push(`${item} ${(error as LimiterError).reason?._tag ?? error}@${now()}`),
    ...options
  })
  return { log, queue }
}

timed("falsy items each get a call, in order", async (time) => {
  const { log, queue } = logged(time)
  for (const item of [0, "", false, null, undefined]) expect(queue.add(item)).toBe(true)
  const drained = queue.drain().then(time.now)
  await time.advance(100)
  expect([log, await drained]).toEqual([["0@0", "@10", "false@20", "null@30", "undefined@40"], 50])
})

timed("orders by priority, then by a comparator over the items", async (time) => {
  const { log, queue } = logged(time, {
    paused: true,
    perItem: (item) => item === 9 ? { priority: 1 } : undefined,
    queue: { order: (a, b) => Number(a.meta) - Number(b.meta) }
  })
  for (const item of [3, 1, 9]) queue.add(item)
  queue.add(7, { priority: 2 })
  expect(queue.getState()).toMatchObject({ status: "paused", pending: [7, 9, 1, 3], active: [] })
  queue.resume()
  expect(queue.getState()).toMatchObject({ status: "running", pending: [9, 1, 3], active: [7] })
  await time.advance(40)
  expect(log).toEqual(["7@0", "9@10", "1@20", "3@30"])
})

timed("takes from a shared limiter, holding nothing of it while paused", async (time) => {
  const limiter = createLimiter({ rate: "1/s", clock: time.clock })
  const { log, queue } = logged(time, { limiter, paused: true })
  queue.add("a")
  expect(await limiter.run(time.now)).toBe(0)
  queue.resume()
  expect(queue.getState().pending).toEqual(["a"])
  await time.advance(1010)
  await queue.close()
  expect([log, limiter.stats().closed]).toEqual([["a@1000"], false])
})

describe("holding items back", () => {
  timed("starts at a threshold, works until empty, and collects again", async (time) => {
    const { log, queue } = logged(time, { startAt: 3 })
    queue.add("a")
    queue.add("b")
    await time.advance(5)
    expect(queue.getState().status).toBe("collecting")
    queue.add("c")
    await time.advance(25)
    queue.add("d")
    await time.advance(70)
    queue.add("e")
    await time.advance(100)
    void queue.drain()
    await time.advance(10)
    queue.add("f")
    expect(log).toEqual(["a@5", "b@15", "c@25", "d@35", "e@200"])
  })

  timed("flush works off the present items of a paused queue, and no later one", async (time) => {
    const { log, queue } = logged(time, { paused: true })
    queue.add("a")
    queue.add("b")
    const flushed = queue.flush().then(time.now)
    queue.add("later")
    await time.advance(100)
    expect([log, await flushed]).toEqual([["a@0", "b@10"], 20])
    expect(queue.getState()).toMatchObject({ status: "paused", pending: ["later"] })
  })

  timed("flush sees an item through its retries", async ({ advance, clock, now }) => {
    const handler = vi.fn().mockRejectedValueOnce("once").mockResolvedValue(1)
    const queue = createWorkQueue(handler, { clock, paused: true, retry: { delay: 50, jitter: false } })
    queue.add("a")
    const flushed = queue.flush().then(now)
    await advance(100)
    expect(await flushed).toBe(50)
  })

  timed("an item expires, also while paused, and is not retried", async (time) => {
    const { log, queue } = logged(time, { paused: true, maxWait: 50, retry: 3 })
    queue.add("a")
    queue.add("b", { maxWait: 500 })
    await time.advance(400)
    expect(log).toEqual(["a WaitExceeded@50"])
    expect(queue.getState()).toMatchObject({ pending: ["b"], totals: { added: 2, expired: 1, refused: 0 } })
  })
})

describe("a full queue", () => {
  for (const retry of [undefined, 2]) {
    timed(`refuses add, with retry ${retry}`, async (time) => {
      const { log, queue } = logged(time, { queue: { capacity: 1 }, retry })
      expect(["a", "b", "c"].map((item) => queue.add(item))).toEqual([true, true, false])
      expect(queue.getState()).toMatchObject({ full: true, pending: ["b"], totals: { refused: 1 } })
      expect(log).toEqual(["a@0", "c QueueFull@0"])
    })
  }

  timed("still takes back an item for a retry, which does not expire either", async ({ advance, clock, sleep }) => {
    const tries: Array<number> = []
    const queue = createWorkQueue((n: number) => tries.push(n) === 1 ? Promise.reject("once") : sleep(10), {
      clock,
      concurrency: 1,
      queue: { capacity: 1 },
      maxWait: 12,
      retry: { times: 1, delay: 1, jitter: false }
    })
    for (const n of range(3)) void queue.put(n)
    await advance(100)
    expect([tries, queue.getState().totals]).toMatchObject([[0, 1, 2, 0], { succeeded: 3 }])
  })

  timed("can drop the oldest", async (time) => {
    const { log, queue } = logged(time, { queue: { capacity: 1, overflow: "drop-oldest" } })
    expect(["a", "b", "c"].map((item) => queue.add(item))).toEqual([true, true, true])
    await time.advance(20)
    expect(log).toEqual(["a@0", "b QueueFull@0", "c@10"])
  })

  for (const [capacity, expected] of [[2, [0, 0, 0, 10, 20]], [0, [0, 0, 10, 20, 30]]] as const) {
    timed(`makes producers wait in turn, at capacity ${capacity}`, async (time) => {
      const { log, queue } = logged(time, { queue: { capacity } })
      const accepted = Promise.all(range(5).map((n) => queue.put(n).then(time.now)))
      const drained = queue.drain().then(time.now)
      await time.advance(100)
      expect([await accepted, await drained]).toEqual([expected, 50])
      expect(log).toEqual(range(5).map((n) => `${n}@${n * 10}`))
    })
  }

  timed("lets a producer in whenever room appears", async (time) => {
    const { queue } = logged(time, { paused: true, queue: { capacity: 1 } })
    const controller = new AbortController()
    queue.add("aborted", { signal: controller.signal })
    void queue.put("expires", { maxWait: 10 })
    for (const item of ["cleared", "stays", "grown"]) void queue.put(item)
    controller.abort()
    await time.advance(0)
    expect(queue.getState().pending).toEqual(["expires"])
    await time.advance(10)
    expect(queue.clear()).toEqual(["cleared"])
    queue.update({ queue: { capacity: 2 } })
    expect(queue.getState().pending).toEqual(["stays", "grown"])
  })

  it("a waiting producer can give up, and keeps its async context", async () => {
    const storage = new AsyncLocalStorage<string>()
    const seen: Array<unknown> = []
    const queue = createWorkQueue(() => seen.push(storage.getStore()), { paused: true, queue: { capacity: 1 } })
    const controller = new AbortController()
    storage.run("first", () => queue.add(1))
    const gaveUp = rejection(queue.put(2, { signal: controller.signal }))
    void storage.run("third", () => queue.put(3))
    controller.abort("no")
    queue.resume()
    await queue.drain()
    expect([await gaveUp, seen]).toEqual(["no", ["first", "third"]])
    expect(getEventListeners(controller.signal, "abort")).toEqual([])
  })
})

describe("outcomes", () => {
  it("reach run and the hooks; onError can pause before the next item starts", async () => {
    const onSuccess = vi.fn()
    const onError = vi.fn(() => queue.pause())
    const queue = createWorkQueue((n: number) => n === 2 ? Promise.reject("two") : n * 10, {
      concurrency: 1,
      onSuccess,
      onError
    })
    const outcomes = Promise.all([queue.run(1), rejection(queue.run(2))])
    queue.add(3)
    expect(await outcomes).toEqual([10, "two"])
    expect([onSuccess.mock.calls, onError.mock.calls]).toEqual([[[10, 1]], [["two", 2]]])
    expect(queue.getState()).toMatchObject({ pending: [3], totals: { added: 3, succeeded: 1, failed: 1 } })
  })

  it("a failure that nobody hears of is logged", async () => {
    const log = vi.spyOn(console, "log").mockImplementation(() => {})
    const queue = createWorkQueue((item: string) => Promise.reject(item))
    queue.add("unheard")
    await rejection(queue.run("heard"))
    const text = log.mock.calls.flat().join(" ")
    log.mockRestore()
    expect(text).toContain("handler failed unheard")
    expect(text).not.toContain(" heard")
  })

  it("drain covers items that handlers and hooks add", async () => {
    const seen: Array<number> = []
    const queue = createWorkQueue((n: number): void => void (seen.push(n), n === 0 && queue.add(1)), {
      concurrency: 1,
      onSuccess: (_, n) => n === 1 && queue.add(2)
    })
    queue.add(0)
    await queue.drain()
    expect(seen).toEqual([0, 1, 2])
  })

  timed("a handler that timed out stays active until it settles", async (time) => {
    const onError = vi.fn()
    const { queue } = logged(time, { timeout: 4, onError })
    queue.add("a")
    const drained = queue.drain().then(time.now)
    await time.advance(5)
    expect(onError.mock.calls).toMatchObject([[{ name: "TimeoutError" }, "a"]])
    expect(queue.getState()).toMatchObject({ status: "running", active: ["a"] })
    await time.advance(5)
    expect(await drained).toBe(10)
  })

  it("abort signals running handlers, and leaves pending items", async () => {
    const queue = createWorkQueue(
      (item: string, { signal }) =>
        item === "next" || new Promise((resolve) => signal.addEventListener("abort", resolve)),
      { concurrency: 1 }
    )
    const outcomes = Promise.all([rejection(queue.run("stuck")), queue.run("next")])
    queue.abort()
    expect(await outcomes).toMatchObject([{ name: "AbortError" }, true])
  })

  timed("close answers pending items and producers, and waits for the running", async (time) => {
    const { log, queue } = logged(time, { queue: { capacity: 1 } })
    queue.add("a")
    queue.add("b")
    const producer = rejection(queue.put("c"))
    const closed = queue.close().then(time.now)
    expect(queue.add("d")).toBe(false)
    await time.advance(10)
    expect([await producer, await closed]).toMatchObject([{ reason: { _tag: "Closed" } }, 10])
    expect([log, queue.getState().status]).toEqual([["a@0", "b Closed@0", "d Closed@0"], "closed"])
  })
})

describe("state", () => {
  it("is frozen, and it and its parts keep their identity until they change", () => {
    const queue = createWorkQueue((n: number) => n, { paused: true })
    const empty = queue.getState()
    queue.pause()
    queue.update({ concurrency: 3 })
    expect(queue.getState()).toBe(empty)
    queue.add(1)
    const next = queue.getState()
    expect([empty.pending, next.pending]).toEqual([[], [1]])
    expect(next.active).toBe(empty.active)
    expect([next, next.pending, next.totals].every(Object.isFrozen)).toBe(true)
  })

  it("tells subscribers once per burst, until they leave", async () => {
    const queue = createWorkQueue((n: number) => n, { paused: true })
    const seen: Array<number> = []
    const stop = queue.subscribe(() => seen.push(queue.getState().pending.length))
    for (const n of range(3)) queue.add(n)
    await turn()
    expect(queue.clear((n) => n > 0)).toEqual([1, 2])
    await turn()
    queue.add(4)
    stop()
    await turn()
    expect(seen).toEqual([3, 1])
  })

  it("a subscriber may steer the queue without waking itself for ever", async () => {
    const queue = createWorkQueue((n: number) => n)
    let calls = 0
    queue.subscribe(() => ++calls < 100 && queue.update({ paused: true, concurrency: 1 }))
    queue.add(1)
    await turn()
    expect(calls).toBeLessThan(5)
    expect(queue.getState().status).toBe("paused")
  })

  timed("update reaches pending items; undefined restores a default", async (time) => {
    const { log, queue } = logged(time, { startAt: 5 })
    for (const n of range(3)) queue.add(n)
    queue.update({ startAt: undefined, concurrency: 2 })
    expect(log).toEqual(["0@0", "1@0"])
    expect(() => queue.update({ concurrency: 9, startAt: 3, queue: { capacity: 2 } })).toThrow(/startAt/)
    expect(queue.getState().pending).toEqual([2])
  })
})

it.each([
  ["concurrency", { concurrency: 0 }],
  ["startAt", { startAt: 0 }],
  ["startAt", { startAt: 3, queue: { capacity: 2 } }],
  ["timeout", { timeout: 0 }],
  ["limiter", { limiter: {} }],
  ["onError", { onError: true }],
  ["maxSize", { maxSize: 3 }]
])("refuses a bad %s by name", (option, options) => {
  expect(() => createWorkQueue(() => 1, options as never)).toThrow(expect.objectContaining({ option }))
})

it("bad options of an item fail that call alone", async () => {
  const queue = createWorkQueue((n: number) => n)
  expect(() => queue.add(1, { cost: -1 })).toThrow(/cost/)
  await expect(queue.put(1, { meta: 1 } as never)).rejects.toThrow(/meta/)
  expect([await queue.run(2), queue.getState().totals.added]).toEqual([2, 1])
})
