/** Would these limits carry a day's traffic? A TestClock plays the 24 hours at once, with the same result each time. */
import { Limiter } from "effect-limits"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as TestClock from "effect/testing/TestClock"
import assert from "node:assert/strict"

const MINUTE = 60_000
const HOUR = 60 * MINUTE

/** Requests in each hour of the day. They come in batches, one every ten minutes. */
const demand = [12, 6, 6, 6, 6, 12, 30, 60, 120, 180, 240, 300, 420, 360, 240, 180, 150, 120, 180, 120, 90, 60, 30, 18]

const day = Effect.gen(function*() {
  const limiter = yield* Limiter.make({ rate: ["10/minute", "250/hour"], maxWait: "15 minutes" })
  const starts: Array<number> = []
  const hours = demand.map((requests) => ({ requests, served: 0, refused: 0, longestWait: 0 }))

  const request = (hour: typeof hours[number], sentAt: number) =>
    Clock.currentTimeMillis.pipe(
      Limiter.limit(limiter),
      Effect.match({
        onFailure: () => hour.refused++,
        onSuccess: (now) => {
          starts.push(now)
          hour.served++
          hour.longestWait = Math.max(hour.longestWait, now - sentAt)
        }
      })
    )

  for (const hour of hours) {
    for (let batch = 0; batch < 6; batch++) {
      const now = yield* Clock.currentTimeMillis
      for (let i = 0; i < hour.requests / 6; i++) yield* Effect.forkChild(request(hour, now))
      yield* TestClock.adjust("10 minutes")
    }
  }
  return { hours, starts }
})

const start = performance.now()
const { hours, starts } = await day.pipe(Effect.scoped, Effect.provide(TestClock.layer()), Effect.runPromise)
const elapsed = Math.round(performance.now() - start)

console.log("hour  requests  refused  longest wait")
hours.forEach(({ longestWait, refused, requests }, hour) => {
  const columns = [`${hour}:00`.padStart(5), `${requests}`.padStart(8), `${refused}`.padStart(8)]
  console.log(...columns, `${longestWait / MINUTE} min`.padStart(13))
})
console.log(`24 hours and ${demand.reduce((sum, next) => sum + next)} requests took ${elapsed} ms`)

const neverOver = (limit: number, window: number) => starts.slice(limit).every((at, i) => at - starts[i] >= window)
assert.ok(neverOver(10, MINUTE) && neverOver(250, HOUR), "no minute and no hour is over its limit")
assert.ok(hours.every((hour) => hour.served + hour.refused === hour.requests), "every request is answered")
assert.ok(hours.every((hour) => hour.longestWait <= 15 * MINUTE), "nobody waits past maxWait")
assert.ok(hours[12].refused > 0 && hours.slice(0, 11).every((hour) => hour.refused === 0), "only the peak is shed")
