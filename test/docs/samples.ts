/** Runs the samples of the README and docs/ as they stand, on the built package, against a server on loopback. */
import { execFile } from "node:child_process"
import { once } from "node:events"
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { createServer, type RequestListener } from "node:http"
import type { AddressInfo } from "node:net"
import { join } from "node:path"
import { promisify } from "node:util"
import { onTestFinished } from "vitest"

/** The `ts` blocks of a page, or of one of its sections. */
export const blocksOf = (page: string, heading?: string): Array<string> => {
  const text = readFileSync(page, "utf8")
  const section = heading ? text.split(/^#+ /m).find((part) => part.startsWith(`${heading}\n`)) : text
  if (section === undefined) throw new Error(`${page} has no section "${heading}"`)
  return Array.from(section.matchAll(/^```ts\n(.*?)^```/gms), (match) => match[1])
}

/** An empty folder from which the package and its neighbours can be imported. */
export const makeFolder = () => {
  mkdirSync(".cache", { recursive: true })
  const cwd = mkdtempSync(join(process.cwd(), ".cache", "sample-"))
  onTestFinished(() => rmSync(cwd, { recursive: true }))
  const write = (name: string, text: string) => writeFileSync(join(cwd, name), text)
  const node = async (...args: Array<string>) =>
    (await promisify(execFile)(process.execPath, args, { cwd, env: { ...process.env, NO_COLOR: "1" } })).stdout
  return {
    node,
    /** Writes each block that begins with a file's name. */
    writeFiles(page: string) {
      for (const block of blocksOf(page)) {
        if (/^\/\/ \S+\.ts\n/.test(block)) write(block.slice(3, block.indexOf("\n")), block)
      }
      write("vitest.config.js", "export default {}")
    },
    /** Runs a block with `given` in place of what it declares, and gives the value of the expression `result`. */
    async run(block: string, given: string, result: string, ...flags: Array<string>): Promise<unknown> {
      write("sample.ts", `${given}\n${block.replace(/^declare .*/gm, "")}\nconsole.log(JSON.stringify(${result}))`)
      return JSON.parse((await node(...flags, "sample.ts")).trim().split("\n").at(-1)!)
    }
  }
}

/** A server that notes when requests came, and how many were open at once. */
export const serve = async (
  listener: RequestListener = (_, response) => void setTimeout(() => response.end("ok"), 30)
) => {
  const seen = { arrivals: [] as Array<number>, open: 0, peak: 0 }
  const server = createServer((request, response) => {
    seen.arrivals.push(performance.now())
    seen.peak = Math.max(seen.peak, ++seen.open)
    const end = response.end.bind(response) as (text?: string) => typeof response
    response.end = ((text?: string) => (seen.open--, end(text))) as never
    listener(request, response)
  })
  await once(server.listen(0, "127.0.0.1"), "listening")
  onTestFinished(() => void server.close().closeAllConnections())
  return Object.assign(seen, { origin: `http://127.0.0.1:${(server.address() as AddressInfo).port}` })
}
