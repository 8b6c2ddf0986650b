import type { AxiosError, AxiosResponse } from "axios"
import { Context, Effect } from "effect"
import type * as HttpClient from "effect/http/HttpClient"
import type { HttpClientError } from "effect/http/HttpClientError"
import type { HTTPError, Response as GotResponse } from "got"
import type { Dispatcher } from "undici"
import { expectTypeOf } from "vitest"
import { limitClient } from "../../src/http/effect.js"
import { applyFeedback, createFetch, vendors } from "../../src/http/index.js"
import type { LimiterError } from "../../src/LimiterError.js"
import { createKeyed, createLimiter } from "../../src/promise/index.js"

const limiter = createLimiter()

declare const reply: AxiosError | AxiosResponse | GotResponse | HTTPError | Dispatcher.ResponseData
applyFeedback(limiter, reply)
// @ts-expect-error A status is not a reply.
applyFeedback(limiter, 429)

createFetch(createKeyed({}), { ...vendors.github, timeout: "30s", retry: { while: async () => true } })

class Price extends Context.Service<Price, number>()("Price") {}

declare const client: HttpClient.HttpClient.With<"mapped", never>
expectTypeOf(client.pipe(limitClient(limiter, vendors.openai)))
  .toEqualTypeOf<HttpClient.HttpClient.With<"mapped" | LimiterError, never>>()
expectTypeOf(client.pipe(limitClient(limiter, { ...vendors.openai, timeout: "30s" })))
  .toEqualTypeOf<HttpClient.HttpClient.With<"mapped" | LimiterError | HttpClientError, never>>()
expectTypeOf(client.pipe(limitClient(limiter, { settle: () => Effect.map(Price, (price) => 2 * price) })))
  .toEqualTypeOf<HttpClient.HttpClient.With<"mapped" | LimiterError, Price>>()
