/** Checks what is published: the tarball's manifest, types and links, and an install from git. */
import { execFileSync } from "node:child_process"
import {
  copyFileSync,
  existsSync,
  globSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync
} from "node:fs"
import { tmpdir } from "node:os"
import { dirname, join, resolve } from "node:path"
import { pathToFileURL } from "node:url"

const run = (cwd: string, command: string, ...args: Array<string>): void =>
  void execFileSync(command, args, { cwd, stdio: ["ignore", "inherit", "inherit"] })

/** The relative links that lead to no file of the package. The manual may also cite the repository's code. */
const deadLinks = (folder: string): Array<string> =>
  globSync(["README.md", "docs/*.md"], { cwd: folder }).flatMap((page) => {
    const prose = readFileSync(join(folder, page), "utf8").replace(/^```.*?^```/gms, "").replace(/`[^`\n]*`/g, "")
    return Array.from(prose.matchAll(/\]\((?!\w+:)([^)#]+)/g), ([, target]) => target)
      .filter((target) => !/^\.\.\/(bench|scripts|src|test)\b/.test(target))
      .filter((target) => !existsSync(join(folder, dirname(page), target)))
      .map((target) => `${page} → ${target}`)
  })

const { version: effect } = JSON.parse(readFileSync("node_modules/effect/package.json", "utf8"))
const scratch = mkdtempSync(join(tmpdir(), "effect-limits-package-"))

try {
  run(".", "npm", "pack", "--loglevel=error", "--pack-destination", scratch)
  const tarball = join(scratch, readdirSync(scratch)[0])
  run(".", "publint", "--strict", tarball)
  run(".", "attw", "--profile", "esm-only", "--format", "table-flipped", tarball)

  run(scratch, "tar", "-xzf", tarball)
  const dead = deadLinks(join(scratch, "package"))
  if (dead.length > 0) throw new Error(`These links lead out of the package:\n${dead.join("\n")}`)

  const project = join(scratch, "git")
  const source = `git+${pathToFileURL(resolve("."))}`
  const manifest = {
    type: "module",
    dependencies: { "effect-limits": source, effect },
    allowScripts: { [source]: true }
  }
  mkdirSync(project)
  writeFileSync(join(project, "package.json"), JSON.stringify(manifest))
  copyFileSync("scripts/consumer.js", join(project, "consumer.js"))
  run(project, "npm", "install", "--loglevel=error")
  run(project, process.execPath, "consumer.js")
} finally {
  rmSync(scratch, { recursive: true, force: true })
}
