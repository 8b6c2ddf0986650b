import { visit } from "../../internal/gateway.js"
import type { Outcome } from "../../internal/model/call.js"
import * as S from "../../internal/options/fields.js"
import type { LimiterError } from "../../LimiterError.js"
import { ResponseError } from "../client/policy.js"
import { type Limits, sourceOf } from "../target.js"
import { isOver, type NodeRequest, type NodeResponse, whenOver } from "./connection.js"
import { admissionHeaders, mergeHeader, refusalFor, serverFields, type ServerOptions, serverTarget } from "./policy.js"

/** Middleware for `node:http`, Connect and Express. */
export type Middleware<Req = NodeRequest, Res = NodeResponse> = (
  request: Req,
  response: Res,
  next: (error?: unknown) => void
) => void

/** The options of `createMiddleware`. */
export interface MiddlewareOptions<Req = NodeRequest, Res = NodeResponse> extends ServerOptions<Req> {
  /** Ends the response to a refused request, whose status and headers are set. Default: a line of plain text. */
  readonly onRefused?: ((request: Req, response: Res, error: LimiterError) => unknown) | undefined
}

/** Tells an adaptive cap how the request went. */
const outcomeOf = (response: NodeResponse): Outcome | undefined => {
  const status = response.statusCode
  if (!response.writableEnded) return undefined
  return status < 500 ? { ok: true, value: response } : { ok: false, error: new ResponseError({ status }, undefined) }
}

const setHeaders = (response: NodeResponse, headers: Record<string, string>): void => {
  if (response.headersSent) return
  for (const [name, value] of Object.entries(headers)) {
    response.setHeader(name, mergeHeader(name, response.getHeader(name), value))
  }
}

const makeDecoder = () =>
  S.struct({ ...serverFields, onRefused: S.callback<NonNullable<MiddlewareOptions["onRefused"]>>() })

let decode: ReturnType<typeof makeDecoder> | undefined

/**
 * Middleware that admits requests through a limiter, or through a `Keyed` by client. It answers 429 when a rate is
 * spent and 503 when there is no slot. A slot is held until the response ends or the client goes. Throws
 * `InvalidOptions`.
 *
 * @example
 * app.use(createMiddleware(createKeyed({ rate: "100/minute" }), { trustProxies: 1 }))
 */
export const createMiddleware = <Req extends NodeRequest = NodeRequest, Res extends NodeResponse = NodeResponse>(
  limiter: Limits,
  options: MiddlewareOptions<Req, Res> = {}
): Middleware<Req, Res> => {
  const settings = (decode ??= makeDecoder())(options, "")
  const source = sourceOf(limiter, settings)

  /** Whether the request goes on to its handler. */
  const admit = async (request: Req, response: Res): Promise<boolean> => {
    if (isOver(request, response)) return false
    const origin = { peer: request.socket.remoteAddress, forwardedFor: request.headers["x-forwarded-for"] }
    const target = serverTarget(source, settings, request, origin)
    const call = visit(target.handle, target.call)
    whenOver(request, response, () => call.end(outcomeOf(response)))
    const error = await call.answer
    if (isOver(request, response)) return false
    if (error === undefined) {
      setHeaders(response, admissionHeaders(target, settings, call.chosen))
      return true
    }
    const refusal = refusalFor(error, target, settings)
    if (refusal === undefined) throw error
    response.statusCode = refusal.status
    setHeaders(response, refusal.headers)
    if (settings.onRefused) await settings.onRefused(request, response, error)
    else {
      setHeaders(response, { "Content-Type": "text/plain; charset=utf-8" })
      response.end(refusal.text)
    }
    return false
  }

  return (request, response, next) => {
    // To `next`, a falsy error would mean admission.
    admit(request, response).then((admitted) => admitted && next(), (error) => next(error || new Error(String(error))))
  }
}
