import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as HttpEffect from "effect/http/HttpEffect"
import { HttpServerRequest } from "effect/http/HttpServerRequest"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Option from "effect/Option"
import { isPromiseLike } from "effect/Predicate"
import * as Result from "effect/Result"
import type { Scope } from "effect/Scope"
import { isHandle } from "../../internal/gateway.js"
import type { Cost, Outcome } from "../../internal/model/call.js"
import type { Key } from "../../internal/model/options.js"
import * as S from "../../internal/options/fields.js"
import { acquire, type Permit } from "../../Limiter.js"
import type { LimiterError } from "../../LimiterError.js"
import { type LimitsSource, resolveSource } from "../effectSource.js"
import { clientAddress } from "./address.js"
import { rehearse } from "./dryRun.js"
import { type Awaitable, serverFields, type ServerOptions, type ServerSettings } from "./options.js"
import { CLIENT_GONE, isSkipped, letIn, mergeHeader, reject, type ServerTarget, serverTarget } from "./policy.js"
import { isCounted, stampsAround } from "./stamp.js"

type Response = HttpServerResponse.HttpServerResponse

/** What a function in the options of `limitServer` may give: a value, or an effect or a promise of it. */
export type Given<A> = Awaitable<A> | Effect.Effect<A, unknown, unknown>

type ErrorOf<A> = A extends Effect.Effect<unknown, infer E, unknown> ? E : never
type ServicesOf<A> = A extends Effect.Effect<unknown, unknown, infer R> ? R : never

/** The options of `limitServer`. The type parameters are what `key`, `skip` and `settle` give. */
export interface HttpServerOptions<Keys = Key, Skips = boolean | undefined, Costs = Cost | undefined>
  extends Omit<ServerOptions<HttpServerRequest>, "key" | "skip" | "settle">
{
  /** With a `Keyed`: the key of a request. Default `address`. The failure of an effect is the app's. */
  readonly key?: ((request: HttpServerRequest, address: string) => Keys) | undefined
  /** True lets a request through uncounted. The failure of an effect is the app's. */
  readonly skip?: ((request: HttpServerRequest) => Skips) | undefined
  /** The real cost, once the response has ended. 0 gives the charge back, and `undefined` or a failure keeps it. */
  readonly settle?: ((status: number, request: HttpServerRequest) => Costs) | undefined
  /** Changes the response to a refused request, which has its status, its headers and a line of plain text. */
  readonly onRefused?:
    | ((
      request: HttpServerRequest,
      response: Response,
      error: LimiterError,
      key: Key | undefined
    ) => Response | Effect.Effect<Response>)
    | undefined
}

const withHeaders = (response: Response, headers: Record<string, string>): Response =>
  Object.entries(headers).reduce(
    (result, [name, value]) =>
      HttpServerResponse.setHeader(result, name, mergeHeader(name, result.headers[name.toLowerCase()], value)),
    response
  )

/** Runs a user's function. Its errors and services are stated by the type of `limitServer`. */
const resolve = <A>(run: () => A | Effect.Effect<A>): Effect.Effect<A> =>
  Effect.suspend(() => {
    const given = run()
    if (Effect.isEffect(given)) return given as Effect.Effect<A>
    return isPromiseLike(given) ? Effect.promise(() => given as PromiseLike<A>) : Effect.succeed(given as A)
  })

const outcomeOf = (exit: Exit.Exit<unknown, unknown>): Outcome | undefined => {
  if (exit._tag === "Success") return { ok: true, value: exit.value }
  return Cause.hasInterruptsOnly(exit.cause) ? undefined : { ok: false, error: Cause.squash(exit.cause) }
}

/** A dry run's stand-in for `acquire`. */
const pretend = (target: ServerTarget, settings: ServerSettings, request: HttpServerRequest) =>
  Effect.gen(function*() {
    const { dryRun } = settings
    const run = Effect.runPromiseWith(yield* Effect.context<never>())
    const report = (error: LimiterError) =>
      typeof dryRun === "function" && run(resolve(() => dryRun(request, error, target.key)))
    const call = yield* Effect.acquireRelease(
      Effect.sync(() => rehearse(target, settings, report)),
      (call, exit) => Effect.sync(() => call.end(outcomeOf(exit)))
    )
    return { limiter: target.handle, settle: (actual: Cost) => Effect.sync(() => call.settle(actual)) }
  })

