/**
 * A client for an LLM that allows so many requests and so many tokens a minute. A reply's length is unknown until it
 * arrives, so each call reserves the most it could use and then settles for what it did use.
 */
import { createLimiter } from "effect-limits/promise"
import assert from "node:assert/strict"
import { fakeModel } from "./support/fakeModel.ts"

// A real client has `window: "1 minute"`. Here a minute passes in 200 ms.
const MINUTE = 200
const quota = { requests: 20, tokens: 6000, window: MINUTE }
const MAX_REPLY_TOKENS = 1000

const summarizeAll = async (prompts: ReadonlyArray<string>, { settle }: { settle: boolean }) => {
  const model = fakeModel(quota)
  const limiter = createLimiter({
    concurrency: 8,
    rate: [
      { limit: quota.requests, window: MINUTE, countFrom: "finish" },
      { limit: quota.tokens, window: MINUTE, countFrom: "finish", unit: "tokens" }
    ]
  })
  const complete = limiter.wrap(model.complete, ({ maxTokens, prompt }) => ({
    cost: { tokens: Math.ceil(prompt.length / 4) + maxTokens },
    settle: settle ? (reply) => ({ tokens: reply.usage.totalTokens }) : undefined
  }))

  const start = performance.now()
  // The model rejects a request over either quota, which would end this script with an error.
  const replies = await Promise.all(prompts.map((prompt) => complete({ prompt, maxTokens: MAX_REPLY_TOKENS })))
  const minutes = (performance.now() - start) / MINUTE
  const tokens = replies.reduce((sum, reply) => sum + reply.usage.totalTokens, 0)
  console.log(
    `${settle ? "Estimate, then settle" : "Estimate only        "}  ${replies.length} replies, ${tokens} tokens, `
      + `${minutes.toFixed(1)} minutes; busiest minute: ${model.peak.requests} requests, ${model.peak.tokens} tokens`
  )
  return model.peak
}

const prompts = Array.from({ length: 50 }, (_, i) => `Summarize chapter ${i + 1}. ${"Some text. ".repeat(30)}`)

console.log(`Quota: ${quota.requests} requests and ${quota.tokens} tokens a minute`)
const reserving = await summarizeAll(prompts, { settle: false })
const settling = await summarizeAll(prompts, { settle: true })
assert.ok(settling.requests > reserving.requests, "refunds should let more requests into a minute")
