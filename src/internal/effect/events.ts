import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import * as Stream from "effect/Stream"
import { flush } from "../engine/admission.js"
import { afterStep } from "../engine/agenda.js"

/** Events that a reader may fall behind by. */
const EVENT_BUFFER = 4096

/** A stream of what a listener inside the engine hears. `listen` gives the function that stops it. */
export const streamOf = <A>(listen: (hear: (event: A) => void, end: () => void) => () => void): Stream.Stream<A> =>
  Stream.unwrap(Effect.gen(function*() {
    const queue = yield* Queue.sliding<A, Cause.Done>(EVENT_BUFFER)
    // Ending a queue resumes its reader at once.
    const end = (): void => afterStep(() => Queue.endUnsafe(queue))
    const start = (): () => void => listen((event) => Queue.offerUnsafe(queue, event), end)
    yield* Effect.acquireRelease(Effect.sync(start), (stop) => Effect.sync(stop))
    flush()
    return Stream.fromQueue(queue)
  }))
