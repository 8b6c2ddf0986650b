/** Who a request comes from, as a key. */

/** With or without a port, and also as a socket that listens on both families reports it. */
const IPV4 =
  /^\s*(?:::ffff:)?((?:(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)\.){3}(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d))(?::\d+)?\s*$/

/** The URL parser checks an IPv6 address and gives it one spelling, in hexadecimal throughout. */
const canonical = (text: string): string | undefined =>
  /^[\da-f:.]+$/i.test(text) && URL.canParse(`http://[${text}]`)
    ? new URL(`http://[${text}]`).hostname.slice(1, -1)
    : undefined

const groupsOf = (address: string): Array<number> => {
  const [head, tail = []] = address.split("::").map((side) => side === "" ? [] : side.split(":"))
  return [...head, ...Array<string>(8 - head.length - tail.length).fill("0"), ...tail].map((hex) => parseInt(hex, 16))
}

/** An IPv4 address, or the network of an IPv6 one: a subscriber has a whole prefix to pick addresses from. */
const keyOf = (text: string, prefix: number): string | undefined => {
  const ipv4 = IPV4.exec(text)
  if (ipv4 !== null) return ipv4[1]
  const address = canonical(text.trim().replace(/^\[(.*)\](:\d+)?$/, "$1").replace(/%.*/, ""))
  if (address === undefined) return undefined
  const groups = groupsOf(address)
  // The other spellings of an IPv4-mapped address, all of which lie within one prefix.
  if (groups.slice(0, 6).join() === "0,0,0,0,0,65535") {
    return groups.slice(6).flatMap((n) => [n >> 8, n & 255]).join(".")
  }
  const network = groups.map((group, i) => group & ~(0xffff >> Math.max(0, Math.min(16, prefix - 16 * i))))
  return `${canonical(network.map((group) => group.toString(16)).join(":"))}/${prefix}`
}

/** Where a request came from. */
export interface Origin {
  /** The other end of the socket. */
  readonly peer: string | undefined
  readonly forwardedFor: string | ReadonlyArray<string> | undefined
}

/** Each proxy appends the address it saw, so only the last `proxies` entries are not the client's own words. */
const forwardedKey = (header: string, proxies: number, prefix: number): string | undefined => {
  if (!header.includes(",")) return keyOf(header, prefix)
  const key = keyOf(header.split(",").slice(-proxies)[0], prefix)
  // A copy: a slice would keep the whole header alive, whose length is the client's choice.
  return key && [...key].join("")
}

/** The client's address as a key, if one is known. */
export const findAddress = ({ forwardedFor, peer }: Origin, proxies = 0, ipv6Prefix = 56): string | undefined =>
  (proxies > 0 && forwardedFor && forwardedKey(String(forwardedFor), proxies, ipv6Prefix))
  || keyOf(peer ?? "", ipv6Prefix)

/** The address of a socket's client. A Unix socket has none. */
export const clientAddress = (origin: Origin, proxies?: number, ipv6Prefix?: number): string =>
  findAddress(origin, proxies, ipv6Prefix) ?? "unknown"
