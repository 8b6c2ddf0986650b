import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { Effect, Exit, Scope } from "effect"
import { HttpServerRequest, HttpServerResponse } from "effect/http"
import { onTestFinished } from "vitest"
import { limitServer } from "../../src/http/effect.js"
import { createMiddleware } from "../../src/http/index.js"
import { serve } from "./support.js"

/** Serves `handle` behind middleware. It is given the path, and a rejection answers 500. */
type MakeServer = (
  limiter: Parameters<typeof createMiddleware>[0],
  options?: object,
  handle?: (path: string) => Promise<unknown>
) => Promise<string>

/** Serves an Effect app until the test ends. */
export const serveApp = async <E>(
  app: Effect.Effect<HttpServerResponse.HttpServerResponse, E, HttpServerRequest.HttpServerRequest | Scope.Scope>
): Promise<string> => {
  const scope = Scope.makeUnsafe()
  onTestFinished(() => Effect.runPromise(Scope.close(scope, Exit.void)))
  return serve(await Effect.runPromise(NodeHttpServer.makeHandler(app, { scope })))
}

const onNode: MakeServer = async (limiter, options, handle = async () => {}) => {
  const middleware = createMiddleware(limiter, options)
  return serve((request, response) =>
    middleware(request, response, (error) => {
      const done = error ? Promise.reject(error) : handle(request.url!)
      done.then(() => response.end("ok"), () => response.writeHead(500).end())
    })
  )
}

const onEffect: MakeServer = async (limiter, options, handle = async () => {}) =>
  serveApp(
    Effect.flatMap(HttpServerRequest.HttpServerRequest, ({ url }) => Effect.tryPromise(() => handle(url))).pipe(
      Effect.as(HttpServerResponse.text("ok")),
      Effect.interruptible,
      limitServer(limiter, options)
    )
  )

/** Both kinds of middleware behind one face. */
export const servers = [["createMiddleware", onNode], ["limitServer", onEffect]] as const
