import { spawn } from "node:child_process"
import { once } from "node:events"
import { createInterface } from "node:readline"
import { chromium, type Page } from "playwright-core"

export const quietFlags = [
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync"
]

/** The playground's own server on a free port, and a browser. */
export const startPlayground = async (executablePath: string) => {
  const server = spawn(process.execPath, ["examples/playground/serve.ts"], {
    env: { ...process.env, PORT: "0" },
    stdio: ["ignore", "pipe", "inherit"]
  })
  const exited = once(server, "exit")
  try {
    const [line] = await Promise.race([once(createInterface(server.stdout), "line"), exited])
    const address = /http:\S+/.exec(String(line))?.[0]
    if (address === undefined) throw new Error(`The playground did not start: ${line}`)
    const browser = await chromium.launch({ executablePath, args: quietFlags })
    return {
      address,
      /** A page whose clock stands still until the test moves it, so that a busy machine changes no result. */
      async open(path: string, problems: Array<string>, deviceScaleFactor = 1): Promise<Page> {
        const page = await browser.newPage({ viewport: { width: 1280, height: 720 }, deviceScaleFactor })
        page.on("pageerror", (error) => problems.push(error.message))
        page.on("console", (message) => ["warning", "error"].includes(message.type()) && problems.push(message.text()))
        await page.clock.install({ time: 0 })
        await page.goto(address + path)
        await page.locator("main .card").first().waitFor()
        await page.clock.pauseAt(3_600_000)
        return page
      },
      async stop(): Promise<void> {
        await browser.close().finally(() => server.kill())
        await exited
      }
    }
  } catch (error) {
    server.kill()
    throw error
  }
}
