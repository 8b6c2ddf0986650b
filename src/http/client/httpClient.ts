import * as Effect from "effect/Effect"
import * as HttpClient from "effect/http/HttpClient"
import { HttpClientError } from "effect/http/HttpClientError"
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import type { HttpClientResponse } from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { refusable } from "../../internal/effect/catching.js"
import { scheduleOf } from "../../internal/effect/retrySchedule.js"
import * as S from "../../internal/options/fields.js"
import { limit } from "../../Limiter.js"
import type { LimiterError } from "../../LimiterError.js"
import { type LimitsSource, resolveSource } from "../effectSource.js"
import { type Target, targetOf } from "../target.js"
import {
  Attempts,
  clientFields,
  type ClientOptions,
  type ClientSettings,
  isReplayable,
  ResponseError
} from "./policy.js"

type Request = HttpClientRequest.HttpClientRequest

/** The options of `limitClient`. */
export type HttpClientOptions = ClientOptions<Request>

/** A request without a full URL fails further down, with the client's own error. */
const hostOf = (request: Request): string => Option.getOrUndefined(HttpClientRequest.toUrl(request))?.host ?? ""

/** A response has no method to cancel it, but closing its stream aborts the exchange. */
const discard = (response: HttpClientResponse): Effect.Effect<void> =>
  Effect.ignoreCause(Effect.scoped(Stream.toPull(response.stream)))

const exchange = <E, R>(
  send: Effect.Effect<HttpClientResponse, E, R>,
  { body, headers, method }: Request,
  target: Target,
  settings: ClientSettings
): Effect.Effect<HttpClientResponse, E | LimiterError, R> => {
  const replayable = body._tag === "Raw" ? isReplayable(body.body) : body._tag !== "Stream"
  const attempts = new Attempts(target, settings, { method, headers, replayable })
  /** What the latest reply came as: a success, or a failure if the client below filters statuses. */
  let latest: Effect.Effect<HttpClientResponse, E>

  type Judged = Effect.Effect<HttpClientResponse, E | ResponseError>

  const judge = (response: HttpClientResponse, outcome: typeof latest): Judged => {
    const error = attempts.replied(response)
    latest = outcome
    if (error === undefined) return outcome
    return attempts.willRetry(error) ? Effect.andThen(discard(response), Effect.fail(error)) : Effect.fail(error)
  }

  return send.pipe(
    Effect.matchEffect({
      onSuccess: (response) => judge(response, Effect.succeed(response)),
      onFailure: (error): Judged => {
        if (!(error instanceof HttpClientError)) return Effect.fail(error)
        if (error.response !== undefined) return judge(error.response, Effect.fail(error))
        if (error.reason._tag === "TransportError") attempts.failed(error)
        return Effect.fail(error)
      }
    }),
    limit(target.handle, target.call),
    Effect.retry(scheduleOf(attempts.retry)),
    Effect.catch((error) => error instanceof ResponseError ? latest : Effect.fail(error as E | LimiterError))
  )
}

let decode: S.Field<ClientSettings> | undefined

/**
 * Makes a client wait for a limiter, follow the limits the server reports, and retry what is safe to retry. A request
 * holds its slot until the response's headers arrive. Throws `InvalidOptions`.
 *
 * @example
 * const client = (yield* HttpClient.HttpClient).pipe(limitClient(limiter), HttpClient.filterStatusOk)
 */
export const limitClient = <R2 = never>(
  limiter: LimitsSource<R2>,
  options: HttpClientOptions = {}
): <E, R>(self: HttpClient.HttpClient.With<E, R>) => HttpClient.HttpClient.With<E | LimiterError, R | R2> => {
  const settings = (decode ??= S.struct(clientFields))(options, "")
  const source = resolveSource(limiter, settings)
  const keyOf = settings.key ?? hostOf
  return (self) =>
    HttpClient.transform(self, (send, request) =>
      source.pipe(
        Effect.flatMap((found) => refusable(() => targetOf(found, settings, request, () => keyOf(request)))),
        Effect.flatMap((target) => exchange(send, request, target, settings))
      ))
}
