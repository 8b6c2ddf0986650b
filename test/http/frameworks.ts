/** Every kind of server behind one face, so that each test of the policy runs on all of them. */
import { getRequestListener } from "@hono/node-server"
import { getConnInfo } from "@hono/node-server/conninfo"
import { Effect } from "effect"
import { HttpServerRequest, HttpServerResponse } from "effect/http"
import express from "express"
import Fastify, { type FastifyInstance } from "fastify"
import { Hono } from "hono"
import Koa from "koa"
import { expect, onTestFinished, vi } from "vitest"
import { limitServer } from "../../src/http/effect.js"
import { createCheck, createGuard, createMiddleware } from "../../src/http/index.js"
import { serveApp } from "./servers.js"
import { serve } from "./support.js"

/** Gives the status for a path. */
type Handler = (path: string) => number | Promise<number>

export type MakeServer = (
  limiter: Parameters<typeof createCheck>[0],
  options?: object,
  handle?: Handler
) => Promise<string>

/** `/401` is answered 401, and a path that is no number 200. */
export const echo = (path: string): number => Number(path.slice(1)) || 200

/** The path of any framework's request. */
export const pathOf = (request: { url: string }): string => new URL(request.url, "http://a.test").pathname

export const serveFastify = async (app: FastifyInstance): Promise<string> => {
  await app.ready()
  return serve(app.routing)
}

export const serveHono = (app: Pick<Hono, "fetch">): Promise<string> =>
  serve(getRequestListener(app.fetch, { overrideGlobalObjects: false }))

const onExpress: MakeServer = async (limiter, options, handle = echo) =>
  serve(
    express().set("env", "test").use(createMiddleware(limiter, options))
      .use(async (request, response) => void response.status(await handle(request.path)).send("ok"))
  )

const onFastify: MakeServer = async (limiter, options, handle = echo) => {
  const check = createCheck(limiter, options)
  return serveFastify(
    Fastify().addHook("onRequest", (request, reply, done) => {
      check(request, reply.raw).then(
        (refusal) => void (refusal ? reply.code(refusal.status).send(refusal.text) : done()),
        done
      )
    }).get("/*", async (request, reply) => {
      reply.code(await handle(request.url))
      return "ok"
    })
  )
}

const onKoa: MakeServer = async (limiter, options, handle = echo) => {
  const check = createCheck(limiter, options)
  const app = Object.assign(new Koa(), { silent: true }).use(async (ctx, next) => {
    const refusal = await check(ctx, ctx.res, next)
    if (refusal) Object.assign(ctx, { status: refusal.status, body: refusal.text })
  }).use(async (ctx) => Object.assign(ctx, { status: await handle(ctx.path), body: "ok" }))
  return serve(app.callback())
}

const onHono: MakeServer = async (limiter, options, handle = echo) => {
  const guard = createGuard(limiter, options)
  return serveHono(
    new Hono().onError((_, c) => c.text("failed", 500)).use(async (c, next) => {
      c.res = await guard(c.req.raw, () => next().then(() => c.res), getConnInfo(c).remote.address)
    }).get("*", async (c) => c.text("ok", await handle(c.req.path) as 200))
  )
}

const onEffect: MakeServer = async (limiter, options, handle = echo) =>
  serveApp(
    Effect.flatMap(HttpServerRequest.HttpServerRequest, ({ url }) => Effect.promise(async () => handle(url))).pipe(
      Effect.map((status) => HttpServerResponse.text("ok", { status })),
      limitServer(limiter, options)
    )
  )

export const frameworks = { Express: onExpress, Fastify: onFastify, Koa: onKoa, Hono: onHono, Effect: onEffect }

export const ask = async (url: string, init?: RequestInit) => {
  const response = await fetch(url, init)
  const { headers, status } = response
  const text = await response.text()
  return { status, text, headers, state: headers.get("RateLimit"), retryAfter: headers.get("Retry-After") }
}

/** The statuses of requests that are sent one after the other. */
export const inTurn = async (url: string, paths: ReadonlyArray<string | number>): Promise<Array<number>> => {
  const statuses: Array<number> = []
  for (const path of paths) statuses.push((await ask(`${url}/${path}`)).status)
  return statuses
}

/** Starts a request, and gives the function that hangs up. */
export const dial = (url: string): () => void => {
  const controller = new AbortController()
  ask(url, { signal: controller.signal }).catch(() => {})
  return () => controller.abort()
}

export const eventually = (read: () => unknown) => expect.poll(read, { timeout: 10_000, interval: 5 })

/** A handler whose requests to `/slow` stay until they are let go. */
export const slowHandler = (status = 200) => {
  const waiting: Array<() => void> = []
  const handle: Handler = (path) =>
    path === "/slow" ? new Promise((resolve) => waiting.push(() => resolve(status))) : echo(path)
  return { handle, running: () => waiting.length, letGo: () => waiting.splice(0).forEach((go) => go()) }
}

/** Keeps a console method quiet for one test. */
export const hush = (method: "log" | "warn") => {
  const spy = vi.spyOn(console, method).mockImplementation(() => {})
  onTestFinished(() => spy.mockRestore())
  return spy
}
