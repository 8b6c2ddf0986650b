export { addressOf, rootOf } from "../internal/sharing/index.js"

/**
 * What follows the prefix in a limit's keys: its state and its index in format 2, and its state in format 1. The three
 * marks have one length and one CRC16, so the keys are in one slot of a cluster, whatever comes before and after. A hash
 * tag could not reach the slot of format 1, which had none, once a client adds a prefix of its own.
 */
const STATE = ":29z"
const INDEX = ":U%;"
const FORMAT_1 = ":v1:"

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
