import type { Key } from "../../internal/model/options.js"
import * as S from "../../internal/options/fields.js"
import type { LimiterError } from "../../LimiterError.js"
import { type Limits, sourceOf } from "../target.js"
import { asFailure, checkFields, type CheckOptions, makeCheck, setHeaders } from "./check.js"
import type { NodeRequest, NodeResponse } from "./connection.js"
import { PLAIN_TEXT } from "./policy.js"

/** Middleware for `node:http`, Connect and Express. */
export type Middleware<Req = NodeRequest, Res = NodeResponse> = (
  request: Req,
  response: Res,
  next: (error?: unknown) => void
) => void

/** The options of `createMiddleware`. */
export interface MiddlewareOptions<Req = NodeRequest, Res = NodeResponse> extends CheckOptions<Req> {
  /** Ends the response to a refused request, whose status and headers are set. Default: a line of plain text. */
  readonly onRefused?: ((request: Req, response: Res, error: LimiterError, key: Key | undefined) => unknown) | undefined
}

const sendText = (response: NodeResponse, text: string): void => {
  setHeaders(response, PLAIN_TEXT)
  response.end(text)
}

/** Answers for a handler that has failed. A body that it had begun is cut off, so that it cannot pass for whole. */
const abandon = (response: NodeResponse & { destroy?(): unknown }): void => {
  if (response.writableEnded) return
  if (response.headersSent) return void response.destroy?.()
  response.statusCode = 500
  sendText(response, "Internal Server Error")
}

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
  const onRefused = S.callback<NonNullable<MiddlewareOptions["onRefused"]>>()
  const settings = S.struct({ ...checkFields, onRefused })(options, "")
  const source = sourceOf(limiter, settings)
  const check = makeCheck(source, settings)

  const handle = async (request: Req, response: Res, next: (error?: unknown) => void): Promise<void> => {
    try {
      const refusal = await check(request, response)
      if (refusal !== undefined) {
        if (refusal.error === undefined) return
        response.statusCode = refusal.status
        if (settings.onRefused) await settings.onRefused(request, response, refusal.error, refusal.key)
        else sendText(response, refusal.text)
        return
      }
    } catch (error) {
      return next(asFailure(error))
    }
    return next()
  }

  return (request, response, next) =>
    void handle(request, response, next).catch((error) => {
      // The caller of the middleware has long returned, so nobody else can catch this.
      source.host.logError("a request's handler failed", error)
      source.host.shield(() => abandon(response))
    })
}
