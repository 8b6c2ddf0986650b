/** The caps, queues and rates of the migration page, beside the packages they replace. */
import { describe, expect, it } from "vitest"
import * as Redis from "../../src/redis/index.js"
import { api, callAt, type Constants, expectBoth, finish, sideBySide, starts, task, time, work } from "./support.js"

it("p-limit starts, counts and changes its cap alike", async () => {
  const played = await sideBySide("p-limit", { ids: [1, 2, 3], getUser: work }, async (code, pick) => {
    const { limit, limiter, users } = code
    for (const name of "abcde") void pick(limit, limiter?.run.bind(limiter))(task(name))
    await time.sleep(50)
    const { running, waiting } = limiter?.stats() ?? { running: limit.activeCount, waiting: limit.pendingCount }
    pick(() => limit.concurrency = 3, () => limiter.update({ concurrency: 3 }))()
    return { users, running, waiting }
  })
  expectBoth(played, "1@0 2@0 3@100 a@200 b@200 c@250 d@300 e@300")
})

describe("p-queue", () => {
  it("keeps the cap and the interval, moves a task up, and goes idle alike", async () => {
    const played = await sideBySide("p-queue", {}, async ({ add, queue, setPriority }, pick) => {
      for (const name of "abcdefg") void add(task(name), name)
      setPriority("g", 5)
      await queue[pick("onIdle", "idle")]()
      return time.now()
    })
    expectBoth(played, "a@0 b@0 g@100 c@1000 d@1000 e@1100 f@2000")
  })

  it("throws for an id that does not wait, where setPriority gives 0", async () => {
    const { after, before } = await sideBySide("p-queue", {}, (code) => callAt([0], () => code.setPriority("x", 1)))
    expect([before.result, after.result]).toEqual([["failed"], [0]])
  })
})

describe("Bottleneck", () => {
  /** Bottleneck passes each job through several timers of a millisecond. */
  const rounded = (start: string): string => start.replace(/\d+$/, (at) => String(Math.floor(Number(at) / 50) * 50))
  const expectAlike = async (scenario: (code: Constants) => unknown, expected: string): Promise<void> => {
    const { after, before } = await sideBySide("Bottleneck", {}, scenario, { "effect-limits/redis": Redis })
    expectBoth({ after, before: { ...before, starts: before.starts.map(rounded) } }, expected)
  }

  it("maxConcurrent and minTime", () =>
    expectAlike(
      ({ schedule }) => Promise.all([..."abcd"].map((name) => schedule(task(name, 250)))),
      "a@0 b@100 c@250 d@350"
    ))

  it("an urgent 1 goes before default jobs, and a 9 after them", () =>
    expectAlike(async ({ schedule }) => {
      void schedule(task("first", 300), { weight: 2 })
      await time.sleep(50)
      await Promise.all([9, undefined, 1].map((priority) => schedule(task(`p${priority ?? ""}`, 0), { priority })))
    }, "first@0 p1@300 p@400 p9@500"))

  it("an expired job that hangs frees its slots", () =>
    expectAlike(({ schedule }) =>
      Promise.all([
        schedule(task("hung", 1e6), { weight: 2, expiration: 500 }).catch(() => "expired"),
        schedule(task("next"))
      ]), "hung@0 next@500"))

  it("a weight does not lengthen minTime", () =>
    expectAlike(
      ({ schedule }) => Promise.all([..."abc"].map((name) => schedule(task(name, 0), { weight: 2 }))),
      "a@0 b@100 c@200"
    ))

  it("a weight spends the reservoir", () =>
    expectAlike(
      ({ spend }) => Promise.all([3, 2, 4, 2].map((weight) => spend(task(`w${weight}`), weight))),
      "w3@0 w2@0 w4@1000 w2@2000"
    ))

  it("a unit keeps a reservoir's weight off the gap", async () => {
    const limiter = api.createLimiter({
      rate: [
        { limit: 1, window: 100, algorithm: "spaced" },
        { limit: 5, window: 1000, algorithm: "fixed-window", unit: "weight" }
      ]
    })
    await finish(Promise.all([..."abc"].map((name) => limiter.run(task(name), { cost: { weight: 2 } }))))
    expect(starts).toEqual(["a@0", "b@100", "c@1000"])
  })
})

describe("p-throttle", () => {
  const play = (scenario: (code: Constants) => unknown) =>
    sideBySide("p-throttle", {
      getUser: (id: unknown) => work(id, 0),
      signal: new AbortController().signal,
      onDelay: (id: unknown) => delayed.push(id)
    }, async (code) => {
      delayed = []
      return [await scenario(code), delayed]
    })
  let delayed: Array<unknown>

  it("starts and reports delays alike", async () => {
    expectBoth(
      await play(({ throttled }) => callAt([0, 900, 910, 920, 3000], throttled)),
      "0@0 900@900 910@1000 920@1900 3000@3000"
    )
  })

  it("off and on keeps what was spent, and calls in between are free", async () => {
    const played = await play(({ setEnabled, throttled }) => {
      void callAt([100, 500], (instant) => setEnabled(instant === 500))
      return callAt([0, 10, 200, 300, 600, 700], throttled)
    })
    expectBoth(played, "0@0 10@10 200@200 300@300 600@1000 700@1010")
  })

  it("leaves a waiting call waiting when it is switched off, where setEnabled starts it", async () => {
    const { after, before } = await play(({ setEnabled, throttled }) => {
      void callAt([100], () => setEnabled(false))
      return callAt([0, 1, 2], throttled)
    })
    expect([before.starts[2], after.starts[2]]).toEqual(["2@1000", "2@100"])
  })
})

describe("p-map", () => {
  const getUser = (id: number | string) => work(id, typeof id === "number" ? id : 50)
  const play = (scenario: (code: Constants) => unknown) => sideBySide("p-map", { getUser }, scenario)

  it("gives results in input order", async () => {
    expectBoth(await play(({ loadAll }) => loadAll([300, 100, 50, 10])), "300@0 100@0 50@100 10@150")
  })

  it("starts nothing after a failure", async () => {
    expectBoth(await play(({ loadAll }) => loadAll([100, "bad", 10]).catch(String)), "100@0 bad@0")
  })

  it("collects errors", async () => {
    const played = await play(({ tryAll }) => tryAll(["bad1", 100, "bad2"]).catch((all: AggregateError) => all.errors))
    expectBoth(played, "bad1@0 100@0 bad2@50")
    expect(played.after.result).toEqual([new Error("bad1"), new Error("bad2")])
  })

  it("streams in order, and runs only so far ahead of a slow item", async () => {
    const played = await play(async ({ loadEach }) => {
      const users = []
      for await (const user of loadEach([500, 10, 20, 30, 40])) users.push(user)
      return users
    })
    expectBoth(played, "500@0 10@0 20@10 30@30 40@500")
  })

  it("has a cap per call, where a limiter has one for all", async () => {
    const { after, before } = await play(({ loadAll }) => Promise.all([loadAll([100, 101]), loadAll([102, 103])]))
    expect([before, after].map((side) => side.starts.filter((start) => start.endsWith("@0")).length)).toEqual([4, 2])
  })
})
