import type { ClientOptions } from "../client/options.js"
import { classifyDiscord, routeOf } from "./discord.js"
import { classifyGitHub, resourceOf } from "./github.js"
import type { VendorRequest } from "./messages.js"
import { classifyModel, classifyOpenAi, estimate, usage } from "./models.js"
import { classifyShopify } from "./shopify.js"

/** Options that suit both `createFetch` and `limitClient`. */
export type Preset = Omit<ClientOptions<VendorRequest>, "timeout">

const model = (classify: Preset["classify"]): Preset => ({
  cost: estimate,
  settle: usage,
  holdUntil: "body",
  idempotent: true,
  retry: { delay: 500, maxDelay: 8000 },
  classify
})

/**
 * Options for well-known APIs, to spread into those of `createFetch` or `limitClient`.
 *
 * @example
 * const fetch = createFetch(createLimiter({ concurrency: 8, rate: "90k tokens/min" }), { ...vendors.openai })
 */
export const vendors: {
  /** Estimates and settles `tokens`, holds a slot for a whole stream, and retries what OpenAI's SDK retries. */
  readonly openai: Preset
  /** The same for Anthropic, whose limits have the units `input-tokens` and `output-tokens`. */
  readonly anthropic: Preset
  /** For a `Keyed`: a key per resource, and a hold on all of them after a secondary limit. */
  readonly github: Preset
  /** For a `Keyed`: a key per route, and a hold on all of them after a global 429. */
  readonly discord: Preset
  /** Waits for the points that a throttled GraphQL query lacks. */
  readonly shopify: Preset
} = {
  openai: /* @__PURE__ */ model(classifyOpenAi),
  anthropic: /* @__PURE__ */ model(classifyModel),
  github: { key: resourceOf, classify: classifyGitHub },
  discord: { key: routeOf, classify: classifyDiscord },
  shopify: { classify: classifyShopify }
}
