import { cpSync, mkdirSync } from "node:fs"
import { join } from "node:path"
import { chromium } from "playwright-core"
import { build, createServer, preview } from "vite"
import { describe, expect, inject, it, onTestFinished } from "vitest"
import { quietFlags } from "../browser/playground.ts"
import { findProgram } from "../support/programs.ts"
import { nodes, run, tool } from "./tools.ts"

const project = inject("project")

/** What project/scenario.js must see. */
const everywhere = {
  results: [1, 2, 3, 4, 5],
  peak: 2,
  waited: true,
  timedOut: "TimeoutError",
  debounced: ["B", "B"],
  memoized: [1, 1],
  fetched: "ok",
  scoped: [1, 2]
}

/** What project/server.js adds. The hooks need their optional peers, which the project lacks. */
const onServers = { ...everywhere, unloadable: ["./react", "./solid"], stores: [1, 2, 3], cached: ["first", "first"] }

it.each([
  ["Node 20", "import.js", nodes[20], []],
  ["Node 20", "require.cjs", nodes[20], []],
  ["Node 24", "import.js", nodes[24], []],
  ["Node 24", "require.cjs", nodes[24], []],
  ["Bun", "import.js", tool(".bin/bun"), ["--no-install"]],
  ["Deno", "import.js", tool(".bin/deno"), ["run", "--cached-only", "--allow-read", "--allow-write=."]]
])("%s runs %s", async (runtime, file, program, flags) => {
  expect(JSON.parse(await run(project, program, ...flags, file))).toEqual({ ...onServers, runtime })
})

it.each([
  ["Node 24", nodes[24], []],
  ["Bun", tool(".bin/bun"), ["--no-install"]],
  ["Deno", tool(".bin/deno"), ["run", "--cached-only", "--allow-read", "--allow-write=."]]
])("%s keeps a quota in SQLite from one run to the next", async (runtime, program, flags) => {
  const spend = () => run(project, program, ...flags, "sqlite.js", `${runtime}/limits.db`)
  expect([await spend(), await spend()]).toEqual(["4\n", "1\n"])
})

it("Node 20 is told what to do for SQLite", async () => {
  await expect(run(project, nodes[20], "sqlite.js", "limits.db")).rejects.toThrow("install better-sqlite3")
})

it("is installed by pnpm", async () => {
  const folder = join(project, "../pnpm")
  mkdirSync(folder)
  for (const file of ["package.json", "import.js", "server.js", "scenario.js"]) {
    cpSync(join(project, file), join(folder, file))
  }
  await run(folder, tool(".bin/pnpm"), "install", "--store-dir", "../pnpm-store")
  expect(JSON.parse(await run(folder, nodes[24], "import.js"))).toEqual({ ...onServers, runtime: "Node 24" })
})

const executablePath = findProgram("chromium", "chromium-browser", "google-chrome")

describe.skipIf(executablePath === undefined)("Vite", () => {
  const loopback = { host: "127.0.0.1", port: 0 }
  const config = { root: join(project, "vite"), configFile: false, server: loopback, preview: loopback } as const

  const servers = {
    "the development server": async () => (await createServer({ ...config, logLevel: "warn" })).listen(),
    "a build": () => build({ ...config, logLevel: "warn" }).then(() => preview(config))
  }

  it.each(Object.entries(servers))("runs in Chromium from %s", async (_, serve) => {
    const server = await serve()
    onTestFinished(() => server.close())
    const browser = await chromium.launch({ executablePath: executablePath!, args: quietFlags })
    onTestFinished(() => browser.close())
    const page = await browser.newPage()
    const problems: Array<string> = []
    page.on("pageerror", ({ message }) => problems.push(message))
    page.on("console", (message) => message.type() !== "debug" && problems.push(message.text()))
    await page.goto(server.resolvedUrls!.local[0], { timeout: 120_000 })
    const seen = await page.locator("output").innerText({ timeout: 60_000 }).catch(() => "null")
    expect({ problems, seen: JSON.parse(seen) }).toEqual({ problems: [], seen: everywhere })
  })
})
