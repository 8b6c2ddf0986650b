import { constVoid } from "effect/Function"
import { randomUUID } from "node:crypto"
import { mkdir, readdir, readFile, rename, rm, writeFile } from "node:fs/promises"
import { join } from "node:path"
import type { Shelf, Stored } from "../internal/memo/model.js"
import { createLimiter } from "../promise/limiter.js"
import { fileFor, folderFor, isFile, parse, serialize } from "./format.js"

/** Ten thousand calls at once must not open ten thousand files. */
const openFiles = /* @__PURE__ */ createLimiter({ concurrency: 32 })

/** What a file operation gives, or `undefined` when the file is not there. */
export const ifPresent = <A>(operation: Promise<A>): Promise<A | undefined> =>
  operation.catch((error: NodeJS.ErrnoException) => error.code === "ENOENT" ? undefined : Promise.reject(error))

/** The paths of our files in a folder. */
export const filesIn = async (folder: string): Promise<Array<string>> =>
  (await ifPresent(readdir(folder)) ?? []).filter(isFile).map((file) => join(folder, file))

/** The files of one memoized function. */
export class DiskShelf implements Shelf {
  private readonly folder: string
  private readonly path: string
  /** The last operation asked for on each file, and the last on them all. None of these rejects. */
  private readonly latest = new Map<string, Promise<void>>()
  private clearing: Promise<void> | undefined = undefined

  constructor(directory: string, name: string) {
    this.folder = folderFor(name)
    this.path = join(directory, this.folder)
  }

  read(key: string): Promise<Stored | undefined> {
    const file = fileFor(key)
    return this.inTurn(file, async (path) => {
      const text = await ifPresent(readFile(path, "utf8"))
      return text === undefined ? undefined : parse(`${this.folder}/${file}`, text)
    })
  }

  async write(key: string, stored: Stored): Promise<void> {
    const file = fileFor(key)
    // At once, since callers may change the value while the file waits its turn.
    const text = serialize(`${this.folder}/${file}`, stored)
    await this.inTurn(file, async (path) => {
      const draft = `${path}.${randomUUID()}.tmp`
      await mkdir(this.path, { recursive: true, mode: 0o700 })
      try {
        // No fsync: a file that a power cut tears fails its checksum, and is a miss.
        await writeFile(draft, text, { flag: "wx", mode: 0o600 })
        await rename(draft, path)
      } catch (error) {
        await rm(draft, { force: true }).catch(constVoid)
        throw error
      }
    })
  }

  remove(key: string): Promise<void> {
    return this.inTurn(fileFor(key), (path) => rm(path, { force: true }))
  }

  clear(): Promise<void> {
    const done = Promise.all([this.clearing, ...this.latest.values()]).then(async () => {
      await openFiles.map(await filesIn(this.path), (path) => rm(path, { force: true }), { discard: true })
    })
    this.clearing = done.catch(constVoid)
    return done
  }

  private inTurn<A>(file: string, operation: (path: string) => Promise<A>): Promise<A> {
    const done = Promise.all([this.clearing, this.latest.get(file)])
      .then(() => openFiles.run(() => operation(join(this.path, file))))
    const over: Promise<void> = done.then(constVoid, constVoid).then(() => {
      if (this.latest.get(file) === over) this.latest.delete(file)
    })
    this.latest.set(file, over)
    return done
  }
}
