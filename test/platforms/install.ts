/** Packs the built library, and installs the tarball in a copy of project/ outside the checkout. */
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import type { TestProject } from "vitest/node"
import { run, tool } from "./tools.ts"

declare module "vitest" {
  interface ProvidedContext {
    /** The folder of a project that depends on effect and the tarball. */
    project: string
  }
}

const root = join(import.meta.dirname, "../..")

export default async ({ provide }: TestProject): Promise<() => void> => {
  const scratch = mkdtempSync(join(tmpdir(), "effect-limits-platforms-"))
  const remove = (): void => rmSync(scratch, { recursive: true, force: true })
  try {
    await run(root, "npm", "pack", "--ignore-scripts", "--pack-destination", scratch)
    const { version } = JSON.parse(readFileSync(join(root, "node_modules/effect/package.json"), "utf8"))
    const dependencies = { "effect": version, "effect-limits": `file:${join(scratch, readdirSync(scratch)[0])}` }
    const project = join(scratch, "project")
    cpSync(join(import.meta.dirname, "project"), project, { recursive: true })
    writeFileSync(join(project, "package.json"), JSON.stringify({ type: "module", dependencies }))
    await run(project, "npm", "install", "--prefer-offline", "--no-audit", "--ignore-scripts")
    // One folder up, the project finds NestJS, Jest and the type packages in their locked versions.
    symlinkSync(tool(""), join(scratch, "node_modules"))
    provide("project", project)
    return remove
  } catch (error) {
    remove()
    throw error
  }
}
