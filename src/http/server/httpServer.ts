import * as Effect from "effect/Effect"
import * as HttpEffect from "effect/http/HttpEffect"
import { HttpServerRequest } from "effect/http/HttpServerRequest"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Option from "effect/Option"
import * as Result from "effect/Result"
import type { Scope } from "effect/Scope"
import * as S from "../../internal/options/fields.js"
import { acquire } from "../../Limiter.js"
import type { LimiterError } from "../../LimiterError.js"
import { type LimitsSource, resolveSource } from "../effectSource.js"
import { admissionHeaders, mergeHeader, refusalFor, serverFields, type ServerOptions, serverTarget } from "./policy.js"

type Response = HttpServerResponse.HttpServerResponse

/** The options of `limitServer`. */
export interface HttpServerOptions extends ServerOptions<HttpServerRequest> {
  /** Changes the response to a refused request, which has its status, its headers and a line of plain text. */
  readonly onRefused?: ((request: HttpServerRequest, response: Response, error: LimiterError) => Response) | undefined
}

const withHeaders = (response: Response, headers: Record<string, string>): Response =>
  Object.entries(headers).reduce(
    (result, [name, value]) =>
      HttpServerResponse.setHeader(result, name, mergeHeader(name, result.headers[name.toLowerCase()], value)),
    response
  )

const makeDecoder = () =>
  S.struct({ ...serverFields, onRefused: S.callback<NonNullable<HttpServerOptions["onRefused"]>>() })

let decode: ReturnType<typeof makeDecoder> | undefined

/**
 * Middleware that admits requests through a limiter, or through a `Keyed` by client. It answers 429 when a rate is
 * spent and 503 when there is no slot. A slot is held for the request's scope, which covers a streamed body. Throws
 * `InvalidOptions`.
 *
 * @example
 * HttpServer.serve(app.pipe(limitServer(perClient, { trustProxies: 1 })))
 */
export const limitServer = <R2 = never>(
  limiter: LimitsSource<R2>,
  options: HttpServerOptions = {}
): <E, R>(app: Effect.Effect<Response, E, R>) => Effect.Effect<Response, E, R | R2 | HttpServerRequest | Scope> => {
  const settings = (decode ??= makeDecoder())(options, "")
  const source = resolveSource(limiter, settings)
  return (app) =>
    Effect.gen(function*() {
      const request = yield* HttpServerRequest
      // Unlike `remoteAddress`, the peer is not rewritten from forwarding headers by other middleware.
      const origin = {
        peer: Option.getOrUndefined(request.peerAddress),
        forwardedFor: request.headers["x-forwarded-for"]
      }
      const target = serverTarget(yield* source, settings, request, origin)
      // The server runs middleware uninterruptibly, and a client that leaves must give up its place.
      const answer = yield* Effect.result(Effect.interruptible(acquire(target.handle, target.call)))
      if (Result.isSuccess(answer)) {
        const headers = admissionHeaders(target, settings, answer.success.limiter)
        // A hook, so that the response to a failure gets them too.
        return yield* HttpEffect.withPreResponseHandler(app, (_, sent) => Effect.succeed(withHeaders(sent, headers)))
      }
      const refusal = refusalFor(answer.failure, target, settings)
      if (refusal === undefined) return yield* Effect.die(answer.failure)
      const response = HttpServerResponse.text(refusal.text, { status: refusal.status, headers: refusal.headers })
      return settings.onRefused?.(request, response, answer.failure) ?? response
    })
}
