/** An Express app with a login that locks guessers out, and an API whose limits follow each user's plan. */
import { createMiddleware } from "effect-limits/http"
import { createKeyed } from "effect-limits/promise"
import express, { type Request, type Response } from "express"
import assert from "node:assert/strict"
import { randomUUID } from "node:crypto"
import { once } from "node:events"
import type { AddressInfo } from "node:net"
import { setTimeout } from "node:timers/promises"

const users = new Map([
  ["ada", { password: "analytical", plan: "paid" }],
  ["bob", { password: "builder", plan: "free" }]
])
const sessions = new Map<string | undefined, string>()

/** Stands in for a database. */
const findUser = (name: string) => setTimeout(5, users.get(name))

const settle = (status: number) => status < 300 ? 0 : 1

/** Clients choose the names, so without this one address could fill `attempts` and leave no room for anyone else. */
const limitAddresses = createMiddleware(createKeyed({ rate: "100/15 minutes", maxKeys: 100_000 }), { settle })

const attempts = createKeyed({ rate: "5/15 minutes", maxKeys: 100_000 })

const limitLogins = createMiddleware<Request>(attempts, {
  key: (request, address) => `${address} ${String(request.body?.user).slice(0, 100)}`,
  settle,
  blockFor: "1 hour"
})

const perAccount = createKeyed({
  rate: "3/minute",
  perKey: (key) => key.startsWith("paid:") ? { rate: "100/minute" } : undefined
})

const limitApi = createMiddleware<Request, Response>(perAccount, {
  skip: (request) => request.path === "/health",
  key: async (request, address) => {
    const name = sessions.get(request.get("Authorization"))
    const user = name && await findUser(name)
    return user ? `${user.plan}:${name}` : `guest:${address}`
  },
  onRefused: (_request, response, _error, key) =>
    response.json({ error: String(key).startsWith("paid:") ? "Slow down" : "Upgrade for more" })
})

const app = express()
app.post("/login", limitAddresses, express.json(), limitLogins, async (request, response) => {
  const user = await findUser(request.body?.user)
  if (user === undefined || user.password !== request.body.password) return void response.sendStatus(401)
  const token = randomUUID()
  sessions.set(token, request.body.user)
  response.send(token)
})
app.use("/api", limitApi, (_request, response) => void response.json({ ok: true }))

const server = app.listen(0, "127.0.0.1")
await once(server, "listening")

const send = async (path: string, init: RequestInit) => {
  const response = await fetch(`http://127.0.0.1:${(server.address() as AddressInfo).port}${path}`, init)
  return { status: response.status, retryAfter: response.headers.get("Retry-After"), text: await response.text() }
}

const logIn = (user: string, password: string) =>
  send("/login", {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ user, password })
  })

/** Sends 20 requests at once, and counts the statuses. */
const burst = async (title: string, request: (index: number) => ReturnType<typeof send>) => {
  const counts: Record<number, number> = {}
  for (const { status } of await Promise.all(Array.from({ length: 20 }, (_, index) => request(index)))) {
    counts[status] = (counts[status] ?? 0) + 1
  }
  console.log(`${title}:`, counts)
  return counts
}

try {
  for (let i = 0; i < 10; i++) assert.equal((await logIn("bob", "builder")).status, 200)
  console.log("10 right passwords in a row: none is counted")
  const [bob, ada] = [await logIn("bob", "builder"), await logIn("ada", "analytical")]

  assert.deepEqual(await burst("20 guesses at once", (index) => logIn("bob", `guess ${index}`)), { 401: 5, 429: 15 })
  const locked = await logIn("bob", "builder")
  console.log(`Now even the right password gets ${locked.status}, for ${locked.retryAfter} s`)
  assert.ok(Number(locked.retryAfter) > 3500)

  const call = (path: string, token: string) => () => send(path, { headers: { Authorization: token } })
  assert.deepEqual(await burst("Free plan", call("/api/items", bob.text)), { 200: 3, 429: 17 })
  assert.deepEqual(await burst("Paid plan", call("/api/items", ada.text)), { 200: 20 })
  assert.deepEqual(await burst("Health checks", call("/api/health", bob.text)), { 200: 20 })

  for (let i = 0; i < 200; i++) await logIn(`nobody ${i}`, "guess")
  console.log(`200 made-up names from one address take ${attempts.keys().length} keys`)
  assert.ok(attempts.keys().length <= 100)
} finally {
  server.close()
}
