import * as S from "../../internal/options/fields.js"
import { faceOf } from "../../promise/limiter.js"
import type { TaskContext } from "../../promise/types.js"
import { type Limits, sourceOf, targetOf } from "../target.js"
import { capture, type Captured, discard, type FetchRequest } from "./fetchRequest.js"
import { Attempts, clientFields, type ClientOptions, ResponseError } from "./policy.js"

/** The type of `fetch`. */
export type Fetch = (input: RequestInfo | URL, init?: RequestInit) => Promise<Response>

/** The options of `createFetch`. */
export interface FetchOptions extends ClientOptions<FetchRequest> {
  /** What sends each attempt. Default: the global `fetch`, as it is when `createFetch` is called. */
  readonly fetch?: Fetch | undefined
}

const attempt = async (send: Fetch, request: Captured, attempts: Attempts, context: TaskContext): Promise<Response> => {
  let response: Response
  try {
    // The caller's own signal goes along, so that it still reaches the body after the slot is freed.
    response = await send(...request.args())
  } catch (error) {
    if (!context.signal.aborted) attempts.failed(error)
    throw error
  }
  let delivered = false
  try {
    const error = attempts.replied(response)
    delivered = !context.signal.aborted && !attempts.willRetry(error)
    if (error !== undefined) throw error
    return response
  } finally {
    if (!delivered) discard(response)
  }
}

const makeDecoder = () => S.struct({ ...clientFields, fetch: S.callback<Fetch>() })

let decode: ReturnType<typeof makeDecoder> | undefined

/**
 * A `fetch` that waits for its limiter, follows the limits the server reports, and retries what is safe to retry. A
 * request holds its slot until the response's headers arrive. Throws `InvalidOptions`.
 *
 * @example
 * const fetch = createFetch(createLimiter({ concurrency: 4 }))
 * const crawl = createFetch(createKeyed({ concurrency: 2 }), { within: createLimiter({ concurrency: 50 }) })
 */
export const createFetch = (limiter: Limits, options: FetchOptions = {}): Fetch => {
  const settings = (decode ??= makeDecoder())(options, "")
  const source = sourceOf(limiter, settings)
  // Taken now, so that the result can itself be installed as the global.
  const { fetch: send = globalThis.fetch, key } = settings
  return async (input, init) => {
    const request = capture(input, init)
    const { signal, view } = request
    const target = targetOf(source, settings, view, () => key ? key(view) : view.url.host)
    const attempts = new Attempts(target, settings, request)
    try {
      return await faceOf(target.handle).run(
        (context) => attempt(send, request, attempts, context),
        { ...target.call, signal, retry: attempts.retry }
      )
    } catch (error) {
      if (error instanceof ResponseError) return error.response as Response
      throw error
    }
  }
}
