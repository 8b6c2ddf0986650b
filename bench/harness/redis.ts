import type { Redis } from "ioredis"
import assert from "node:assert/strict"
import { once } from "node:events"
import { type AddressInfo, connect as dial, createServer, type Socket } from "node:net"
import { loadFacade } from "./library.ts"
import type { Suite } from "./suite.ts"

/** A server for the subjects of one suite. */
export const prepare: NonNullable<Suite["prepare"]> = async () => {
  const { startRedis } = await import("../../examples/support/redisServer.ts")
  const server = await startRedis()
  return { shared: server.port, stop: () => server.stop() }
}

export const connect = async (port: number, enableAutoPipelining = false): Promise<Redis> => {
  const { Redis } = await import("ioredis")
  const client = new Redis({ host: "127.0.0.1", port, enableAutoPipelining })
  await once(client, "ready")
  return client
}

export const loadOurs = async () => ({ ...await loadFacade(), ...await import("../../dist/redis/index.js") })

/** What the server has used so far: microseconds of CPU, scripts, and bytes. */
export const usage = async (client: Redis) => {
  const info = await client.info("everything")
  const read = (name: string) => Number(new RegExp(`^${name}([\\d.]+)`, "m").exec(info)?.[1] ?? 0)
  return {
    cpu: (read("used_cpu_sys:") + read("used_cpu_user:")) * 1e6,
    scripts: read("cmdstat_evalsha:calls=") + read("cmdstat_eval:calls="),
    bytes: read("used_memory:") - read("mem_clients_normal:")
  }
}

/** A port that leads to `port`, with this round trip. */
export const farAway = async (port: number, roundTrip: number): Promise<number> => {
  const relay = (from: Socket, to: Socket) =>
    from.setNoDelay().on("data", (data) => setTimeout(() => to.write(data), roundTrip / 2)).on("error", () => {})
  const proxy = createServer((near) => {
    const far = dial(port, "127.0.0.1")
    relay(near, far)
    relay(far, near)
  }).listen(0, "127.0.0.1")
  await once(proxy, "listening")
  return (proxy.address() as AddressInfo).port
}

export type Run = (task: () => Promise<void>) => Promise<unknown>

/** Calls a second of callers that each make their next call when the last has ended. */
export const callsPerSecond = async (run: Run, callers: number, millis: number): Promise<number> => {
  let ran = 0
  let answered = 0
  const task = async () => void ran++
  const start = performance.now()
  await Promise.all(Array.from({ length: callers }, async () => {
    for (; performance.now() - start < millis; answered++) await run(task)
  }))
  assert.equal(ran, answered)
  return ran * 1000 / (performance.now() - start)
}

export const FLEXIBLE = ["rate-limiter-flexible", "rate-limiter-flexible, auto-pipelining"]
