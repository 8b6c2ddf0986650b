import { Clock, Effect, Exit, Scope } from "effect"
import { FetchHttpClient, HttpBody, HttpClient, HttpClientRequest } from "effect/http"
import { TestClock } from "effect/testing"
import { createServer, type RequestListener } from "node:http"
import type { AddressInfo } from "node:net"
import { onTestFinished } from "vitest"
import { limitClient } from "../../src/http/effect.js"
import { createFetch, type Fetch } from "../../src/http/index.js"
import { createLimiter, type LimiterOptions } from "../../src/promise/index.js"

/** A test clock for Promise code. It moves in steps, and lets promises settle at each. */
export const virtualTime = async (step = 50) => {
  const scope = Scope.makeUnsafe()
  const clock = await Effect.runPromise(TestClock.make({ warningDelay: "1 hour" }).pipe(Scope.provide(scope)))
  onTestFinished(() => Effect.runPromise(Scope.close(scope, Exit.void)))
  const now = () => clock.currentTimeMillisUnsafe()
  const settle = async () => {
    for (let i = 0; i < 3; i++) await new Promise((resolve) => setImmediate(resolve))
  }
  const advanceTo = async (time: number) => {
    for (await settle(); now() < time; await settle()) {
      await Effect.runPromise(clock.adjust(Math.min(step, time - now())))
    }
  }
  const sleep = (millis: number) =>
    Effect.runPromise(Effect.sleep(millis).pipe(Effect.provideService(Clock.Clock, clock)))
  return { clock, now, advanceTo, sleep }
}

export type Time = Awaited<ReturnType<typeof virtualTime>>

/** What a scripted server does with a request. `after: Infinity` never answers. */
export interface Step {
  readonly status?: number
  readonly headers?: Record<string, string>
  readonly body?: string
  readonly after?: number
  readonly error?: unknown
}

/** A `fetch` that follows a script, and notes when each request came. Past the script's end it answers 200. */
export const scripted = (time: Time, script: ReadonlyArray<Step> | ((index: number, url: URL) => Step)) => {
  const times: Array<number> = []
  const paths: Array<string> = []
  const fetch: Fetch = async (input, init) => {
    const url = new URL(input instanceof Request ? input.url : input)
    const index = times.push(time.now()) - 1
    paths.push(url.pathname)
    const { after, body = `reply ${index}`, error, headers = {}, status = 200 } = typeof script === "function"
      ? script(index, url)
      : script[index] ?? {}
    if (after) {
      await (after === Infinity
        ? new Promise((_, reject) => init?.signal?.addEventListener("abort", () => reject(init.signal!.reason)))
        : time.sleep(after))
    }
    if (error) throw error
    return new Response(body, { status, headers })
  }
  return { fetch, times, paths }
}

export type Send = (url?: string, init?: RequestInit) => Promise<{ status: number; text: string }>

type MakeClient = (
  limiter: Parameters<typeof createFetch>[0],
  options: object,
  fetch?: Fetch,
  time?: Time
) => Send

const viaFetch: MakeClient = (limiter, options, fetch) => {
  const limited = createFetch(limiter, { ...options, fetch })
  return async (url = "https://a.test/", init) => {
    const response = await limited(url, init)
    return { status: response.status, text: await response.text() }
  }
}

const viaEffect: MakeClient = (limiter, options, fetch = globalThis.fetch, time) => {
  const limited = limitClient(limiter, options)
  return (url = "https://a.test/", { body, headers, method = "GET", signal } = {}) =>
    Effect.gen(function*() {
      const client = limited(yield* HttpClient.HttpClient)
      const response = yield* client.execute(
        HttpClientRequest.make(method as "GET")(url, {
          headers: headers as Record<string, string>,
          body: body ? HttpBody.raw(body) : HttpBody.empty
        })
      )
      return { status: response.status, text: yield* response.text }
    }).pipe(
      Effect.provide(FetchHttpClient.layer),
      Effect.provideService(FetchHttpClient.Fetch, fetch as typeof globalThis.fetch),
      (program) => time ? Effect.provideService(program, Clock.Clock, time.clock) : program,
      (program) => Effect.runPromise(program, { signal: signal ?? undefined })
    )
}

/** Both clients behind one face, so that each test of the policy runs on both. */
export const clients = [["createFetch", viaFetch], ["limitClient", viaEffect]] as const

/** Serves on a free loopback port until the test ends. Gives the URL. */
export const serve = async (listener: RequestListener): Promise<string> => {
  const server = createServer(listener)
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve))
  onTestFinished(() => {
    server.closeAllConnections()
    server.close()
  })
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`
}

/** A client of a scripted server in virtual time. */
export const setUpWith =
  (makeClient: MakeClient) =>
  async (script: Parameters<typeof scripted>[1], limits: LimiterOptions = {}, options: object = {}, step?: number) => {
    const time = await virtualTime(step)
    const server = scripted(time, script)
    const limiter = createLimiter({ ...limits, clock: time.clock })
    const send = makeClient(limiter, { retry: { jitter: false }, ...options }, server.fetch, time)
    /** Sends some requests now, lets time pass, and gives the instants of all requests so far. */
    const burst = async (count: number, until: number) => {
      times(count, () => send())
      await time.advanceTo(until)
      return server.times
    }
    return { time, server, limiter, send, burst }
  }

export const times = <A>(count: number, make: (index: number) => A): Array<A> =>
  Array.from({ length: count }, (_, index) => make(index))
