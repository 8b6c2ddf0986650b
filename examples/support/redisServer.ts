import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { type AddressInfo, createServer } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"

/** A redis-server on loopback that belongs to this process. */
export interface RedisServer {
  readonly port: number
  /** Sends a signal, such as SIGSTOP to make it stop answering. */
  signal(name: NodeJS.Signals): void
  stop(): Promise<void>
}

/** A port that was free a moment ago. */
export const freePort = async (): Promise<number> => {
  const probe = createServer().listen(0, "127.0.0.1")
  await once(probe, "listening")
  const { port } = probe.address() as AddressInfo
  await new Promise((resolve) => probe.close(resolve))
  return port
}

/** `args` are further command-line options. With `sentinel`, the text of its configuration, it is a Sentinel. */
export interface RedisOptions {
  readonly port?: number
  readonly args?: Array<string>
  readonly sentinel?: string
}

/** Starts a server that stores nothing on disk. */
export const startRedis = async (options: RedisOptions = {}): Promise<RedisServer> => {
  const port = options.port ?? await freePort()
  const dir = mkdtempSync(join(tmpdir(), "effect-limits-redis-"))
  const { sentinel } = options
  const config = join(dir, "redis.conf")
  writeFileSync(config, sentinel ?? "save \"\"")
  const args = [config, "--port", `${port}`, "--bind", "127.0.0.1", "--dir", dir, ...options.args ?? []]
  const child = spawn(sentinel ? "redis-sentinel" : "redis-server", args, { stdio: ["ignore", "pipe", "inherit"] })
  const kill = (): void => {
    child.kill("SIGKILL")
    rmSync(dir, { recursive: true, force: true })
  }
  process.once("exit", kill)
  const exited = new Promise((resolve) => child.once("close", resolve))
  await new Promise<void>((resolve, reject) => {
    let log = ""
    child.stdout.on("data", (chunk) => /Ready to accept connections|\+monitor/.test(log += chunk) && resolve())
    child.once("error", (cause) => reject(new Error("redis-server could not be started: is it installed?", { cause })))
    child.once("exit", () => reject(new Error(`redis-server ended early:\n${log}`)))
  })
  return {
    port,
    signal: (name) => void child.kill(name),
    async stop() {
      process.off("exit", kill)
      kill()
      await exited
    }
  }
}
