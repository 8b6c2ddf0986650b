import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { setTimeout } from "node:timers/promises"
import { freePort } from "../../examples/support/redisServer.ts"

/** One `limit_req`. */
export interface RequestLimit {
  readonly rate: number
  readonly burst: number
  /** The burst waits its turn. Otherwise it is served with `nodelay`. */
  readonly delayed?: boolean
  readonly status: number
}

export const nameOf = ({ burst, delayed, rate, status }: RequestLimit): string =>
  `${rate}r/s, burst ${burst}${delayed ? " delayed" : ""}, status ${status}`

/** `return` would answer before `limit_req` is asked, so the content comes from `empty_gif`. */
const configuration = (port: number, limits: ReadonlyArray<RequestLimit>): string => `
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
  access_log off;
  keepalive_requests 100000;
  ${["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path temp;`).join(" ")}
  ${limits.map(({ rate }, i) => `limit_req_zone $binary_remote_addr zone=z${i}:32k rate=${rate}r/s;`).join("\n")}
  server {
    listen 127.0.0.1:${port};
    location = /ready { empty_gif; }
    ${
      limits.map(({ burst, delayed, status }, i) => `location = /${i} {
      limit_req zone=z${i} ${burst > 0 ? `burst=${burst} ${delayed ? "" : "nodelay"}` : ""};
      limit_req_status ${status};
      limit_req_log_level info;
      empty_gif;
    }`).join("\n")
    }
  }
}`

/** Starts an nginx on loopback that belongs to this process, with a URL for each limit. */
export const startNginx = async (program: string, limits: ReadonlyArray<RequestLimit>) => {
  const port = await freePort()
  const dir = mkdtempSync(join(tmpdir(), "effect-limits-nginx-"))
  writeFileSync(join(dir, "nginx.conf"), configuration(port, limits))
  const child = spawn(program, ["-p", dir, "-c", "nginx.conf", "-e", "stderr"], { stdio: ["ignore", "ignore", 2] })
  const kill = (): void => {
    child.kill("SIGKILL")
    rmSync(dir, { recursive: true, force: true })
  }
  process.once("exit", kill)
  const closed = once(child, "close")
  const origin = `http://127.0.0.1:${port}`
  while (!await fetch(`${origin}/ready`).then((response) => response.blob(), () => undefined)) {
    if (child.exitCode !== null) throw new Error("nginx ended early")
    await setTimeout(20)
  }
  return {
    urls: limits.map((_, index) => `${origin}/${index}`),
    async [Symbol.asyncDispose]() {
      process.off("exit", kill)
      kill()
      await closed
    }
  }
}
