import express from "express"
import { rateLimit } from "express-rate-limit"
import { once } from "node:events"
import type { AddressInfo } from "node:net"

export interface ServerOptions {
  readonly limit: number
  readonly window: number
  /** Each request reaches the rate limit up to this many milliseconds late, as over a real network. */
  readonly jitter: number
  /** It sends no header about its limit, not even `Retry-After`. */
  readonly silent?: boolean
}

/** An API on loopback that answers 429 to requests over its rate. */
export const startLimitedServer = async ({ jitter, limit, silent = false, window }: ServerOptions) => {
  const server = express()
    .use((_request, _response, next) => void setTimeout(next, Math.random() * jitter))
    .use(rateLimit({ limit, windowMs: window, legacyHeaders: !silent }))
    .get("/", (_request, response) => void response.send("ok"))
    .listen(0, "127.0.0.1")
  await once(server, "listening")
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/`,
    async [Symbol.asyncDispose]() {
      server.close().closeAllConnections()
      await once(server, "close")
    }
  }
}
