/** A server that allows each client 5 requests a second, and a client that is told nothing of it and is never refused. */
import { createFetch, createMiddleware } from "effect-limits/http"
import { createKeyed, createLimiter } from "effect-limits/promise"
import assert from "node:assert/strict"
import { once } from "node:events"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"

let refusals = 0
const limit = createMiddleware(createKeyed({ rate: "5/s" }), {
  key: (request, address) => String(request.headers["x-user"] ?? address),
  onRefused: (_request, response) => {
    refusals++
    response.end("Slow down")
  }
})

const server = createServer((request, response) =>
  limit(request, response, (error) => response.writeHead(error ? 500 : 200).end())
)
await once(server.listen(0, "127.0.0.1"), "listening")
const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`

/** Sends 15 requests at once, and gives the number that succeeded. */
const sendAll = async (send: typeof fetch, user: string): Promise<number> => {
  const start = performance.now()
  refusals = 0
  const responses = await Promise.all(Array.from({ length: 15 }, () => send(url, { headers: { "x-user": user } })))
  await Promise.all(responses.map((response) => response.text()))
  const succeeded = responses.filter((response) => response.ok).length
  console.log(`${user}: ${succeeded} of 15 in ${Math.round(performance.now() - start)} ms, ${refusals} refused`)
  return succeeded
}

try {
  assert.ok(await sendAll(fetch, "plain fetch") < 15)
  assert.equal(await sendAll(createFetch(createLimiter({ concurrency: 3 })), "createFetch"), 15)
  assert.equal(refusals, 0)
} finally {
  server.close()
}
