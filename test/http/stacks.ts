/** Every kind of server behind a stack of guards. A route answers with what `quotaOf` gives it. */
import { getConnInfo } from "@hono/node-server/conninfo"
import { Effect } from "effect"
import { HttpServerRequest, HttpServerResponse } from "effect/http"
import express from "express"
import Fastify from "fastify"
import { Hono } from "hono"
import Koa from "koa"
import { limitServer, quotaOf as effectQuotaOf } from "../../src/http/effect.js"
import { createCheck, createGuard, createMiddleware, quotaOf } from "../../src/http/index.js"
import { ask, serveFastify, serveHono } from "./frameworks.js"
import { serveApp } from "./servers.js"
import { serve } from "./support.js"

/** What a guard is made of. The same list twice in a stack is one guard, mounted twice. */
export type Layer = readonly [limiter: Parameters<typeof createCheck>[0], options?: object]

/** Serves a stack, outermost first. `during` runs in the handler, before it reads its quota. */
type MakeStack = (layers: ReadonlyArray<Layer>, during?: () => unknown) => Promise<string>

const guardsOf = <Guard>(layers: ReadonlyArray<Layer>, make: (...layer: Layer) => Guard): Array<Guard> => {
  const made = new Map(layers.map((layer) => [layer, make(...layer)]))
  return layers.map((layer) => made.get(layer)!)
}

const report = async (request: object, during?: () => unknown, read = quotaOf): Promise<string> => {
  await during?.()
  return JSON.stringify(read(request) ?? null)
}

export const stacks: Record<string, MakeStack> = {
  Express: (layers, during) =>
    serve(
      express().set("env", "test").use(guardsOf(layers, createMiddleware))
        .use(async (request, response) => void response.send(await report(request, during)))
    ),
  Fastify: (layers, during) => {
    const app = Fastify()
    for (const check of guardsOf(layers, createCheck)) {
      app.addHook("onRequest", async (request, reply) => {
        const refusal = await check(request, reply.raw)
        if (refusal) return reply.code(refusal.status).send(refusal.text)
      })
    }
    return serveFastify(app.get("/*", (request) => report(request, during)))
  },
  Koa: (layers, during) => {
    const app = Object.assign(new Koa(), { silent: true })
    for (const check of guardsOf(layers, createCheck)) {
      app.use(async (ctx, next) => {
        const refusal = await check(ctx, ctx.res, next)
        if (refusal) ctx.throw(refusal.status)
      })
    }
    return serve(app.use(async (ctx) => ctx.body = await report(ctx, during)).callback())
  },
  Hono: (layers, during) => {
    const app = new Hono().onError((_, c) => c.text("failed", 500))
    for (const guard of guardsOf(layers, createGuard)) {
      app.use(async (c, next) => {
        const response = await guard(c.req.raw, () => next().then(() => c.res), getConnInfo(c).remote.address)
        if (c.finalized) c.res = undefined
        c.res = response
      })
    }
    return serveHono(app.get("*", async (c) => c.text(await report(c, during))))
  },
  Effect: (layers, during) => {
    const app = HttpServerRequest.HttpServerRequest.use((request) =>
      // A router hands its routes such a copy.
      Effect.tryPromise(() => report(request.modify({ url: "/" }), during, effectQuotaOf))
    ).pipe(Effect.map((text) => HttpServerResponse.text(text)))
    type App = Parameters<typeof serveApp<unknown>>[0]
    const guards = guardsOf(layers, (limiter, options): (app: App) => App => limitServer(limiter, options))
    return serveApp(guards.reduceRight<App>((inner, guard) => guard(inner), app))
  }
}

/** What the handler saw, or the status of a request that did not reach it. */
export const quotaAt = async (url: string, init?: RequestInit): Promise<unknown> => {
  const { status, text } = await ask(url, init)
  return status === 200 ? JSON.parse(text) : status
}
