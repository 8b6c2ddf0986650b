import { existsSync } from "node:fs"
import { delimiter, join } from "node:path"

/** The path of the first of these programs on PATH. A missing one skips its suite, but under CI it is a failure. */
export const findProgram = (...names: Array<string>): string | undefined => {
  // Debian keeps servers where only root's PATH looks.
  const folders = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin"]
  const path = names.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync)
  if (path !== undefined) return path
  if (process.env.CI === "true") throw new Error(`${names[0]} is not installed, and CI needs it`)
  console.warn(`Skipping tests that need ${names[0]}: it is not on PATH`)
  return undefined
}

export const hasRedis = (): boolean => findProgram("redis-server") !== undefined
