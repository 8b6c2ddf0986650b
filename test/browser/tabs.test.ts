import { build } from "esbuild"
import { chromium } from "playwright-core"
import { expect, it, onTestFinished } from "vitest"
import { blocksOf, serve } from "../docs/samples.js"
import { findProgram } from "../support/programs.js"
import { quietFlags } from "./playground.js"

const executablePath = findProgram("chromium", "chromium-browser", "google-chrome")

it.skipIf(!executablePath)(
  "two tabs share the cap and the rate of the manual's store",
  { timeout: 90_000 },
  async () => {
    const { outputFiles: [{ text }] } = await build({
      stdin: { contents: blocksOf("docs/stores.md", "A store in one function")[0], loader: "ts", resolveDir: "." },
      bundle: true,
      format: "esm",
      write: false
    })
    const server = await serve(({ url }, response) => {
      if (url === "/work") setTimeout(() => response.end("ok"), 30)
      else {
        response.setHeader("content-type", url === "/" ? "text/html" : "text/javascript").end(
          url === "/" ? "<link rel=icon href=data:,>" : text
        )
      }
    })
    const browser = await chromium.launch({ executablePath, args: quietFlags, handleSIGTERM: false })
    onTestFinished(() => browser.close())
    const context = await browser.newContext()
    const tabs = [await context.newPage(), await context.newPage()]
    for (const tab of tabs) await tab.goto(server.origin).then(() => tab.evaluate(`import("/api.js").then(() => {})`))

    const work = `import("/api.js").then(({ api }) => Promise.all(Array.from({ length: 25 }, () =>
    api.run(() => fetch("/work", { method: "POST" }), { maxWait: "10s" }).then(() => "ran", (error) => error.reason._tag))))`
    const results = await Promise.all(tabs.map((tab) => tab.evaluate<Array<string>>(work)))
    expect(results.flat().sort()).toEqual([...Array(20).fill("WaitExceeded"), ...Array(30).fill("ran")])
    expect([server.peak, results.map((each) => each.includes("ran"))]).toEqual([2, [true, true]])

    await tabs[0].reload()
    expect(new Set(await tabs[0].evaluate<Array<string>>(work))).toEqual(new Set(["WaitExceeded"]))
  }
)
