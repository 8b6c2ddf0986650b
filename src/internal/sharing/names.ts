/** The names that a store keeps things under. They are stored, so they never change, and all are printable ASCII. */
import { sha256 } from "@noble/hashes/sha2.js"
import { bytesToHex } from "@noble/hashes/utils.js"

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

/** Eight characters of base64 that tell this process from all others. */
export const newProcessId = (): string => btoa(String.fromCharCode(...crypto.getRandomValues(new Uint8Array(6))))
