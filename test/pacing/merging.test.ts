import * as fc from "fast-check"
import { AsyncLocalStorage } from "node:async_hooks"
import { describe, expect, it } from "vitest"
import { debounce, throttle } from "../../src/promise/index.js"
import { seeded } from "../support/seeded.js"
import { fate, makeTime, recorder } from "./time.js"

/** Calls at the given instants with the instant as argument. Gives the runs, and what each caller got. */
const play = async (make: typeof debounce, options: object, instants: ReadonlyArray<number>) => {
  const time = makeTime()
  const { fn, runs } = recorder(time)
  const paced = make(fn<number>, { wait: 100, ...options, clock: time.clock })
  const calls = []
  for (const instant of instants) {
    await time.to(instant)
    calls.push(paced(instant))
  }
  await time.to(100_000)
  expect(time.timers()).toBe(0)
  return { runs, results: await Promise.all(calls) }
}

const ascending = fc.array(fc.integer({ min: 1, max: 160 }), { minLength: 1, maxLength: 15 })
  .map((gaps) => gaps.map((_, index) => gaps.slice(0, index + 1).reduce((a, b) => a + b)))

describe("throttle", () => {
  it.each([
    [{}, [0, 30, 60, 150, 400], ["0@0", "60@100", "150@200", "400@400"], [0, 60, 60, 150, 400]],
    [{}, [0, 100, 200], ["0@0", "100@100", "200@200"], [0, 100, 200]],
    [{ trailing: false }, [0, 30, 99, 100, 150], ["0@0", "100@100"], [0, 0, 0, 100, 100]],
    [{ leading: false }, [0, 30, 150, 400], ["30@100", "150@200", "400@500"], [30, 30, 150, 400]],
    [{ wait: "0.25s" }, [0, 1], ["0@0", "1@250"], [0, 1]],
    [{ wait: 0 }, [0, 0], ["0@0", "0@0"], [0, 0]],
    [{ wait: Infinity, trailing: false }, [5, 9000], ["5@5"], [5, 5]]
  ])("%j, calls at %j", async (options, instants, runs, results) => {
    expect(await play(throttle, options, instants)).toEqual({ runs, results })
  })

  it("never runs twice within a wait, and never loses the last call", () =>
    fc.assert(
      fc.asyncProperty(ascending, fc.boolean(), async (instants, leading) => {
        const { results, runs } = await play(throttle, { leading }, instants)
        const starts = runs.map((run) => Number(run.split("@")[1]))
        starts.slice(1).forEach((start, index) => expect(start - starts[index]).toBeGreaterThanOrEqual(100))
        expect(results.at(-1)).toBe(instants.at(-1))
        results.forEach((result, index) => expect(result - instants[index]).toBeLessThanOrEqual(100))
      }),
      seeded(40)
    ))

  it("runs a leading call within the call, and keeps `this`", () => {
    const counter = {
      total: 0,
      add: throttle(function(this: { total: number }, amount: number) {
        this.total += amount
      }, { wait: 100, clock: makeTime().clock })
    }
    void counter.add(2)
    expect(counter.total).toBe(2)
    expect(counter.add.getState()).toMatchObject({ running: 0, totals: { started: 1, finished: 1 } })
  })

  it("keeps the wait through cancel, restarts it at flush, and forgets it at reset", async () => {
    const time = makeTime()
    const { fn, runs } = recorder(time)
    const paced = throttle(fn, { wait: 100, clock: time.clock })
    void paced("a")
    void paced("cancelled")
    paced.cancel()
    void paced("b")
    await time.to(50)
    expect(await paced.flush()).toBe("b")
    void paced("c")
    await time.to(160)
    paced.reset()
    void paced("d")
    expect(runs).toEqual(["a@0", "b@50", "c@150", "d@160"])
  })

  it("paces a function that calls itself", async () => {
    const time = makeTime()
    const { fn, runs } = recorder(time)
    const paced = throttle((n: number): void => void (fn(n) < 3 && paced(n + 1)), { wait: 100, clock: time.clock })
    void paced(1)
    await time.to(1000)
    expect(runs).toEqual(["1@0", "2@100", "3@200"])
  })
})

