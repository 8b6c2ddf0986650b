import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer, Schema } from "effect"
import { FetchHttpClient, HttpRouter } from "effect/http"
import { HttpApi, HttpApiBuilder, HttpApiClient, HttpApiEndpoint, HttpApiGroup, HttpApiSchema } from "effect/http-api"
import { Rpc, RpcClient, RpcGroup, RpcSerialization, RpcServer } from "effect/rpc"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { Limiter, LimiterError, type Reason } from "../../src/index.js"
import {
  cleared,
  closed,
  costTooLarge,
  invalidCall,
  queueFull,
  waitExceeded
} from "../../src/internal/options/errors.js"
import * as LimiterSchema from "../../src/LimiterSchema.js"

const HOUR = 3_600_000

const samples: Record<Reason["_tag"], LimiterError> = {
  QueueFull: queueFull("maxKeys", 5),
  WaitExceeded: waitExceeded(0, undefined),
  CostTooLarge: costTooLarge("cost", 9, 2),
  InvalidCall: invalidCall("cost", { tokens: -1 }, "a number"),
  Cleared: cleared(),
  Closed: closed(),
  StoreUnavailable: new LimiterError({
    reason: { _tag: "StoreUnavailable", message: "No answer", cause: new Error("ECONNRESET") }
  })
}

const throughJson = <T>(schema: Schema.Codec<T, unknown>, value: T): T => {
  const codec = Schema.fromJsonString(Schema.toCodecJson(schema))
  return Schema.decodeSync(codec)(Schema.encodeSync(codec)(value))
}

describe("through JSON", () => {
  it.each(Object.entries(samples))("%s comes back whole", (_, error) => {
    const back = throughJson(LimiterSchema.LimiterError, error)
    expect(back).toBeInstanceOf(LimiterError)
    expect([back.reason, back.message]).toEqual([error.reason, error.message])
  })

  const circle: Array<unknown> = []
  circle.push(circle)

  it.each([[NaN, "NaN"], [undefined, "undefined"], [5n, "5"], [() => {}, "a function"], [circle, "an object"]])(
    "a refused value that is no JSON comes back as text: %#",
    (value, text) => {
      const back = throughJson(LimiterSchema.LimiterError, invalidCall("cost", value, "a number"))
      expect(back.reason).toMatchObject({ value: text })
    }
  )

  it.effect("stats keep Infinity, undefined and the fleet", () =>
    Effect.gen(function*() {
      const local = yield* Limiter.stats(yield* Limiter.make({ rate: "2.5/s, 90k TPM, 5/month" }))
      for (const stats of [local, { ...local, learntRate: 2.5, shared: { reachable: false, inUse: 2, waiting: 1 } }]) {
        expect(throughJson(LimiterSchema.Stats, stats)).toEqual(stats)
      }
    }))
})

describe("on a real server", () => {
  const makeService = Effect.map(Limiter.make({ rate: "1/hour", maxWait: 0 }), (limiter) => ({
    search: () => Limiter.limit(limiter)(Effect.succeed("found")),
    stats: () => Limiter.stats(limiter)
  }))

  const listen = () => {
    const server = createServer()
    return {
      layer: NodeHttpServer.layer(() => server, { port: 0, host: "127.0.0.1" }),
      url: () => `http://127.0.0.1:${(server.address() as AddressInfo).port}`
    }
  }

  const quiet = { disableLogger: true, disableListenLog: true }

  const exercise = Effect.fnUntraced(function*<E>(
    search: Effect.Effect<string, LimiterError | E>,
    stats: Effect.Effect<Limiter.Stats, E>
  ) {
    expect(yield* search).toBe("found")
    const error = (yield* Effect.flip(search)) as LimiterError
    expect(error).toBeInstanceOf(LimiterError)
    expect(error.reason).toMatchObject({ _tag: "WaitExceeded", maxWait: 0 })
    expect(error.retryAfter).toBeGreaterThan(HOUR - 60_000)
    expect(error.message).toContain(`retry after ${Math.ceil(error.retryAfter!)} ms`)
    expect(yield* stats).toMatchObject({ concurrency: Infinity, rates: [{ remaining: 0 }], totals: { refused: 1 } })
  })

  it.live.each([
    { name: "JSON", serialization: RpcSerialization.layerJson },
    { name: "binary", serialization: RpcSerialization.layerSchemaBinary() }
  ])("RPC in $name", ({ serialization }) =>
    Effect.gen(function*() {
      const group = RpcGroup.make(
        Rpc.make("search", { success: Schema.String, error: LimiterSchema.LimiterError }),
        Rpc.make("stats", { success: LimiterSchema.Stats })
      )
      const { layer, url } = listen()
      const routes = RpcServer.layerHttp({ group, path: "/rpc", protocol: "http" })
      yield* Layer.build(
        HttpRouter.serve(routes, quiet).pipe(
          Layer.provide([group.toLayer(makeService), serialization, layer])
        )
      )
      const protocol = yield* Layer.build(
        RpcClient.layerProtocolHttp({ url: `${url()}/rpc` }).pipe(Layer.provide([FetchHttpClient.layer, serialization]))
      )
      const client = yield* Effect.provide(RpcClient.make(group), protocol)
      yield* exercise(client.search(), client.stats())
    }))

  it.live("HttpApi", () =>
    Effect.gen(function*() {
      const api = HttpApi.make("api").add(
        HttpApiGroup.make("main").add(
          HttpApiEndpoint.get("search", "/search", {
            success: Schema.String,
            error: LimiterSchema.LimiterError.pipe(HttpApiSchema.status(429))
          }),
          HttpApiEndpoint.get("stats", "/stats", { success: LimiterSchema.Stats })
        )
      )
      const service = yield* makeService
      const { layer, url } = listen()
      const routes = HttpApiBuilder.layer(api, { openapiPath: "/openapi.json" }).pipe(
        Layer.provide(HttpApiBuilder.group(api, "main", (handlers) => handlers.handleAll(service)))
      )
      yield* Layer.build(HttpRouter.serve(routes, quiet).pipe(Layer.provide(layer)))
      const client = yield* Effect.provide(HttpApiClient.make(api, { baseUrl: url() }), FetchHttpClient.layer)
      yield* exercise(client.main.search(), client.main.stats())

      const get = (path: string) =>
        Effect.promise(() => fetch(url() + path).then(async (response) => [response.status, await response.json()]))
      expect(yield* get("/search")).toMatchObject([429, { _tag: "LimiterError", reason: { _tag: "WaitExceeded" } }])
      expect(yield* get("/openapi.json"))
        .toMatchObject([200, { components: { schemas: { LimiterError: {}, LimiterStats: {} } } }])
    }))
})
