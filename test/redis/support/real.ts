import { spawn } from "node:child_process"
import { once } from "node:events"
import { expect, onTestFinished, vi } from "vitest"
import { createLimiter } from "../../../src/promise/index.js"
import { redisStore } from "../../../src/redis/index.js"
import { clients } from "./clients.js"
import { uniqueName } from "./server.js"

export type ClientKind = keyof typeof clients

/** A client that closes with the test. */
export const open = async (kind: ClientKind, port: number): Promise<Parameters<typeof redisStore>[0]> => {
  const { client, close } = await clients[kind](port)
  onTestFinished(close)
  return client
}

export const openAdmin = async (port: number) => {
  const { client, close } = await clients.ioredis(port)
  onTestFinished(close)
  return client
}

/** Catches what the library warns of during the test. */
export const warnings = () => {
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {})
  onTestFinished(() => warn.mockRestore())
  return warn
}

export const worker = (...args: Array<string | number>) => {
  const child = spawn(process.execPath, ["test/redis/support/worker.ts", ...args.map(String)], {
    stdio: ["ignore", "pipe", "inherit"]
  })
  onTestFinished(() => void child.kill("SIGKILL"))
  return { child, said: once(child.stdout, "data").then(String), exited: once(child, "exit") }
}

/** With a lease of an hour, only a notice can start the waiter before the test times out. */
export const expectNotices = async (kind: ClientKind, port: number, name = uniqueName()) => {
  const make = async () =>
    createLimiter({
      name,
      concurrency: 1,
      rate: "100/min",
      store: redisStore(await open(kind, port), { lease: "1h", timeout: "10s" })
    })
  const [a, b] = [await make(), await make()]
  const permit = await a.acquire()
  let started = false
  const waiter = b.run(() => started = true)
  await vi.waitFor(async () => expect((await a.stats({ fresh: true })).shared?.waiting).toBe(1), 10_000)
  await new Promise((resolve) => setTimeout(resolve, 100))
  expect(started).toBe(false)
  permit.release()
  await waiter
  await Promise.all([a.close(), b.close()])
  expect((await a.stats({ fresh: true })).rates[0].remaining).toBe(98)
}

export const expectCleanExit = async (kind: ClientKind, port: number) => {
  const { exited, said } = worker(port, kind, "finish", uniqueName())
  expect(await said).toContain("done")
  expect(await exited).toEqual([0, null])
}
