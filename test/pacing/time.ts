import { Clock, Effect, Scope } from "effect"
import { TestClock } from "effect/testing"

const turn = (): Promise<void> => new Promise((resolve) => setImmediate(resolve))

/** A `TestClock` for Promise code. */
export const makeTime = () => {
  const clock = Effect.runSync(Scope.provide(TestClock.make({ warningDelay: "1 hour" }), Scope.makeUnsafe()))
  const now = (): number => clock.currentTimeMillisUnsafe()
  return {
    clock,
    now,
    timers: (): number => clock.stateUnsafe().sleeps.length,
    /** Moves to an instant, and lets promises settle before and after. */
    async to(instant: number): Promise<void> {
      await turn()
      await Effect.runPromise(clock.adjust(instant - now()))
      await turn()
    },
    sleep: (millis: number): Promise<void> =>
      Effect.runPromise(Effect.provideService(Effect.sleep(millis), Clock.Clock, clock))
  }
}

export type Time = ReturnType<typeof makeTime>

/** A function that logs `"argument@time"` and gives its argument back. */
export const recorder = (time: Time) => {
  const runs: Array<string> = []
  const fn = <T>(value: T): T => {
    runs.push(`${value}@${time.now()}`)
    return value
  }
  return { runs, fn }
}

/** A call's result, or the reason or name of its error. */
export const fate = (call: Promise<unknown>): Promise<unknown> =>
  call.catch((error) => error.reason?._tag ?? error.name)

/** The rejections that nobody handled while `body` ran. */
export const unhandledDuring = async (body: () => unknown): Promise<Array<unknown>> => {
  const seen: Array<unknown> = []
  const others = process.listeners("unhandledRejection")
  process.removeAllListeners("unhandledRejection").on("unhandledRejection", (error) => seen.push(error))
  try {
    await body()
    await turn()
    return seen
  } finally {
    process.removeAllListeners("unhandledRejection")
    for (const listener of others) process.on("unhandledRejection", listener)
  }
}
