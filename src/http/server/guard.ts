import { hasProperty } from "effect/Predicate"
import { hasSlots, isHandle, type Visit } from "../../internal/gateway.js"
import type { Outcome } from "../../internal/model/call.js"
import type { Key } from "../../internal/model/options.js"
import { invalidCall } from "../../internal/options/errors.js"
import * as S from "../../internal/options/fields.js"
import type { LimiterError } from "../../LimiterError.js"
import { type Limits, sourceOf } from "../target.js"
import { findAddress, UNKNOWN } from "./address.js"
import { watchBody } from "./body.js"
import { type Awaitable, serverFields, type ServerOptions } from "./options.js"
import { enter, findTarget, leave, outcomeOf } from "./passage.js"
import { CLIENT_GONE, letIn, mergeHeader, PLAIN_TEXT, reject, type ServerTarget } from "./policy.js"
import { thrownStatus } from "./thrown.js"

/**
 * Runs `next` if the request is admitted, and gives its response or the refusal. `client` is the client's address, as
 * the platform tells it, or `{ key }` for a key that is already known, such as a user's id.
 */
export type Guard<Req = Request> = (
  request: Req,
  next: (request: Req) => Awaitable<Response>,
  client?: string | { readonly key: Key } | null | undefined
) => Promise<Response>

/** The options of `createGuard`. */
export interface GuardOptions<Req = Request> extends Omit<ServerOptions<Req>, "key"> {
  /** With a `Keyed`: the key of a request. Default `address`. A request that is left without one is an error. */
  readonly key?: ((request: Req, address: string | undefined) => Awaitable<Key | null | undefined>) | undefined
  /** Gives another response to a refused request, or `undefined` for this one, which has a line of plain text. */
  readonly onRefused?:
    | ((request: Req, response: Response, error: LimiterError, key: Key | undefined) => Awaitable<Response | void>)
    | undefined
}

const gone = (): Response => new Response(null, { status: CLIENT_GONE })

/** By shape, since some servers replace the global class. */
const checked = (response: unknown, from: string): Response => {
  if (typeof (response as Response | undefined)?.headers?.get === "function") return response as Response
  throw invalidCall(from, response, "a Response")
}

const setHeaders = (response: Response, headers: Record<string, string>): Response => {
  for (const name in headers) response.headers.set(name, mergeHeader(name, response.headers.get(name), headers[name]))
  return response
}

const withHeaders = (response: Response, headers: Record<string, string>): Response => {
  if (Object.keys(headers).length === 0) return response
  try {
    // A response without a body may be a constant that all requests share. Any other is changed in place: a copy,
    // and in Deno a mere look at `body`, loses its length.
    if (response.headers.has("Content-Type") || response.body !== null) return setHeaders(response, headers)
  } catch {
    // The headers of a fetched response are immutable.
  }
  return setHeaders(new Response(response.body, response), headers)
}

const withBody = (response: Response, body: ReadableStream<Uint8Array>): Response => {
  const copy = new Response(body, response)
  // Bun types text only as it sends it, and browsers may take an untyped stream for HTML.
  if (copy.headers.has("Content-Type") || new Response("a").headers.has("Content-Type")) return copy
  return setHeaders(copy, PLAIN_TEXT)
}

/**
 * Limits for handlers from a Web `Request` to a `Response`, as in Hono, Next.js, Bun, Deno and Workers. It answers 429
 * when a rate is spent and 503 when there is no slot. A slot is held until the handler and its body have ended. Throws
 * `InvalidOptions`.
 *
 * @example
 * const guard = createGuard(createKeyed({ rate: "100/minute" }))
 * Deno.serve((request, info) => guard(request, handler, info.remoteAddr.hostname))
 */
export const createGuard = <Req extends Request = Request>(
  limiter: Limits,
  options: GuardOptions<Req> = {}
): Guard<Req> => {
  const onRefused = S.callback<NonNullable<GuardOptions["onRefused"]>>()
  const settings = S.struct({ ...serverFields, onRefused })(options, "")
  const source = sourceOf(limiter, settings)

  const addressOf = (request: Req, given: unknown): string | undefined => {
    if (typeof (given ?? "") !== "string") {
      throw invalidCall("address", given, "text, such as \"192.0.2.1\", or { key }")
    }
    const peer = given as string || undefined
    const origin = { peer, forwardedFor: request.headers.get("x-forwarded-for") ?? undefined }
    const address = findAddress(origin, settings.trustProxies, settings.ipv6Prefix) ?? peer
    if (address !== undefined) return address
    // A proxy that cannot tell, or a client's own words, are no fault of the program.
    if (settings.trustProxies && origin.forwardedFor !== undefined) return UNKNOWN
    if (settings.key || isHandle(source)) return undefined
    throw invalidCall(
      "address",
      given,
      "the client's address as the guard's third argument: a Keyed needs that, the option key, or trustProxies"
    )
  }

  const refuse = async (request: Req, target: ServerTarget, error: LimiterError): Promise<Response> => {
    const { headers, status, text } = reject(error, target, settings)
    const response = new Response(text, { status, headers: { ...headers, ...PLAIN_TEXT } })
    return checked(await settings.onRefused?.(request, response, error, target.key) ?? response, "onRefused()")
  }

  const serve = async (request: Req, next: Parameters<Guard<Req>>[1], target: ServerTarget, call: Visit) => {
    const end = (status: number, outcome: Outcome | undefined) =>
      leave(call, target, settings, request, { status, outcome })
    try {
      const headers = letIn(target, settings, call.chosen)
      const made = checked(await next(request), "next()")
      const { status } = made
      // An upgrade cannot be copied, and neither can `Response.error()`.
      const response = status < 200 ? made : withHeaders(made, headers)
      const outcome = outcomeOf(status || 500, response)
      const { aborted } = request.signal
      // Nobody reads the body of an answer to HEAD.
      if (aborted || request.method === "HEAD" || !hasSlots(target.handle) || response.body === null) {
        await end(status || 500, aborted ? undefined : outcome)
        return response
      }
      return withBody(response, watchBody(response.body, request, outcome, (ending) => end(status, ending)))
    } catch (error) {
      const [status, { aborted }] = [thrownStatus(error), request.signal]
      if (status !== undefined) await end(status, aborted ? undefined : outcomeOf(status, error))
      // A handler that stops because its client has gone has not failed, and has given no answer to settle by.
      else if (aborted) call.end(undefined)
      else await end(500, { ok: false, error })
      throw error
    } finally {
      target.stamp.inside = false
    }
  }

  return async (request, next, client) => {
    if (typeof request?.headers?.get !== "function") throw invalidCall("request", request, "a Web Request")
    if (typeof next !== "function") throw invalidCall("next", next, "a function that gives the Response")
    const { signal } = request
    const target = hasProperty(client, "key")
      ? await findTarget(source, settings, request, () => undefined, () => client.key as Key)
      : await findTarget(source, settings, request, () => addressOf(request, client))
    if (target === undefined) return next(request)
    if (signal.aborted) return gone()
    const call = enter(target, settings, request)
    const giveUp = (): void => call.end(undefined)
    signal.addEventListener("abort", giveUp)
    const answer = await call.answer
    signal.removeEventListener("abort", giveUp)
    if (answer === "gone" || signal.aborted) return gone()
    return answer === "admitted" ? serve(request, next, target, call) : refuse(request, target, answer)
  }
}
