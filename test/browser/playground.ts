import { spawn } from "node:child_process"
import { once } from "node:events"
import { createInterface } from "node:readline"
import { type BrowserContextOptions, chromium, type Page } from "playwright-core"

export const quietFlags = [
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync"
]

/** The playground's own server on a free port. `stop` resolves once its pipes have closed too. */
const startServer = async () => {
  // No inherited stream: the server's own child, esbuild, would hold the test runner's pipe open.
  const server = spawn(process.execPath, ["examples/playground/serve.ts"], { env: { ...process.env, PORT: "0" } })
  const closed = once(server, "close")
  const lines = createInterface(server.stdout)
  let log = ""
  server.stderr.on("data", (chunk) => log += chunk)
  const stop = async (): Promise<void> => {
    server.kill()
    await closed
  }
  const [line] = await Promise.race([once(lines, "line"), closed])
  const address = /http:\S+/.exec(String(line))?.[0]
  if (address !== undefined) return { address, stop }
  await stop()
  throw new Error(`The playground did not start: ${line}\n${log}`)
}

/** The playground's server, and a browser. */
export const startPlayground = async (executablePath: string) => {
  const server = await startServer()
  try {
    // Playwright's own handlers would swallow the signal with which a test runner ends its worker.
    const browser = await chromium.launch({ executablePath, args: quietFlags, handleSIGTERM: false })
    return {
      /** A page whose clock stands still until the test moves it, so that a busy machine changes no result. */
      async open(path: string, problems: Array<string>, screen: BrowserContextOptions = {}): Promise<Page> {
        const page = await browser.newPage({ viewport: { width: 1280, height: 720 }, ...screen })
        page.on("pageerror", (error) => problems.push(error.message))
        page.on("console", (message) => ["warning", "error"].includes(message.type()) && problems.push(message.text()))
        await page.clock.install({ time: 0 })
        await page.goto(server.address + path)
        await page.locator("main .card").first().waitFor()
        await page.clock.pauseAt(3_600_000)
        return page
      },
      stop: (): Promise<void> => browser.close().finally(server.stop)
    }
  } catch (error) {
    await server.stop()
    throw error
  }
}
