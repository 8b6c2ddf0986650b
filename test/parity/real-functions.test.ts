/** The paced, batched and memoized functions of the migration page, beside the packages they replace. */
import { describe, expect, it, vi } from "vitest"
import { api, callAt, type Constants, expectBoth, fate, finish, sideBySide, time, work } from "./support.js"

describe("lodash", () => {
  const save = (text: unknown): void => void work(text, 0)
  const play = <A>(scenario: (code: Constants) => A) => sideBySide("lodash", { save, getUser: work }, scenario)
  const typing = [0, 210, 420, 630, 840, 1050, 1260, 2000]

  it.each([
    ["debounced", typing, "1260@1560 2000@2300"],
    ["eager", typing, "0@0 840@1000 1260@1560 2000@2000"],
    ["throttled", [0, 100, 200, 1000, 1100], "0@0 200@300 1000@1000 1100@1300"]
  ])("%s runs alike", async (name, instants, expected) => {
    expectBoth(await play(async (code) => void await callAt(instants, code[name])), expected)
  })

  it("cancels and flushes alike", async () => {
    const played = await play(async ({ debounced }) => {
      void [debounced("a"), debounced.cancel()]
      await time.sleep(500)
      void [debounced("b"), debounced.flush()]
    })
    expectBoth(played, "b@500")
  })

  it("throttle can run twice within its wait, and ours cannot", async () => {
    const { after, before } = await play(({ throttled }) => callAt([0, 100, 410], throttled))
    expect([before.starts, after.starts]).toEqual([["0@0", "100@300", "410@410"], ["0@0", "100@300", "410@600"]])
  })

  it("memoize shares alike, but keeps a rejection", async () => {
    expectBoth(await play(({ cached }) => callAt([0, 50, 500], () => cached(1))), "1@0")
    const { after, before } = await play(({ cached }) => callAt([0, 500], () => cached("bad")))
    expect([before.starts, after.starts]).toEqual([["bad@0"], ["bad@0", "bad@500"]])
  })
})

describe("DataLoader", () => {
  const getUsers = async (ids: Array<number>) =>
    (await work(ids)).map((id) => id < 0 ? new Error("gone") : `user ${id}`)
  const play = <A>(scenario: (code: Constants) => A) => sideBySide("DataLoader", { getUsers }, scenario)

  it("batches, merges equal keys, caches, and fails one key alone", async () => {
    const played = await play(async ({ load }) => {
      const loadMany = (ids: Array<number>) => Promise.allSettled(ids.map((id) => load(id)))
      return [await loadMany([1, 2, 1, -3, 4]), await loadMany([2, 4])]
    })
    expectBoth(played, "1,2,-3@0 4@0")
  })

  it("primes and forgets", async () => {
    const played = await play(async ({ forget, load, prime }) => {
      prime(1, "primed")
      const first = await load(1)
      forget(1)
      return [first, await load(1)]
    })
    expectBoth(played, "1@0")
    expect(played.after.result).toEqual(["primed", "user 1"])
  })

  it("keeps a known key at prime and an error for good, and we do neither", async () => {
    const { after, before } = await play(async ({ load, prime }) => {
      await Promise.allSettled([load(1), load(-1)])
      prime(1, "primed")
      await Promise.allSettled([load(-1)])
      return load(1)
    })
    expect([before, after]).toEqual([
      { starts: ["1,-1@0"], result: "user 1" },
      { starts: ["1,-1@0", expect.stringMatching(/^-1@/)], result: "primed" }
    ])
  })
})

describe("Pacer", () => {
  it("the rate limiter runs and refuses alike", async () => {
    const hook = vi.fn()
    const declared = { send: (text: unknown) => work(text, 0), onReject: hook, onRefused: hook }
    const played = await sideBySide("Pacer: rate limiter", declared, async ({ limited, limiter, ran }) => [
      ran,
      await callAt([900, 950, 1100, 1200, 1300], limited?.tryRun ?? limiter.maybeExecute),
      hook.mock.calls.splice(0).length
    ])
    expectBoth(played, "hello@0 900@900 1100@1100 1200@1200")
    expect(played.after.result).toEqual([true, [true, false, true, true, false], 2])
  })

  const pace = (name: string, instants: Array<number>, millis = 0) =>
    sideBySide(
      "Pacer: throttler, debouncer, batcher",
      { save: (text: unknown) => work(text, millis), onError: vi.fn() },
      (code) => void callAt(instants, code[name])
    )

  it.each([
    ["throttled", [0, 30, 60, 500], "0@0 60@100 500@500"],
    ["debounced", [0, 60, 120, 500], "120@220 500@600"],
    ["batched", [0, 10, 20, 500], "0@20 10@20 20@20 500@600"]
  ])("%s runs alike", async (name, instants, expected) => expectBoth(await pace(name, instants), expected))

  it("a batcher's wait starts again at each item, and ours does not", async () => {
    const { after, before } = await pace("batched", [0, 60])
    expect([before.starts, after.starts]).toEqual([["0@160", "60@160"], ["0@100", "60@100"]])
  })

  it("a throttler's wait counts from the end of a run, and ours from the start", async () => {
    const { after, before } = await pace("throttled", [0, 60], 50)
    expect([before.starts, after.starts]).toEqual([["0@0", "60@150"], ["0@0", "60@100"]])
  })

  it("a batch function's summary fails after the work, unless it is dropped", async () => {
    const insert = vi.fn(async (rows: Array<number>) => ({ inserted: rows.length }))
    const calls = [
      api.batch(insert as never, { wait: 10 }),
      api.batch(async (rows: Array<number>) => void await insert(rows), { wait: 10 })
    ]
    expect(await finish(Promise.all(calls.map((call) => fate(call(1)))))).toEqual(["InvalidCall", undefined])
    expect(insert).toHaveBeenCalledTimes(2)
  })

  const onSettled = vi.fn()
  const queuing = {
    upload: (file: unknown) => work(file),
    getPriority: (file: unknown) => Number(file === "urgent"),
    onSettled
  }

  it("the queuer orders, refuses and settles alike", async () => {
    const played = await sideBySide("Pacer: async queuer", queuing, async ({ queue }, pick) => {
      queue[pick("stop", "pause")]()
      const added = ["a", "b", "urgent", "d"].map((file) => queue[pick("addItem", "add")](file))
      queue[pick("start", "resume")]()
      await time.sleep(1000)
      return [added, onSettled.mock.calls.splice(0).map(([file]) => file)]
    })
    expectBoth(played, "urgent@0 a@0 b@100")
    expect(played.after.result).toEqual([[true, true, true, false], ["urgent", "a", "b"]])
  })

  it("the queuer can leave a slot unused, and ours does not", async () => {
    const { after, before } = await sideBySide(
      "Pacer: async queuer",
      queuing,
      ({ queue }, pick) => callAt([0, 10], (file) => queue[pick("addItem", "add")](file))
    )
    expect([before.starts, after.starts]).toEqual([["0@0", "10@100"], ["0@0", "10@10"]])
  })
})
