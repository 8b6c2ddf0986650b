import { createHash } from "node:crypto"

/** The version of what is stored. A release that changes the format must read this one too. */
const FORMAT = "v1"

const LONGEST_PART = 200

/** Distinct texts stay distinct, and none can pass for a separator, a hash tag or a pattern. */
const escape = (text: string, unsafe: RegExp): string => {
  const safe = text.replace(unsafe, (unit) => `%${unit.charCodeAt(0).toString(16).padStart(4, "0")}`)
  return safe.length > LONGEST_PART ? `#${createHash("sha256").update(safe).digest("hex")}` : safe
}

const part = (text: string): string => escape(text, /[^\w.@-]/g)

const root = (prefix: string): string => `${escape(prefix, /[^\w.@:-]/g)}:${FORMAT}`

/** The one Redis key of a limiter, or of one key of a `Keyed`. One key needs no hash tag on a cluster. */
export const stateKey = (prefix: string, name: string, key: string | undefined): string =>
  `${root(prefix)}:${part(name)}${key === undefined ? "" : `/${part(key)}`}`

/** The channel on which a process hears that it should ask again. */
export const noticeChannel = (prefix: string, processId: string): string => `${root(prefix)}:notices:${processId}`
