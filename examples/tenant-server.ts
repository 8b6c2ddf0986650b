/**
 * A server with a limit for each tenant, which prints its busiest tenants and ends cleanly on SIGTERM:
 *
 *   PORT=3000 node examples/tenant-server.ts
 *
 * Without a port, it starts such a server, puts it under load, stops it, and checks that every request got its answer.
 */
import { createMiddleware } from "effect-limits/http"
import { createKeyed, createLimiter } from "effect-limits/promise"
import assert from "node:assert/strict"
import { fork } from "node:child_process"
import { once } from "node:events"
import { createServer, type IncomingMessage } from "node:http"
import type { AddressInfo } from "node:net"
import { setTimeout as sleep } from "node:timers/promises"

const serve = async (port: number): Promise<void> => {
  const tenants = createKeyed({ name: "tenants", concurrency: 4, rate: "40/s", queue: { capacity: 20 } })
  const database = createLimiter({ name: "database", concurrency: 8 })
  const key = (request: IncomingMessage) => String(request.headers["x-tenant"] ?? "anonymous")
  const limit = createMiddleware(tenants, { key, within: database, maxWait: "5s" })

  let accepted = 0
  const server = createServer((request, response) => {
    accepted++
    limit(request, response, (error) => {
      if (error) response.writeHead(500).end()
      else void sleep(50).then(() => response.end("Your report"))
    })
  })
  await once(server.listen(port, "127.0.0.1"), "listening")
  process.send?.((server.address() as AddressInfo).port)
  setInterval(() => console.table(tenants.top(3)), 1000).unref()

  await once(process, "SIGTERM")
  setTimeout(() => process.exit(1), 15_000).unref()
  console.log(`Stopping, with ${tenants.stats().running} requests running and ${tenants.stats().waiting} waiting`)
  server.prependListener("request", (_, response) => response.setHeader("Connection", "close"))
  const closed = once(server.close(), "close")
  await tenants.close({ drain: "10s" })
  server.closeIdleConnections()
  await closed
  process.send?.({ accepted, served: tenants.stats().totals.finished, busiest: tenants.top(1)[0]?.key })
}

const demonstrate = async (): Promise<void> => {
  const server = fork(import.meta.filename, { env: { ...process.env, PORT: "0" } })
  const [port] = await once(server, "message")
  const [summary, exit] = [once(server, "message"), once(server, "exit")]
  const statuses: Array<number> = []
  const client = async (tenant: string): Promise<void> => {
    for (let i = 0; i < 1000; i++) {
      const response = await fetch(`http://127.0.0.1:${port}`, { headers: { "x-tenant": tenant } }).catch(() =>
        undefined
      )
      if (response === undefined) return
      await response.text()
      statuses.push(response.status)
      if (!response.ok) await sleep(50)
    }
  }
  const clients = Object.entries({ scraper: 30, acme: 2, initech: 1 })
    .flatMap(([tenant, count]) => Array.from({ length: count }, () => client(tenant)))
  await sleep(2500)
  server.kill("SIGTERM")
  await Promise.all(clients)

  const [{ accepted, busiest, served }] = await summary
  console.log(`It accepted ${accepted} requests and answered ${statuses.length}, ${served} of them with a report.`)
  assert.deepEqual([statuses.length, statuses.filter((status) => status === 200).length], [accepted, served])
  assert.deepEqual([busiest, await exit], ["scraper", [0, null]])
}

await (process.env.PORT ? serve(Number(process.env.PORT)) : demonstrate())
