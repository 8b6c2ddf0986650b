import type { Handle, Registry } from "../../internal/gateway.js"
import type { Key } from "../../internal/model/options.js"
import { clientAddress } from "./address.js"
import type { NodeRequest } from "./connection.js"
import type { ServerSettings } from "./options.js"

const warned = new WeakSet<object>()

/** Warns, once per limiter, when the framework believes `X-Forwarded-For` while the key holds the proxy's address. */
export const warnOfProxy = (
  source: Handle | Registry,
  { ipv6Prefix, trustProxies }: ServerSettings,
  request: NodeRequest & { readonly ip?: unknown },
  key: Key | undefined
): void => {
  if (key === undefined || trustProxies !== undefined || !request.headers["x-forwarded-for"]) return
  const peer = request.socket.remoteAddress
  if (warned.has(source) || !String(key).includes(clientAddress({ peer, forwardedFor: undefined }, 0, ipv6Prefix))) {
    return
  }
  // Express, Fastify and Koa all give the address that they believe as `ip`.
  if (typeof request.ip !== "string" || request.ip === peer) return
  warned.add(source)
  source.host.warn(
    "the app has \"trust proxy\" on, but requests are keyed by the socket's address, so all clients behind the proxy "
      + "share one limit. Set trustProxies to the number of proxies in front of the server, or to 0 if this is meant."
  )
}
