import { type ChildProcess, execFileSync, spawn } from "node:child_process"
import { chownSync, globSync, mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { dirname, join } from "node:path"
import { freePort } from "../../examples/support/redisServer.ts"
import { findProgram } from "./programs.ts"

// Debian keeps the server's programs off the PATH.
process.env.PATH = [process.env.PATH, ...globSync("/usr/lib/postgresql/*/bin").sort().reverse()].join(":")

export const hasPostgres = (): boolean => findProgram("initdb") !== undefined
export const hasPooler = (): boolean => findProgram("pgbouncer") !== undefined

/** Neither server runs as root. */
const user = process.getuid?.() === 0 ? { uid: 65534, gid: 65534 } : undefined

const folder = (): string => {
  const path = mkdtempSync(join(tmpdir(), "effect-limits-postgres-"))
  if (user) chownSync(path, user.uid, user.gid)
  return path
}

const started = (child: ChildProcess, ready: RegExp) =>
  new Promise<void>((resolve, reject) => {
    let log = ""
    child.stderr!.on("data", (chunk) => ready.test(log = log.slice(-2000) + chunk) && resolve())
    child.once("error", reject).once("exit", () => reject(new Error(`The server ended early:\n${log}`)))
  })

/** A program on loopback that ends with this process. */
const serve = async (cwd: string, program: string, args: Array<string>, ready: RegExp) => {
  const child = spawn(program, args, { ...user, cwd, stdio: ["ignore", "ignore", "pipe"] })
  const closed = new Promise((resolve) => child.once("close", resolve))
  const quit = () => void child.kill("SIGQUIT")
  process.once("exit", quit)
  await started(child, ready)
  return async () => {
    process.off("exit", quit)
    quit()
    await closed
  }
}

export const configAt = (port: number) => ({ host: "127.0.0.1", port, user: "postgres", database: "postgres" })

/** A new database server. Unless it is `durable`, it does not wait for the disk. */
export const startPostgres = async ({ durable = false } = {}) => {
  const [data, port, initdb] = [folder(), await freePort(), findProgram("initdb")!]
  execFileSync(initdb, ["-D", data, "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync"], {
    ...user,
    cwd: data
  })
  const args = ["-D", data, "-p", `${port}`, "-h", "127.0.0.1", "-k", "", ...durable ? [] : ["-F"]]
  const start = () => serve(data, join(dirname(initdb), "postgres"), args, /ready to accept connections/)
  let quit = await start()
  return {
    port,
    /** Ends it as a crash would, and gives the function that starts it again. */
    async crash() {
      await quit()
      return async () => void (quit = await start())
    },
    async stop() {
      await quit()
      rmSync(data, { recursive: true, force: true })
    }
  }
}

/** PgBouncer in front of a server, handing out connections by the transaction. */
export const startPooler = async (serverPort: number) => {
  const [cwd, port] = [folder(), await freePort()]
  const config = `[databases]
postgres = host=127.0.0.1 port=${serverPort} user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
`
  writeFileSync(join(cwd, "pooler.ini"), config)
  const quit = await serve(cwd, findProgram("pgbouncer")!, ["pooler.ini"], /process up/)
  return { port, stop: () => quit().then(() => rmSync(cwd, { recursive: true })) }
}
