import { setTimeout } from "node:timers/promises"

/** Stands in for an LLM provider: it answers after a moment, and rejects requests over its quota as a 429 would. */
export const fakeModel = (quota: { requests: number; tokens: number; window: number }) => {
  const log: Array<{ at: number; tokens: number }> = []
  /** The most that any one window held. */
  const peak = { requests: 0, tokens: 0 }

  const complete = async ({ maxTokens, prompt }: { prompt: string; maxTokens: number }) => {
    const at = performance.now()
    const totalTokens = Math.ceil(prompt.length / 4) + Math.min(maxTokens, 50 + log.length * 37 % 250)
    log.push({ at, tokens: totalTokens })
    const recent = log.filter((request) => request.at > at - quota.window)
    peak.requests = Math.max(peak.requests, recent.length)
    peak.tokens = Math.max(peak.tokens, recent.reduce((sum, request) => sum + request.tokens, 0))
    if (peak.requests > quota.requests || peak.tokens > quota.tokens) throw new Error("429 Too Many Requests")
    await setTimeout(5)
    return { text: "A summary.", usage: { totalTokens } }
  }

  return { complete, peak }
}
