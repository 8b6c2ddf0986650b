/** The header forms that no standard describes. */
import type { Lookup, Quota } from "./model.js"
import { fromSeconds, readAmount, readReset } from "./values.js"

/** `X-RateLimit-Remaining` and its kin, as GitHub, Discord and most frameworks send them. */
export const commonQuotas = (header: Lookup, sentAt: number): Array<Quota> => {
  const field = (name: string): string | undefined => header(`x-ratelimit-${name}`) ?? header(`x-rate-limit-${name}`)
  return [{
    name: field("resource") ?? field("bucket") ?? "x-ratelimit",
    unit: undefined,
    remaining: readAmount(field("remaining")),
    limit: readAmount(field("limit")),
    resetIn: fromSeconds(readAmount(field("reset-after"))) ?? readReset(field("reset"), sentAt),
    window: undefined,
    gradual: false
  }]
}

/** OpenAI's and Anthropic's buckets, one per thing counted. */
export const modelQuotas = (header: Lookup, sentAt: number): Array<Quota> =>
  ["requests", "tokens", "input-tokens", "output-tokens"].map((name) => {
    const field = (part: string): string | undefined =>
      header(`x-ratelimit-${part}-${name}`) ?? header(`anthropic-ratelimit-${name}-${part}`)
    return {
      name,
      unit: name === "requests" ? undefined : name,
      remaining: readAmount(field("remaining")),
      limit: readAmount(field("limit")),
      resetIn: readReset(field("reset"), sentAt),
      window: undefined,
      gradual: true
    }
  })

/** Shopify sends no time. Its buckets leak a twentieth of their size a second: 2 of 40, 20 of 400. */
const SHOPIFY_DRAIN = 20_000

/** Shopify's `used/capacity`. */
export const shopifyQuotas = (header: Lookup): Array<Quota> => {
  const [used, limit, ...extra] = (header("x-shopify-shop-api-call-limit") ?? "").split("/").map(readAmount)
  return used === undefined || !limit || extra.length > 0 ? [] : [{
    name: "shopify",
    unit: undefined,
    remaining: Math.max(0, limit - used),
    limit,
    resetIn: Math.min(used, limit) * SHOPIFY_DRAIN / limit,
    window: undefined,
    gradual: true
  }]
}
