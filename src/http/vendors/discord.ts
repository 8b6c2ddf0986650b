import type { Classification } from "../client/options.js"
import { fromSeconds } from "../headers/values.js"
import { amountAt, at, jsonOf, urlOf, type VendorRequest } from "./messages.js"

/** The method and the path, in which only a channel, a guild or a webhook keeps its id. A key holds no token. */
export const routeOf = (request: VendorRequest): string => {
  const path = urlOf(request).pathname
    .replace(/^\/api(\/v\d+)?/, "")
    .replace(/^(\/(?:webhooks|interactions)\/\d+)\/[^/]+/, "$1/:token")
    .replace(/\/reactions\/.*/, "/reactions")
    .replace(/(?<!^\/(?:channels|guilds|webhooks))\/\d+(?=\/|$)/g, "/:id")
  return `${request.method} ${path}`
}

/** The body has the wait in fractions of a second, where `Retry-After` is rounded up. */
export const classifyDiscord = (response: Response): Promise<Classification> | undefined =>
  response.status !== 429 ? undefined : jsonOf(response).then((body) => ({
    retryAfter: fromSeconds(amountAt(body, "retry_after")),
    holdAll: at(body, "global") === true || response.headers.get("x-ratelimit-global") === "true"
  }))
