/** A crawler that is polite to each host and bounded overall. A page waiting for its host holds no global slot. */
import { all, createKeyed, createLimiter, pipeline } from "effect-limits/promise"
import assert from "node:assert/strict"
import { progressBar } from "./support/progress.ts"
import { startSites } from "./support/sites.ts"

const [SITES, PAGES] = [3, 20]
const { overall, sites, stop } = await startSites(SITES, PAGES)

// Counting from the finish keeps the rate exact as the server sees it, whatever the network's jitter.
const perHost = createKeyed({ concurrency: 2, rate: { limit: 5, window: 200, countFrom: "finish" } })
const global = createLimiter({ concurrency: 4 })

const linksOn = async (url: URL, signal: AbortSignal): Promise<Array<URL>> => {
  const response = await fetch(url, { signal })
  const html = await response.text()
  if (!response.ok) throw new Error(`HTTP ${response.status}`)
  return [...html.matchAll(/href="([^"]*)"/g)].map(([, link]) => new URL(link, url))
}

const inScope = new Set(sites.map((site) => site.origin))
let frontier = [new URL("/1", sites[0].origin)]
const seen = new Set(frontier.map(String))
const broken: Array<string> = []

try {
  for (let depth = 0; frontier.length > 0; depth++) {
    const next: Array<URL> = []
    const bar = progressBar(`depth ${depth}`, frontier.length)
    const pages = pipeline(frontier, (url, _, { signal }) => linksOn(url, signal), {
      limiter: (url) => all([perHost.get(url.host), global]),
      ordered: false,
      errors: "settled",
      timeout: "10s",
      onProgress: ({ _tag, timeLeft = 0 }) =>
        _tag !== "Started" && bar.advance(`${(timeLeft / 1000).toFixed(1)} s left`)
    })
    for await (const page of pages) {
      if (page._tag === "Failed") broken.push(`${page.item} (${page.error})`)
      if (page._tag !== "Done") continue
      for (const link of page.value) {
        if (!inScope.has(link.origin) || seen.has(link.href)) continue
        seen.add(link.href)
        next.push(link)
      }
    }
    bar.finish(`${frontier.length} fetched, ${next.length} new`)
    frontier = next
  }
} finally {
  stop()
}

for (const { arrivals, origin, peak } of sites) {
  const busiest = Math.max(...arrivals.map((from) => arrivals.filter((at) => at >= from && at < from + 200).length))
  console.log(`${origin}: ${arrivals.length} requests, at most ${peak} at once and ${busiest} in 200 ms`)
  assert.equal(arrivals.length, PAGES + 1)
  assert.ok(peak <= 2 && busiest <= 5)
}
console.log(`At most ${overall.peak} at once overall. Broken links:\n  ${broken.join("\n  ")}`)
assert.ok(overall.peak <= 4)
assert.equal(broken.length, SITES)
