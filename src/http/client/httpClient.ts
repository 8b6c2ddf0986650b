import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as HttpClient from "effect/http/HttpClient"
import { HttpClientError, StatusCodeError, TransportError } from "effect/http/HttpClientError"
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import { fromWeb, type HttpClientResponse } from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import { refusable } from "../../internal/effect/catching.js"
import { FiberCall } from "../../internal/effect/fiberCall.js"
import { type RetryScheduleOptions, scheduleOf } from "../../internal/effect/retrySchedule.js"
import { type Handle, isHandle, type Registry } from "../../internal/gateway.js"
import type { Cost } from "../../internal/model/call.js"
import type { DurationInput, Key } from "../../internal/model/options.js"
import { readCall } from "../../internal/options/call.js"
import * as S from "../../internal/options/fields.js"
import { LimiterError } from "../../LimiterError.js"
import { type LimitsSource, resolveSource } from "../effectSource.js"
import { httpResponses, redirectOf } from "./httpResponses.js"
import { type Classification, clientFields, type ClientOptions, type ClientSettings } from "./options.js"
import { Attempts, type Outgoing, ResponseError } from "./policy.js"
import { after, type Received } from "./received.js"
import { isReplayable } from "./retries.js"

type Request = HttpClientRequest.HttpClientRequest

type Answer<A, R> = A | PromiseLike<A> | Effect.Effect<A, never, R>

/** The options of `limitClient`. Its functions may give effects that need the services `R`. */
export interface HttpClientOptions<R = never>
  extends Omit<ClientOptions<Request>, "key" | "retry" | "classify" | "settle">
{
  /** With a `Keyed`: the key of a request. Default: its host, with the port. */
  readonly key?: ((request: Request) => Answer<Key, R>) | undefined
  /** Attempts after the first, or retry options. Default 3. `while` sees a `ResponseError` or the transport's error. */
  readonly retry?: number | RetryScheduleOptions<unknown, R> | undefined
  /** Reads a copy of each response, as a Web `Response`. `undefined` stands for the usual reading. */
  readonly classify?: ((response: Response) => Answer<Classification | undefined, R>) | undefined
  /** Reads the real cost from such a copy, while the caller reads its own. `undefined` keeps the estimate. */
  readonly settle?: ((response: Response) => Answer<Cost | undefined, R>) | undefined
}

/** Runs code of the policy, which is async only if a function of the user's is. Any other error is a defect. */
const awaiting = <A>(run: () => A | PromiseLike<A>): Effect.Effect<A, LimiterError> =>
  Effect.flatMap(refusable(run), (result) =>
    Predicate.isPromiseLike(result)
      ? Effect.callback<A, LimiterError>((resume) => {
        ;(result as PromiseLike<A>).then(
          (value) => resume(Effect.succeed(value)),
          (error) => resume(error instanceof LimiterError ? Effect.fail(error) : Effect.die(error))
        )
      })
      : Effect.succeed(result as A))

/** `fetch` throws for these before it sends anything, and would again. */
const isMalformed = ({ body, method }: Request, { cause }: TransportError): boolean =>
  cause instanceof TypeError && body._tag !== "Empty" && (method === "GET" || method === "HEAD")

const statusError = (response: HttpClientResponse, description = "refused"): HttpClientError =>
  new HttpClientError({ reason: new StatusCodeError({ request: response.request, response, description }) })

/** The error of a status filter further down must hold the response whose body can still be read. */
const withResponse = (error: HttpClientError, response: HttpClientResponse): HttpClientError =>
  error.response === response || error.reason._tag !== "StatusCodeError"
    ? error
    : statusError(response, error.reason.description)

/** Lets a task answer its caller and go on, in a fiber that outlives the caller's. */
const outliving = <A, E, R>(task: (answer: (result: Effect.Effect<A, E>) => void) => Effect.Effect<A, E, R>) =>
  Effect.contextWith((context: Context.Context<R>) =>
    Effect.callback<A, E>((resume) => {
      const fiber = Effect.runForkWith(context)(task(resume))
      fiber.addObserver(resume)
      return Fiber.interrupt(fiber)
    })
  )

/** What is known of the client that sends. */
interface Below {
  /** It gave the latest refusal as an error, so a stand-in for that refusal must be one too. */
  filters: boolean
}

