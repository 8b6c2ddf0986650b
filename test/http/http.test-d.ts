import type * as Effect from "effect/Effect"
import type * as HttpClient from "effect/http/HttpClient"
import type { HttpClientError } from "effect/http/HttpClientError"
import type { HttpServerRequest } from "effect/http/HttpServerRequest"
import type { HttpServerResponse } from "effect/http/HttpServerResponse"
import type { Scope } from "effect/Scope"
import express from "express"
import { createServer } from "node:http"
import { expectTypeOf } from "vitest"
import { limitClient, limitServer } from "../../src/http/effect.js"
import { applyFeedback, createFetch, createGuard, createMiddleware } from "../../src/http/index.js"
import * as Keyed from "../../src/Keyed.js"
import type { LimiterError } from "../../src/LimiterError.js"
import { createKeyed, createLimiter } from "../../src/promise/index.js"

const limiter = createLimiter()
const keyed = createKeyed({})

expectTypeOf(createFetch(keyed, { key: ({ url }) => url.origin, within: limiter })).toExtend<typeof fetch>()
// @ts-expect-error Feedback is for one key's limiter.
applyFeedback(keyed, new Response())

express().use(createMiddleware(keyed, { key: (request: express.Request, address) => request.ip ?? address }))
createServer((request, response) => createMiddleware(limiter)(request, response, () => response.end()))

declare const client: HttpClient.HttpClient
expectTypeOf(client.pipe(limitClient(limiter)))
  .toEqualTypeOf<HttpClient.HttpClient.With<HttpClientError | LimiterError, never>>()
expectTypeOf(client.pipe(limitClient(Keyed.Keyed)))
  .toEqualTypeOf<HttpClient.HttpClient.With<HttpClientError | LimiterError, Keyed.Keyed>>()

declare const app: Effect.Effect<HttpServerResponse, "broken">
expectTypeOf(app.pipe(limitServer(Keyed.Keyed)))
  .toEqualTypeOf<Effect.Effect<HttpServerResponse, "broken", Keyed.Keyed | HttpServerRequest | Scope>>()

declare const lookUp: Effect.Effect<string, "unknown", "Users">
declare const isStaff: Effect.Effect<boolean, "forged", "Staff">
declare const price: Effect.Effect<number, "logged", "Prices">
expectTypeOf(app.pipe(limitServer(keyed, { key: () => lookUp, skip: () => isStaff, settle: () => price })))
  .toEqualTypeOf<
    Effect.Effect<
      HttpServerResponse,
      "broken" | "unknown" | "forged",
      "Users" | "Staff" | "Prices" | HttpServerRequest | Scope
    >
  >()
expectTypeOf(app.pipe(limitServer(keyed, { key: ({ url }, address) => url + address, settle: async () => 0 })))
  .toEqualTypeOf<Effect.Effect<HttpServerResponse, "broken", HttpServerRequest | Scope>>()
// @ts-expect-error A key is text or a number.
limitServer(keyed, { key: () => isStaff })

interface NextRequest extends Request {
  readonly nextUrl: URL
}
declare const nextRequest: NextRequest
const guard = createGuard<NextRequest>(keyed, { key: ({ nextUrl }) => nextUrl.searchParams.get("user") })
expectTypeOf(guard(nextRequest, ({ nextUrl }) => Response.redirect(nextUrl))).toEqualTypeOf<Promise<Response>>()
