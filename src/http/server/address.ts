/** Who a request comes from, as a key. */
import { invalidCall } from "../../internal/options/errors.js"
import { embeddedIpv4, isLocalNat64 } from "./embedded.js"
import { serverFields } from "./options.js"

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

/** Some proxies add the port without brackets. */
const ipv6In = (text: string): string | undefined => {
  const bare = text.trim().replace(/^\[(.*)\](:\d+)?$/, "$1").replace(/%.*/, "")
  return canonical(bare) ?? canonical(bare.replace(/:\d+$/, ""))
}

const networkOf = (groups: ReadonlyArray<number>, prefix: number): string => {
  const network = groups.map((group, i) => group & ~(0xffff >> Math.max(0, Math.min(16, prefix - 16 * i))))
  return `${canonical(network.map((group) => group.toString(16)).join(":"))}/${prefix}`
}

/** An IPv4 address, or the network of an IPv6 one: a subscriber has a whole prefix to pick addresses from. */
const keyOf = (text: string, prefix = 56): string | undefined => {
  const ipv4 = IPV4.exec(text)
  if (ipv4 !== null) return ipv4[1]
  const address = ipv6In(text)
  if (address === undefined) return undefined
  const groups = groupsOf(address)
  return embeddedIpv4(groups) ?? networkOf(groups, isLocalNat64(groups) ? 128 : prefix)
}

/** A slice would keep the whole header alive, whose length is the client's choice. */
const copied = (key: string | undefined): string | undefined => key && [...key].join("")

/** The key of all clients whose address cannot be told. */
export const UNKNOWN = "unknown"

/** Where a request came from. */
export interface Origin {
  /** The other end of the socket. */
  readonly peer: string | undefined
  readonly forwardedFor: string | ReadonlyArray<string> | undefined
}

/** Each proxy appends the address it saw, so only the last `proxies` entries are not the client's own words. */
const forwardedKey = (header: string, proxies: number, prefix: number | undefined): string | undefined =>
  header.includes(",") ? copied(keyOf(header.split(",").slice(-proxies)[0], prefix)) : keyOf(header, prefix)

/** The client's address as a key, if one is known. */
export const findAddress = ({ forwardedFor, peer }: Origin, proxies = 0, ipv6Prefix?: number): string | undefined =>
  (proxies > 0 && forwardedFor && forwardedKey(String(forwardedFor), proxies, ipv6Prefix))
  || keyOf(peer ?? "", ipv6Prefix)

/** The address of a socket's client. A Unix socket has none. */
export const clientAddress = (origin: Origin, proxies?: number, ipv6Prefix?: number): string =>
  findAddress(origin, proxies, ipv6Prefix) ?? UNKNOWN

/**
 * The key that a guard makes of an address: an IPv4 address without its port, or the first `ipv6Prefix` bits (default
 * 56) of an IPv6 one. Text that is no address gives `"unknown"`, as none does, since it may come from a header. Throws
 * `InvalidCall` for what is not text, and `InvalidOptions` for a bad prefix.
 *
 * @example
 * createMiddleware<express.Request>(perClient, { key: (request) => addressKey(request.ip) })
 */
export const addressKey = (address: string | null | undefined, ipv6Prefix?: number | string): string => {
  const prefix = ipv6Prefix === undefined ? undefined : serverFields.ipv6Prefix(ipv6Prefix, "ipv6Prefix")
  if (typeof (address ?? "") !== "string") throw invalidCall("address", address, "text, such as \"192.0.2.1\"")
  // A key, as `top` shows it, is its own key.
  const [, bare, bits] = /^(.*:.*)\/(\d{1,3})$/.exec(address?.trim() ?? "") ?? []
  return copied(keyOf(bare ?? address ?? "", prefix ?? (Number(bits) <= 128 ? Number(bits) : undefined))) ?? UNKNOWN
}