const exchange = <E, R>(
  send: Effect.Effect<HttpClientResponse, E, R>,
  request: Request,
  attempts: Attempts<HttpClientResponse>,
  { holdUntil, timeout = Infinity }: ClientSettings,
  below: Below
): Effect.Effect<HttpClientResponse, E | LimiterError, R> => {
  type Failed = E | LimiterError | ResponseError
  type Answered = Effect.Effect<HttpClientResponse, Failed>
  const { retries, target } = attempts
  /** What the latest reply came as: a success, or a failure if the client below filters statuses. */
  let latest: Effect.Effect<HttpClientResponse, E>

  const task = (call: FiberCall, answer?: (result: Answered) => void) => {
    const { judge, standIn } = attempts.begin((actual) => Effect.runSync(call.settle(actual)))
    let received: Received<HttpClientResponse> | undefined
    let late: DOMException | undefined

    const replied = (response: HttpClientResponse, error?: HttpClientError): Answered => {
      if (response.status >= 400) below.filters = error !== undefined
      const own = received = attempts.receive(response)
      return awaiting(() => judge(own)).pipe(
        Effect.flatMap(({ failure, held }): Answered => {
          const outcome = latest = error
            ? Effect.fail(withResponse(error, own.response) as E)
            : Effect.succeed(own.response)
          if (held === undefined) {
            received = undefined
            return failure ? Effect.fail(retries.failed(failure) as ResponseError) : outcome
          }
          answer!(outcome)
          return Effect.andThen(Effect.promise(() => held), () => (received = undefined, outcome))
        }),
        Effect.onError(() => Effect.sync(() => received?.discard(late)))
      )
    }

    const failed = (error: E): Answered => {
      if (!(error instanceof HttpClientError)) return Effect.fail(error)
      if (error.response !== undefined) return replied(error.response, error)
      const { reason } = error
      if (reason._tag === "TransportError" && !isMalformed(request, reason)) retries.failed(attempts.unanswered(error))
      return Effect.fail(error)
    }

    const repeated = standIn && fromWeb(request, standIn)
    const attempt = repeated
      ? replied(repeated, below.filters ? statusError(repeated) : undefined)
      : Effect.matchEffect(send, { onSuccess: replied, onFailure: failed })
    if (timeout === Infinity) return attempt
    const timedOut = Effect.flatMap(Effect.sleep(timeout), () => {
      late = new DOMException(`The request took more than ${timeout} ms`, "TimeoutError")
      return failed(new HttpClientError({ reason: new TransportError({ request, cause: late }) }) as E)
    })
    return Effect.raceFirst(attempt, timedOut)
  }

  const limited = (answer?: (result: Answered) => void): Effect.Effect<HttpClientResponse, Failed, R> =>
    Effect.flatMap(refusable(() => new FiberCall(readCall(target.call))), (call) =>
      Effect.onExitPrimitive(
        Effect.suspend(() => call.enter(target.handle, Effect.suspend(() => task(call, answer)))),
        (exit) => call.end(exit)
      ))

  return (holdUntil === "body" ? outliving(limited) : limited()).pipe(
    Effect.retry(scheduleOf(retries.settings)),
    Effect.catch((error) => {
      if (!(error instanceof ResponseError)) return Effect.fail(error)
      retries.keep()
      return latest
    }),
    Effect.onError(() => Effect.sync(() => retries.drop()))
  )
}

/** Finds a request's limiter. The user's effects run with the services of the request's fiber, and stop with it. */
const prepare = (source: Handle | Registry, settings: ClientSettings, request: Request) =>
  Effect.contextWith((context: Context.Context<never>) => {
    let stopper: AbortController | undefined
    const resolve = (answer: unknown): unknown =>
      Effect.isEffect(answer)
        ? Effect.runPromiseWith(context)(answer as Effect.Effect<unknown>, stopper ??= new AbortController())
        : answer
    const urlOf = (request: Request) => Option.getOrUndefined(HttpClientRequest.toUrl(request))
    // A request without a full URL fails further down, with the client's own error.
    const keyOf = (request: Request) =>
      (settings.key ? resolve(settings.key(request)) : urlOf(request)?.host ?? "") as Key | PromiseLike<Key>
    const { body, headers, method } = request
    const outgoing: Outgoing<HttpClientResponse> = {
      view: request,
      method,
      headers,
      replayable: body._tag === "Raw" ? isReplayable(body.body) : body._tag !== "Stream",
      responses: httpResponses,
      url: () => urlOf(request),
      redirectOf: (response) => redirectOf(response, request, urlOf(request)),
      keyAt: (url) => keyOf(HttpClientRequest.setUrl(request, url)),
      resolve
    }
    const attempts = awaiting(() =>
      after(isHandle(source) ? "" : keyOf(request), (key) => new Attempts(source, settings, outgoing, key))
    )
    return Effect.succeed({ attempts, stop: Effect.sync(() => stopper?.abort()) })
  })

type Limited<E2, R2> = <E, R>(self: HttpClient.HttpClient.With<E, R>) => HttpClient.HttpClient.With<E | E2, R | R2>

let decode: S.Field<ClientSettings> | undefined

/**
 * Makes a client wait for a limiter, follow the limits that the server states or shows, and retry what is safe to
 * retry. A request holds its slot until the response's headers arrive, unless `holdUntil` says otherwise. An attempt
 * that passes its `timeout` fails with a `TransportError`. Throws `InvalidOptions`.
 *
 * @example
 * const client = (yield* HttpClient.HttpClient).pipe(limitClient(limiter), HttpClient.filterStatusOk)
 */
export const limitClient: {
  <R2 = never, R3 = never>(
    limiter: LimitsSource<R2>,
    options: HttpClientOptions<R3> & { readonly timeout: DurationInput }
  ): Limited<LimiterError | HttpClientError, R2 | R3>
  <R2 = never, R3 = never>(limiter: LimitsSource<R2>, options?: HttpClientOptions<R3>): Limited<LimiterError, R2 | R3>
} = <R2>(limiter: LimitsSource<R2>, options: HttpClientOptions<R2> = {}): Limited<LimiterError, R2> => {
  const settings = (decode ??= S.struct(clientFields))(options, "")
  const source = resolveSource(limiter, settings)
  return (self) => {
    const below: Below = { filters: false }
    return HttpClient.transform(self, (send, request) =>
      source.pipe(
        Effect.flatMap((found) => prepare(found, settings, request)),
        Effect.flatMap(({ attempts, stop }) =>
          Effect.flatMap(attempts, (each) => exchange(send, request, each, settings, below)).pipe(
            Effect.onInterrupt(() => stop)
          )
        )
      ))
  }
}
