/** A storage for `memoize` and `Memo.make` that outlives the process. Node only. */
import { lstat, readdir, rm } from "node:fs/promises"
import { join, resolve } from "node:path"
import { fileURLToPath } from "node:url"
import { type Shelf, type Storage, StorageTypeId } from "../internal/memo/model.js"
import type { DurationInput } from "../internal/model/options.js"
import * as S from "../internal/options/fields.js"
import { isFolder } from "./format.js"
import { DiskShelf, filesIn, ifPresent } from "./shelf.js"

/** Results in a directory, one file each. Several functions and processes may share it. */
export interface DiskCache extends Storage {
  /** Deletes the results written longer ago than this, of every name, and gives their number. Other files stay. */
  readonly prune: (olderThan: DurationInput) => Promise<number>
}

const directoryField = S.field("a path or a file: URL", (input) => {
  if (input instanceof URL) return input.protocol === "file:" ? fileURLToPath(input) : undefined
  return typeof input === "string" && input !== "" && !input.includes("\0") ? resolve(input) : undefined
})

const prune = async (directory: string, olderThan: DurationInput): Promise<number> => {
  const cutOff = Date.now() - S.duration(olderThan, "olderThan")
  let count = 0
  for (const folder of await ifPresent(readdir(directory, { withFileTypes: true })) ?? []) {
    if (!folder.isDirectory() || !isFolder(folder.name)) continue
    for (const path of await filesIn(join(directory, folder.name))) {
      const stats = await ifPresent(lstat(path))
      if (!stats?.isFile() || Math.floor(stats.mtimeMs) > cutOff) continue
      await rm(path, { force: true })
      count++
    }
  }
  return count
}

/**
 * Keeps results in a directory, which is made when first written to. Throws `InvalidOptions`.
 *
 * @example
 * const geocode = memoize(limiter.wrap(lookUp), { storage: diskCache(".cache"), name: "geocode", timeToLive: "30 days" })
 */
export const diskCache = (directory: string | URL): DiskCache => {
  const root = directoryField(directory, "directory")
  const shelves = new Map<string, Shelf>()
  return {
    [StorageTypeId]: (name) => shelves.get(name) ?? shelves.set(name, new DiskShelf(root, name)).get(name)!,
    prune: (olderThan) => prune(root, olderThan)
  }
}