/** Settles when the request's scope closes, just before the permit goes, by the status that was sent. */
const settleAtEnd = (
  permit: Pick<Permit, "settle">,
  settle: NonNullable<ServerSettings["settle"]>,
  request: HttpServerRequest
) =>
  Effect.gen(function*() {
    let status = CLIENT_GONE
    yield* HttpEffect.appendPreResponseHandler((_, sent) => {
      status = sent.status
      return Effect.succeed(sent)
    })
    yield* Effect.addFinalizer(() =>
      resolve(() => status === CLIENT_GONE ? undefined : settle(status, request)).pipe(
        Effect.flatMap((actual) => actual == null ? Effect.void : permit.settle(actual as Cost)),
        Effect.catchCause((cause) => Effect.logError("effect-limits: settle failed", cause))
      )
    )
  })

/**
 * Middleware that admits requests through a limiter, or through a `Keyed` by client. It answers 429 when a rate is
 * spent and 503 when there is no slot. A slot is held for the request's scope, which covers a streamed body. Throws
 * `InvalidOptions`.
 *
 * @example
 * HttpServer.serve(app.pipe(limitServer(perClient, { trustProxies: 1 })))
 */
export const limitServer = <
  R2 = never,
  Keys extends Given<Key> = never,
  Skips extends Given<boolean | undefined> = never,
  Costs extends Given<Cost | undefined> = never
>(
  limiter: LimitsSource<R2>,
  options: HttpServerOptions<Keys | Key, Skips | boolean | undefined, Costs | Cost | undefined> = {}
): <E, R>(app: Effect.Effect<Response, E, R>) => Effect.Effect<
  Response,
  E | ErrorOf<Keys | Skips>,
  R | R2 | ServicesOf<Keys | Skips | Costs> | HttpServerRequest | Scope
> => {
  const refused = S.callback<NonNullable<HttpServerOptions["onRefused"]>>()
  const settings = S.struct({ ...serverFields, onRefused: refused })(options, "")
  const { dryRun, ipv6Prefix, key = (_, address) => address as string, onRefused, settle, skip, trustProxies } =
    settings
  const limits = resolveSource(limiter, settings)
  // The server runs middleware uninterruptibly, and a client that leaves must give up its look-up and its place.
  const lookUp = <A>(run: () => A) => Effect.interruptible(resolve(run))

  return (app) =>
    Effect.gen(function*() {
      const request = yield* HttpServerRequest
      const outer = stampsAround(request)
      // Unlike `remoteAddress`, the peer is not rewritten from forwarding headers by other middleware.
      const origin = {
        peer: Option.getOrUndefined(request.peerAddress),
        forwardedFor: request.headers["x-forwarded-for"]
      }
      if (skip && isSkipped(yield* lookUp(() => skip(request)))) return yield* app
      const source = yield* limits
      const found = isHandle(source)
        ? undefined
        : yield* lookUp(() => key(request, clientAddress(origin, trustProxies, ipv6Prefix)))
      if (isCounted(outer, source, settings, found)) return yield* app
      const target = serverTarget(source, settings, request, found, outer)
      const answer: Result.Result<Pick<Permit, "limiter" | "settle">, LimiterError> = dryRun
        ? Result.succeed(yield* pretend(target, settings, request))
        : yield* Effect.result(Effect.interruptible(acquire(target.handle, target.call)))
      if (Result.isFailure(answer)) {
        const { headers, status, text } = reject(answer.failure, target, settings)
        const response = HttpServerResponse.text(text, { status, headers })
        return (yield* resolve(() => onRefused?.(request, response, answer.failure, target.key))) ?? response
      }
      const headers = letIn(target, settings, answer.success.limiter)
      if (settle) yield* settleAtEnd(answer.success, settle, request)
      // A hook, so that the response to a failure gets them too.
      return yield* HttpEffect.withPreResponseHandler(app, (_, sent) => Effect.succeed(withHeaders(sent, headers)))
        .pipe(
          Effect.ensuring(Effect.sync(() => target.stamp.inside = false))
        )
    })
}
