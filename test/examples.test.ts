import { execFile } from "node:child_process"
import { readdirSync } from "node:fs"
import { promisify } from "node:util"
import { expect, it } from "vitest"
import { hasRedis } from "./support/programs.js"

// Each example checks its own results and exits with an error when one is wrong.
for (const file of readdirSync("examples").filter((name) => name.endsWith(".ts"))) {
  it(`examples/${file} runs`, { timeout: 60_000 }, async ({ skip }) => {
    if (file.startsWith("redis")) skip(!hasRedis(), "redis-server is not installed")
    const { stdout } = await promisify(execFile)(process.execPath, [`examples/${file}`], { timeout: 55_000 })
    expect(stdout).not.toBe("")
  })
}
