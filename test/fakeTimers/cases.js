/** What must hold under any runner's fake timers. Plain JavaScript, so that Jest and `node:test` load it as it is. */
// Not the strict module, which tells Jest's arrays from Node's.
import assert from "node:assert"

const DAY = 86_400_000

/** Lets promise chains run out, without a timer. */
const settled = async () => {
  for (let i = 0; i < 30; i++) await undefined
}

/**
 * `timers` has `install`, `uninstall`, `advance(ms)`, `runAll` and `discard`, and `setDate(ms)` if the runner can move
 * the wall clock alone.
 */
export const defineCases = (library, test, timers) => {
  const { batch, createLimiter, createWorkQueue, debounce, memoize, rateLimit, throttle } = library
  const faked = (name, body) =>
    test(name, async () => {
      timers.install()
      const start = Date.now()
      const log = []
      try {
        await body(log, () => log.push(Date.now() - start))
      } finally {
        timers.uninstall()
      }
    })
  /** In steps, since `node:test` moves its clock to the end of a step before it rings anything. */
  const play = async (millis) => {
    for (let left = millis; left > 0; left -= 50) {
      await settled()
      timers.advance(50)
    }
    await settled()
  }

  faked("a debounce runs once, with no await", (log, note) => {
    const save = debounce(note, { wait: 300 })
    save()
    timers.advance(200)
    save()
    timers.advance(299)
    assert.deepEqual(log, [])
    timers.advance(1)
    assert.deepEqual(log, [500])
  })

  faked("running all timers ends", (log, note) => {
    debounce(note, { wait: 300 })()
    timers.runAll()
    assert.equal(log.length, 1)
  })

  faked("a throttle, a batch and a refusing rate limit", async (log, note) => {
    const [paced, limited] = [throttle(note, { wait: 100 }), rateLimit(() => {}, { limit: 1, window: 300 })]
    void [paced(), paced(), batch(() => void note(), { wait: 250 })(1)]
    assert.deepEqual([limited.tryRun(), limited.tryRun()], [true, false])
    await play(300)
    assert.deepEqual([log, limited.tryRun()], [[0, 100, 250], true])
  })

  faked("a rate, with no await", (log, note) => {
    const limiter = createLimiter({ rate: "2/s" })
    for (let i = 0; i < 5; i++) limiter.run(note)
    timers.advance(1000)
    timers.advance(1000)
    assert.deepEqual(log, [0, 0, 1000, 1000, 2000])
  })

  faked("timeouts, retries and maxWait", async (log, note) => {
    const limiter = createLimiter({ concurrency: 1 })
    const hang = ({ signal }) => (note(), new Promise((_, reject) => signal.addEventListener("abort", reject)))
    limiter.run(hang, { timeout: 100, retry: { times: 1, delay: 200, jitter: false } }).catch((error) =>
      log.push(error.name)
    )
    limiter.run(note, { maxWait: 50 }).catch((error) => log.push(error.reason._tag))
    await play(400)
    assert.deepEqual(log, [0, "WaitExceeded", 300, "TimeoutError"])
  })

  faked("a work queue, its observers and a memo", async (log, note) => {
    let status
    const remembered = memoize(note, { timeToLive: 150 })
    const items = createWorkQueue(() => remembered(), { rate: "1/100ms" })
    items.subscribe(() => status = items.getState().status)
    for (const item of [1, 2, 3]) items.add(item)
    await play(250)
    assert.deepEqual([log, status], [[0, 200], "idle"])
  })

  faked("a long map needs no timer to be advanced", async () => {
    const items = Array.from({ length: 70_000 }, (_, index) => index)
    assert.equal((await createLimiter({ concurrency: 2 }).map(items, (item) => item)).length, items.length)
  })

  const lasting = createLimiter({ rate: "1/s" })
  const carried = []

  faked("a limiter is left with a waiting call", () => {
    for (const name of ["first", "left over"]) lasting.run(() => carried.push(name))
    timers.advance(400)
  })

  faked("and goes on under the next test's timers", () => {
    lasting.run(() => carried.push("new"))
    timers.advance(1000)
    assert.deepEqual(carried, ["first", "left over"])
    timers.advance(1000)
    assert.deepEqual(carried, ["first", "left over", "new"])
  })

  test("a limiter goes from fake timers to real ones", async () => {
    const limiter = createLimiter({ rate: "1/20ms" })
    timers.install()
    const calls = [limiter.run(() => 1), limiter.run(() => 2)]
    timers.uninstall()
    assert.deepEqual([...await Promise.all([...calls, limiter.run(() => 3)])], [1, 2, 3])
  })

  faked("after a timer is discarded, overdue calls start and then the new one", async (log) => {
    const limiter = createLimiter({ rate: "1/50ms" })
    for (const name of "ab") limiter.run(() => log.push(name))
    timers.discard()
    timers.advance(300)
    limiter.run(() => log.push("c"))
    assert.deepEqual(log, ["a", "b"])
    timers.advance(50)
    assert.deepEqual(log, ["a", "b", "c"])
  })

  if (timers.setDate === undefined) return

  faked("a daily window follows the calendar through a sleep", (log) => {
    const at = (day, hour) => Date.UTC(2030, 0, day, hour)
    timers.setDate(at(1, 18))
    const limiter = createLimiter({ rate: { limit: 10, window: DAY, algorithm: "fixed-window", align: true } })
    const call = () => limiter.run(() => log.push(Date.now()))
    call()
    timers.setDate(at(2, 9))
    for (let i = 0; i < 25; i++) call()
    timers.advance(2 * DAY)
    const starts = [[1, at(1, 18)], [10, at(2, 9)], [10, at(3, 0)], [5, at(4, 0)]]
    assert.deepEqual(log, starts.flatMap(([count, time]) => Array(count).fill(time)))
  })

  faked("a call that waits through a sleep starts within a minute of waking", (log, note) => {
    timers.setDate(Date.UTC(2030, 0, 1, 18))
    const limiter = createLimiter({ rate: { limit: 1, window: DAY, algorithm: "fixed-window", align: true } })
    void [limiter.run(note), limiter.run(note)]
    timers.setDate(Date.UTC(2030, 0, 2, 9))
    timers.advance(60_000)
    assert.equal(log.length, 2)
  })
}
