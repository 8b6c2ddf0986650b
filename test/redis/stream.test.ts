import { expect, it } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { Limiter } from "../../src/index.js"
import { describeDecisions } from "../store/support/places.js"
import { fleetOf, silence } from "./support/fleet.js"

describeDecisions("limitStream", (place) => {
  it.effect("a stream that loses its lease fails, though it is waiting for an element", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { concurrency: 1 }, { lease: 1000 })
      const a = t.join()
      const seen: Array<number> = []
      const reader = yield* Stream.concat(Stream.make(1), Stream.never).pipe(
        Limiter.limitStream(a.effect),
        Stream.runForEach((element) => Effect.sync(() => seen.push(element))),
        Effect.forkChild
      )
      yield* t.advance(0)
      a.wire.fault = silence
      yield* t.advance(1000)
      expect((yield* Effect.flip(Fiber.join(reader))).reason._tag).toBe("StoreUnavailable")
      expect([seen, a.stats().running]).toEqual([[1], 0])
    }))
})