describe("debounce", () => {
  const steady = [0, 60, 120, 180, 240, 300, 360]
  it.each([
    [{}, [0, 50, 149, 400], ["149@249", "400@500"], [149, 149, 149, 400]],
    [{}, [0, 100], ["0@100", "100@200"], [0, 100]],
    [{ leading: true }, [0, 300, 350], ["0@0", "300@300", "350@450"], [0, 300, 350]],
    [{ leading: true, trailing: false }, [0, 90, 180, 280], ["0@0", "280@280"], [0, 0, 0, 280]],
    [{ maxWait: 200 }, steady, ["180@200", "360@400"], [180, 180, 180, 180, 360, 360, 360]],
    [{ maxWait: 200, leading: true, trailing: false }, steady, ["0@0", "240@240"], [0, 0, 0, 0, 240, 240, 240]],
    [{ maxWait: 30 }, [0], ["0@30"], [0]]
  ])("%j, calls at %j", async (options, instants, runs, results) => {
    expect(await play(debounce, options, instants)).toEqual({ runs, results })
  })

  it("keeps no call waiting past maxWait", () =>
    fc.assert(
      fc.asyncProperty(ascending, fc.boolean(), async (instants, leading) => {
        const { results, runs } = await play(debounce, { leading, maxWait: 250 }, instants)
        const startOf = new Map(runs.map((run) => run.split("@").map(Number) as [number, number]))
        results.forEach((result, index) => {
          expect(result).toBeGreaterThanOrEqual(instants[index])
          expect(startOf.get(result)! - instants[index]).toBeLessThanOrEqual(250)
        })
      }),
      seeded(40)
    ))

  it("runs B at 350 when A runs from 100 to 300 and B is called at 250", async () => {
    const time = makeTime()
    const { fn, runs } = recorder(time)
    const paced = debounce(async (name: string) => {
      fn(name)
      await time.sleep(200)
      return name
    }, { wait: 100, clock: time.clock })
    const a = paced("A")
    await time.to(250)
    const b = paced("B")
    await time.to(1000)
    expect(runs).toEqual(["A@100", "B@350"])
    expect([await a, await b]).toEqual(["A", "B"])
  })

  it("merges the calls of one turn when wait is 0", async () => {
    const paced = debounce((n: number) => n, { wait: 0 })
    expect(await Promise.all([paced(1), paced(2), paced(3)])).toEqual([3, 3, 3])
  })

  it("runs an overdue call when a busy thread has kept the timer from ringing", async () => {
    const seen: Array<string> = []
    const paced = debounce((name: string) => seen.push(name), { wait: 5 })
    void paced("first")
    for (const until = performance.now() + 10; performance.now() < until;);
    const second = paced("second")
    expect(seen).toEqual(["first"])
    paced.cancel()
    expect(await fate(second)).toBe("Cleared")
  })

  it("runs in the async context of the latest caller", async () => {
    const storage = new AsyncLocalStorage<string>()
    const paced = debounce(() => storage.getStore(), { wait: 0 })
    expect(await Promise.all([storage.run("a", paced), storage.run("b", paced)])).toEqual(["b", "b"])
  })

  it.each([[300, "a@300"], [60, "a@60"], [10, "a@50"]])(
    "moves a waiting call when wait becomes %d",
    async (wait, run) => {
      const time = makeTime()
      const { fn, runs } = recorder(time)
      const paced = debounce(fn, { wait: 100, clock: time.clock })
      void paced("a")
      await time.to(50)
      paced.update({ wait })
      await time.to(1000)
      expect(runs).toEqual([run])
    }
  )
})

it.each([
  [throttle, {}, ["0@0", "60@100", "180@200"]],
  [throttle, { trailing: false }, ["0@0", "120@120"]],
  [throttle, { leading: false }, ["60@100", "180@200"]],
  [debounce, {}, ["180@280"]],
  [debounce, { leading: true }, ["0@0", "180@280"]],
  [debounce, { maxWait: 150 }, ["120@150", "180@280"]]
])("runs as the manual's table says: %#", async (make, options, runs) => {
  expect((await play(make, options, [0, 60, 120, 180])).runs).toEqual(runs)
})
