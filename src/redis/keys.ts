import { sha256 } from "@noble/hashes/sha2.js"
import { bytesToHex } from "@noble/hashes/utils.js"

/**
 * What follows the prefix in a limit's keys: its state and its index in format 2, and its state in format 1. The three
 * marks have one length and one CRC16, so the keys are in one slot of a cluster, whatever comes before and after. A hash
 * tag could not reach the slot of format 1, which had none, once a client adds a prefix of its own.
 */
const STATE = ":29z"
const INDEX = ":U%;"
const FORMAT_1 = ":v1:"

const LONGEST_PART = 200

/** Distinct texts stay distinct, and none can pass for a separator, a hash tag or a pattern. */
const escape = (text: string, unsafe: RegExp): string => {
  const safe = text.replace(unsafe, (unit) => `%${unit.charCodeAt(0).toString(16).padStart(4, "0")}`)
  return safe.length > LONGEST_PART ? `#${bytesToHex(sha256(safe))}` : safe
}

const part = (text: string): string =>
  text.length <= LONGEST_PART && /^[\w.@-]*$/.test(text) ? text : escape(text, /[^\w.@-]/g)

/** The start of every key and channel. */
export const rootOf = (prefix: string): string => escape(prefix, /[^\w.@:-]/g)

/** What tells a limiter, or one key of a `Keyed`, from the others. */
export const addressOf = (name: string, key: string | undefined): string =>
  key === undefined ? part(name) : `${part(name)}/${part(key)}`

/** The Redis keys of some limits, as the script takes them: all their states, their indexes, and their states in format 1. */
export const keysOf = (root: string, ...addresses: ReadonlyArray<string>): Array<string> => {
  const keys: Array<string> = []
  for (const mark of [STATE, INDEX, FORMAT_1]) {
    const start = root + mark
    for (const address of addresses) keys.push(start + address)
  }
  return keys
}

/** The channel on which a process hears that it should ask again. */
export const noticeChannel = (root: string, processId: string): string => `${root}:v2:notices:${processId}`
