/** The stored form of a snapshot. Every later release must read version 1. */
import * as Predicate from "effect/Predicate"
import type { Snapshot } from "../model/snapshot.js"
import { invalidOptions } from "./errors.js"
import type { Field } from "./fields.js"

const VERSION = 1

/** FNV-1a of JSON with sorted keys, since a database may keep them in another order. */
const checksumOf = (content: object): number => {
  const text = JSON.stringify(
    content,
    (_, part) =>
      Predicate.isObject(part) ? Object.entries(part).filter(([, value]) => value !== undefined).sort() : part
  )
  let hash = 0x811c9dc5
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193)
  return hash >>> 0
}

/** Adds the version and the checksum. */
export const seal = (content: Omit<Snapshot, "version" | "checksum">): Snapshot => {
  const versioned = JSON.parse(JSON.stringify({ version: VERSION, ...content }))
  return { ...versioned, checksum: checksumOf(versioned) }
}

/** The `restore` option. `null`, which storage gives for a missing entry, is no snapshot. */
export const snapshotField = (of: Snapshot["of"]): Field<Snapshot | undefined> => (input, path) => {
  if (input === null) return undefined
  let expected = "a whole, unaltered snapshot or its JSON text. This one is damaged"
  try {
    const snapshot: Snapshot = typeof input === "string" ? JSON.parse(input) : input
    const { checksum, ...content } = snapshot
    if (snapshot.version > VERSION) expected = `a snapshot of version ${VERSION}. This one is from a later release`
    else if (checksum === checksumOf(content)) {
      if (snapshot.of === of) return snapshot
      expected = `the snapshot of a ${of === "keyed" ? "Keyed" : "single limiter"}`
    }
  } catch {
    // It is refused below.
  }
  throw invalidOptions(path, input, expected)
}
