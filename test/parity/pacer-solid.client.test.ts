import { createComponent, createRoot, createSignal } from "solid-js"
import { expect, it } from "vitest"
import type { TaskContext } from "../../src/promise/index.js"
import * as Source from "../../src/solid/index.js"
import { after, fate, finish, onTestClock, starts, time, work } from "./support.js"

const Paced = onTestClock(Source, /^create/)
const setUp = () =>
  after("Pacer: Solid", { send: work }, { "effect-limits/solid": Paced, "solid-js": { createSignal } })
const wait = { wait: 100 }
const limit = { limit: 1, window: 100 }

/** Solid 2 applies writes in a microtask. */
const settle = () => time.to(time.now())

const mount = async <T>(body: () => T) => {
  let result!: T
  const unmount = createRoot((dispose) => {
    createComponent(() => void (result = body()), {})
    return dispose
  })
  await settle()
  return [result, unmount] as const
}

it("paces a signal, and selects a rate limiter's state", async () => {
  const { createPanel } = await setUp()
  const [{ count, refused, send, setCount }] = await mount(createPanel)
  const sent = Promise.all([..."abc"].map((text) => fate(send(text))))
  for (const next of [1, 2]) setCount(next)
  await settle()
  expect([count(), refused()]).toEqual([1, 1])
  expect(await finish(sent)).toEqual(["a", "b", "WaitExceeded"])
  expect(count()).toBe(2)
})

it.each([
  ["createThrottler", "createThrottledCallback", wait, ["a@0", "b@100"]],
  ["createDebouncer", "createDebouncedCallback", wait, ["b@100"]],
  ["createRateLimiter", "createRateLimitedCallback", limit, ["a@0"]],
  ["createBatcher", "createBatchedCallback", wait, ["a,b@100"]]
])("%s and %s pace a function, with no state unless it is selected", async (instance, callback, options, runs) => {
  const [[pacer, paced]] = await mount(() => [Paced[instance](work, options), Paced[callback](work, options)])
  for (const text of "ab") for (const run of [pacer.run, paced]) run(text)
  await time.to(1000)
  expect(starts).toEqual(runs.flatMap((run) => [run, run]))
  expect(pacer.state()).toBeUndefined()
})

it.each([
  ["createThrottledState", "createThrottledValue", wait, [1, 1], [2, 2]],
  ["createDebouncedState", "createDebouncedValue", wait, [0, 0], [2, 2]],
  ["createRateLimitedState", "createRateLimitedValue", limit, [1, 1], [1, 2]]
])("%s and %s pace a value", async (state, value, options, atOnce, later) => {
  const [input, setInput] = createSignal(0)
  const [[[own, setOwn], [copy]]] = await mount(() => [Paced[state](0, options), Paced[value](input, options)])
  for (const next of [1, 2]) {
    setOwn(next)
    setInput(next)
    await settle()
  }
  expect([own(), copy()]).toEqual(atOnce)
  await time.to(100)
  expect([own(), copy()]).toEqual(later)
})

it("shows every queued value in turn", async () => {
  const { createQueuedText } = await setUp()
  const [[text, add]] = await mount(() => createQueuedText(100))
  for (const next of "abc") add(next)
  const shown = []
  for (const instant of [0, 100, 200]) shown.push(await time.to(instant).then(() => text()))
  expect(shown).toEqual(["a", "b", "c"])
})

it("shows a queue's items, also through Subscribe, and stops and aborts it on unmount", async () => {
  const signals: Array<AbortSignal> = []
  const handler = (name: string, { signal }: TaskContext) => {
    signals.push(signal)
    return work(name)
  }
  const [{ active, add, pending }, unmount] = await mount(() => {
    const [pending, add, source] = Paced.createAsyncQueuedState(handler, { concurrency: 1 })
    return {
      pending,
      add,
      active: Paced.Subscribe({ source, selector: (state) => state.active, children: (it) => it })
    }
  })
  for (const name of "abc") add(name)
  await settle()
  expect([active(), pending()]).toEqual([["a"], ["b", "c"]])
  unmount()
  await time.to(1000)
  expect(starts).toEqual(["a@0"])
  expect(signals.map((signal) => signal.aborted)).toEqual([true])
})

it("takes the user's own action on unmount", async () => {
  const [queue, unmount] = await mount(() =>
    Paced.createAsyncQueuer((name: string) => work(name), { paused: true, onUnmount: (queue) => queue.flush() })
  )
  queue.add("a")
  await time.to(50)
  unmount()
  await time.to(1000)
  expect(starts).toEqual(["a@50"])
})
