/** Admission for anything that runs on Node's request and response. */
import type { Handle, Registry } from "../../internal/gateway.js"
import type { DurationInput, Key } from "../../internal/model/options.js"
import * as S from "../../internal/options/fields.js"
import type { LimiterError } from "../../LimiterError.js"
import { type Limits, sourceOf } from "../target.js"
import { clientAddress } from "./address.js"
import { isOver, type NodeRequest, type NodeResponse, whenEnded, whenOver } from "./connection.js"
import { keepThroughErrors } from "./koa.js"
import { serverFields, type ServerOptions } from "./options.js"
import { type Ending, enter, findTarget, leave, outcomeOf } from "./passage.js"
import { CLIENT_GONE, letIn, mergeHeader, reject } from "./policy.js"
import { warnOfProxy } from "./proxyWarning.js"

/** Why a request must not reach its handler, and what to answer. Its headers are already on the response. */
export interface Refusal {
  /** 429, 503 or 413; 499 when the client has gone. */
  readonly status: number
  /** A line for the body. */
  readonly text: string
  /** Undefined when the client has gone. */
  readonly error: LimiterError | undefined
  /** The request's key in a `Keyed`. */
  readonly key: Key | undefined
}

/**
 * Admits a request, or gives its refusal. `request` is the framework's own, and `response` is Node's. If there is a
 * `next`, an admitted request runs it, and keeps its slot at least until that has ended.
 */
export type Check<Req = NodeRequest> = (
  request: Req,
  response: NodeResponse,
  next?: () => unknown
) => Promise<Refusal | undefined>

/** The options of `createCheck`. */
export interface CheckOptions<Req = NodeRequest> extends ServerOptions<Req> {
  /** After its client has gone, a request keeps its slot until the handler ends the response, or this long. Default 0. */
  readonly linger?: DurationInput | undefined
}

/** The fields of `CheckOptions`. */
export const checkFields = /* @__PURE__ */ (() => ({ ...serverFields, linger: S.duration }))()

const gone: Refusal = { status: CLIENT_GONE, text: "Client Closed Request", error: undefined, key: undefined }

/** Sets headers, unless it is too late. */
export const setHeaders = (response: NodeResponse, headers: Record<string, string>): void => {
  if (response.headersSent) return
  for (const name in headers) response.setHeader(name, mergeHeader(name, response.getHeader(name), headers[name]))
}

const tell = (request: NodeRequest, response: NodeResponse, headers: Record<string, string>): void => {
  setHeaders(response, headers)
  keepThroughErrors(request, response, headers)
}

const endingOf = (response: NodeResponse): Ending => ({
  // Until a handler answers, the status reads 200, and hanging up must not pass for a success.
  status: response.headersSent || response.writableEnded ? response.statusCode : undefined,
  outcome: response.writableEnded ? outcomeOf(response.statusCode, response) : undefined
})

/** To a framework's callback, a falsy error would mean admission. */
export const asFailure = (error: unknown): unknown => error || new Error(String(error))

/** `createCheck`, for options that have been read. */
export const makeCheck =
  (source: Handle | Registry, settings: S.Decoded<typeof checkFields>): Check => async (request, response, next) => {
    if (isOver(request, response)) return gone
    const { ipv6Prefix, linger, trustProxies } = settings
    // Read now: a socket that closes during a look-up forgets its peer.
    const origin = { peer: request.socket.remoteAddress, forwardedFor: request.headers["x-forwarded-for"] }
    try {
      const target = await findTarget(source, settings, request, () => clientAddress(origin, trustProxies, ipv6Prefix))
      if (isOver(request, response)) return gone
      if (target === undefined) return void await next?.()
      warnOfProxy(source, settings, request, target.key)

      const call = enter(target, settings, request)
      let whenClosed = (): void => call.end(undefined)
      whenOver(request, response, () => whenClosed())
      const answer = await call.answer
      if (answer === "gone" || isOver(request, response)) return gone
      if (answer !== "admitted") {
        const { headers, status, text } = reject(answer, target, settings)
        tell(request, response, headers)
        return { status, text, error: answer, key: target.key }
      }

      let unfinished = next ? 2 : 1
      const finish = (): void => {
        if (--unfinished > 0) return
        target.stamp.inside = false
        void leave(call, target, settings, request, endingOf(response))
      }
      whenClosed = () => linger && !response.writableEnded ? whenEnded(response, source.host, linger, finish) : finish()
      try {
        tell(request, response, letIn(target, settings, call.chosen))
        return next && void await next()
      } finally {
        if (next) finish()
      }
    } catch (error) {
      throw asFailure(error)
    }
  }

/**
 * Limits for a framework that sends its own responses, such as Fastify or Koa. It sets the headers and holds the slot
 * as `createMiddleware` does, and leaves it to you to answer a refusal. Throws `InvalidOptions`.
 *
 * @example
 * const check = createCheck(createKeyed({ rate: "100/minute" }))
 * app.use(async (ctx, next) => {
 *   const refusal = await check(ctx, ctx.res, next)
 *   if (refusal) Object.assign(ctx, { status: refusal.status, body: refusal.text })
 * })
 */
export const createCheck = <Req extends NodeRequest = NodeRequest>(
  limiter: Limits,
  options: CheckOptions<Req> = {}
): Check<Req> => {
  const settings = S.struct(checkFields)(options, "")
  return makeCheck(sourceOf(limiter, settings), settings)
}
