/** Learning when the body of a Web `Response` is over. */
import type { Outcome } from "../../internal/model/call.js"

/** Chunks read ahead. A body made in one piece thus ends whether or not anyone reads it. */
const READ_AHEAD = 2

/** Outer middleware may replace a response, and neither read nor cancel its body. */
let dropped: FinalizationRegistry<() => void> | undefined

type End = (outcome: Outcome | undefined) => Promise<void>

/** Apart from the stream, which must stay collectable while a signal or the registry holds these functions. */
const follow = (reader: ReadableStreamDefaultReader<Uint8Array>, request: Request, onEnd: End) => {
  let ended: Promise<void> | undefined
  const end: End = (outcome) => {
    request.signal.removeEventListener("abort", onAbort)
    return ended ??= onEnd(outcome)
  }
  const onAbort = (): void => void end(undefined)
  request.signal.addEventListener("abort", onAbort)
  const cancel = (reason?: unknown): Promise<void> => {
    onAbort()
    return reader.cancel(reason)
  }
  return { end, cancel, drop: (): void => void cancel().catch(() => {}) }
}

/** The same bytes. Calls `onEnd` once: with `whole` at their end, with their error, or without when the client goes. */
export const watchBody = (
  body: ReadableStream<Uint8Array>,
  request: Request,
  whole: Outcome,
  onEnd: End
): ReadableStream<Uint8Array> => {
  const reader = body.getReader()
  const { cancel, drop, end } = follow(reader, request, onEnd)
  const stream = new ReadableStream<Uint8Array>(
    {
      async pull(controller) {
        const { done, value } = await reader.read().catch(async (error) => {
          await end({ ok: false, error })
          throw error
        })
        if (!done) return controller.enqueue(value)
        await end(whole)
        // After a cancellation this throws, which a closed stream ignores.
        controller.close()
      },
      cancel
    },
    { highWaterMark: READ_AHEAD }
  )
  if (typeof FinalizationRegistry === "function") {
    ;(dropped ??= new FinalizationRegistry(run)).register(stream, drop)
  }
  return stream
}

const run = (task: () => void): void => task()
