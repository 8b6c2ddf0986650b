import type { Classification } from "../client/options.js"
import { readRateLimit } from "../headers/read.js"
import { at, jsonOf, urlOf, type VendorRequest } from "./messages.js"

/** What GitHub asks for after a secondary limit that names no time. */
const SECONDARY_WAIT = 60_000

/** The host and the resource that `x-ratelimit-resource` will name. GitHub Enterprise Server has the API under /api. */
export const resourceOf = (request: VendorRequest): string => {
  const { host, pathname } = urlOf(request)
  const path = pathname.replace(/^\/api(\/v3)?(?=\/)/, "")
  const resource = path === "/search/code"
    ? "code_search"
    : path.startsWith("/search/")
    ? "search"
    : path === "/graphql"
    ? "graphql"
    : "core"
  return `${host} ${resource}`
}

/** A secondary limit is one for all resources. GraphQL reports a spent quota with the status 200. */
export const classifyGitHub = async (response: Response): Promise<Classification | undefined> => {
  const { headers, status } = response
  const spent = headers.get("x-ratelimit-remaining") === "0"
  if (status === 200 && spent && headers.get("x-ratelimit-resource") === "graphql") {
    return /^RATE_LIMIT/.test(String(at(await jsonOf(response), "errors", "0", "type"))) ? { refused: true } : undefined
  }
  if ((status !== 403 && status !== 429) || spent) return undefined
  const { retryAfter } = readRateLimit(headers)
  const secondary = status === 429 || retryAfter !== undefined
    || /secondary rate|abuse detection/i.test(String(at(await jsonOf(response), "message")))
  return secondary ? { retryAfter: retryAfter ?? SECONDARY_WAIT, holdAll: true } : undefined
}
