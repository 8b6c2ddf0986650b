/** The same call through either API: it starts when admitted and runs until it is told to end. */
import { Clock, Deferred, Effect, Fiber, type Scope } from "effect"
import * as Limiter from "../../src/Limiter.js"
import { LimiterError } from "../../src/LimiterError.js"
import { fromEffect } from "../../src/promise/index.js"
import type { Fate } from "../support/probes.js"

export interface Driven {
  fate: Fate
  retryAfter: number | undefined
  settle: (actual: Limiter.Cost) => Effect.Effect<void, LimiterError>
  /** Lets the task end, well or badly. */
  finish: (ok: boolean) => Effect.Effect<unknown>
  interrupt: Effect.Effect<unknown>
}

export type Driver = (
  limiter: Limiter.Limiter,
  options: Limiter.CallOptions
) => Effect.Effect<Driven, never, Scope.Scope>

const driver =
  (
    launch: (
      limiter: Limiter.Limiter,
      options: Limiter.CallOptions,
      started: (settle: Driven["settle"]) => void,
      failed: (error: unknown) => void
    ) => Effect.Effect<Pick<Driven, "finish" | "interrupt">>
  ): Driver =>
  (limiter, options) =>
    Effect.gen(function*() {
      const clock = yield* Clock.Clock
      const driven = { fate: "waiting" } as Driven
      const { finish, interrupt } = yield* launch(
        limiter,
        options,
        (settle) => Object.assign(driven, { fate: clock.currentTimeMillisUnsafe(), settle }),
        (error) => {
          if (!(error instanceof LimiterError)) return
          driven.fate = `${error.reason._tag}@${clock.currentTimeMillisUnsafe()}`
          driven.retryAfter = error.retryAfter
        }
      )
      driven.finish = finish
      driven.interrupt = Effect.suspend(() => {
        if (driven.fate === "waiting") driven.fate = "cancelled"
        return interrupt
      })
      return driven
    })

export const throughEffect: Driver = driver((limiter, options, started, failed) =>
  Effect.gen(function*() {
    const done = yield* Deferred.make<void, "failed">()
    const fiber = yield* Limiter.acquire(limiter, options).pipe(
      Effect.flatMap((permit) => {
        started(permit.settle)
        return Deferred.await(done)
      }),
      Effect.scoped,
      Effect.catch((error) => Effect.sync(() => failed(error))),
      Effect.forkChild({ startImmediately: true })
    )
    return {
      finish: (ok) => ok ? Deferred.succeed(done, undefined) : Deferred.fail(done, "failed"),
      interrupt: Fiber.interrupt(fiber)
    }
  })
)

export const throughPromise: Driver = driver((limiter, options, started, failed) =>
  Effect.sync(() => {
    const controller = new AbortController()
    let end: (ok: boolean) => void
    fromEffect(limiter).run(({ settle }) => {
      started((actual) => Effect.sync(() => settle(actual)))
      return new Promise((resolve, reject) => end = (ok) => ok ? resolve("done") : reject("failed"))
    }, { ...options, signal: controller.signal, releaseOnAbort: true }).catch(failed)
    return { finish: (ok) => Effect.sync(() => end(ok)), interrupt: Effect.sync(() => controller.abort()) }
  })
)
