/** Version 1 of the files, as docs/caching.md describes it. Every later release must still read it. */
import { createHash } from "node:crypto"
import { encode, type Tree, Unencodable } from "../internal/memo/encode.js"
import type { Stored } from "../internal/memo/model.js"
import { decode } from "./decode.js"

const SIGNATURE = "effect-limits-cache 1"

const sha256 = (text: string): string => createHash("sha256").update(text).digest("hex")

/** The folder of a function's results. A name is hashed, so that it cannot spell a path. */
export const folderFor = (name: string): string => sha256(JSON.stringify(name))

/** The file of one result. It holds no trace of the arguments, which may be secrets. */
export const fileFor = (key: string): string => sha256(key)

/** Whether a folder is one of ours. */
export const isFolder = (name: string): boolean => /^[0-9a-f]{64}$/.test(name)

/** Whether a file is one of ours: a result, or one that was being written. */
export const isFile = (name: string): boolean => /^[0-9a-f]{64}(\.[0-9a-f-]{36}\.tmp)?$/.test(name)

/** The checksum covers the file's place too, so that a file copied elsewhere is no hit there. */
const headerFor = (place: string, body: string): string => `${SIGNATURE} ${sha256(`${place}\n${body}`)}`

/** The text of the file at `place`, which is `folder/file`. Throws `TypeError` for a value that would not survive. */
export const serialize = (place: string, { storedAt, value }: Stored): string => {
  try {
    const body = JSON.stringify({ storedAt, value: encode(value, true) })
    return `${headerFor(place, body)}\n${body}\n`
  } catch (error) {
    if (!(error instanceof Unencodable)) throw error
    throw new TypeError(`Cannot keep the result on disk: result${error.path} is ${error.message}`, { cause: error })
  }
}

/** What a file holds, or `undefined` if it is torn, altered or of another version. */
export const parse = (place: string, text: string): Stored | undefined => {
  const [header, body = ""] = text.split(/\r?\n/, 2)
  if (header !== headerFor(place, body)) return undefined
  const { storedAt, value } = JSON.parse(body) as { readonly storedAt: number; readonly value: Tree }
  return { storedAt, value: decode(value) }
}
