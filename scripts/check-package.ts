/** Meets the package as a new user does: installed outside the checkout, with no optional peer, on Node 20 and 24. */
import { execFileSync } from "node:child_process"
import { copyFileSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join, resolve } from "node:path"
import { pathToFileURL } from "node:url"

const run = (cwd: string, command: string, ...args: Array<string>): void =>
  void execFileSync(command, args, { cwd, stdio: ["ignore", "inherit", "inherit"] })

const { version: effect } = JSON.parse(readFileSync("node_modules/effect/package.json", "utf8"))
const scratch = mkdtempSync(join(tmpdir(), "effect-limits-package-"))

const install = (name: string, source: string, more: Record<string, string> = {}): string => {
  const folder = join(scratch, name)
  mkdirSync(folder)
  const dependencies = { "effect-limits": source, effect, ...more }
  const allowScripts = { "node": true, [source]: true }
  writeFileSync(join(folder, "package.json"), JSON.stringify({ type: "module", dependencies, allowScripts }))
  copyFileSync("scripts/consumer.js", join(folder, "consumer.js"))
  run(folder, "npm", "install", "--loglevel=error")
  return folder
}

try {
  run(".", "npm", "pack", "--loglevel=error", "--pack-destination", scratch)
  const tarball = join(scratch, readdirSync(scratch)[0])
  run(".", "publint", "--strict", tarball)
  run(".", "attw", "--profile", "esm-only", "--format", "table-flipped", tarball)

  const packed = install("packed", `file:${tarball}`, { node: "20" })
  run(packed, join(packed, "node_modules/.bin/node"), "consumer.js", "20")
  run(packed, process.execPath, "consumer.js", "24")
  run(install("git", `git+${pathToFileURL(resolve("."))}`), process.execPath, "consumer.js", "24")
} finally {
  rmSync(scratch, { recursive: true, force: true })
}
