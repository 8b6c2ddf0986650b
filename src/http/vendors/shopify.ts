import type { Classification } from "../client/options.js"
import { amountAt, at, isJson, jsonOf } from "./messages.js"

const isThrottled = (error: unknown): boolean =>
  at(error, "extensions", "code") === "THROTTLED" || at(error, "message") === "Throttled"

/** GraphQL refuses with the status 200, and tells how many points are missing and how fast they come back. */
export const classifyShopify = async (response: Response): Promise<Classification | undefined> => {
  if (response.status !== 200 || !isJson(response) || response.headers.has("x-shopify-shop-api-call-limit")) return
  const body = await jsonOf(response)
  const errors = at(body, "errors")
  if (!Array.isArray(errors) || !errors.some(isThrottled)) return undefined
  const cost = at(body, "extensions", "cost")
  const needed = amountAt(cost, "requestedQueryCost")
  const available = amountAt(cost, "throttleStatus", "currentlyAvailable")
  const perSecond = amountAt(cost, "throttleStatus", "restoreRate")
  if (needed === undefined || available === undefined || !perSecond) return { refused: true }
  return { retryAfter: Math.ceil(1000 * Math.max(0, needed - available) / perSecond) }
}
