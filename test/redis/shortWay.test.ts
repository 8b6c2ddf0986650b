import { readFileSync } from "node:fs"
import { expect, it } from "vitest"
import { rates } from "../../src/internal/options/rate.js"
import type { Answer, Reply, Report } from "../../src/internal/sharing/index.js"
import { ratesOf } from "../../src/internal/sharing/plan.js"
import { keysOf } from "../../src/redis/keys.js"
import { decode, encode } from "../../src/redis/wire.js"
import { describeRedis, uniqueName, useRedis } from "./support/server.js"
import { replace, virtualScript } from "./support/virtual.js"

/** Every report takes the whole decision, and in the other none may. */
const wholeOnly = replace(virtualScript, "if rates[1] and", "if false and")
const counting = replace(virtualScript, "decide = decide or", "call('INCR', 'whole') decide = decide or")

/** The script of the first release that wrote format 2. */
const released = replace(
  replace(
    readFileSync(new URL("fixtures/format-2.lua", import.meta.url), "utf8"),
    `redis.call("TIME")`,
    "{ 0, ARGV[#ARGV] * 1000 }"
  ),
  "min(math.ceil(keepUntil - now) + 1, 1e15)",
  "1e12"
)

/** Its rows had the rates last, with the lead taken off, and counted the holder's own calls among those that wait. */
const reordered = (row: Array<number>) =>
  row.length === 0 ? row : [...row.slice(0, 2), ...row.slice(8), row[2], 0, ...row.slice(4, 8)]

const perSecond = (limit: number, more?: object) => ({ limit, window: 1000, ...more })
const plans = {
  "a sliding window": [perSecond(8)],
  "a sliding window of several chunks": [{ limit: 300, window: 40_000 }],
  "a sliding window that outgrows its state at times": [{ limit: 60, window: 3000 }],
  "a bucket": [perSecond(8, { algorithm: "token-bucket", burst: 12 })],
  "a stepped bucket": [perSecond(8, { algorithm: "token-bucket", burst: 12, stepped: true })],
  "a fixed window": [perSecond(8, { algorithm: "fixed-window" })],
  "an aligned window": [perSecond(8, { algorithm: "fixed-window", align: true })],
  "spacing": [perSecond(20, { algorithm: "spaced" })],
  "three rates": [perSecond(8), { limit: 100, window: 20_000 }, perSecond(9, { algorithm: "fixed-window" })]
}

const seeds = Array.from({ length: Number(process.env.RUNS ?? 2) }, (_, index) => index + 1)

describeRedis("the short way through the script", () => {
  const redis = useRedis()

  /** Seeded reports of nine servers about one limit. `scriptFor` picks each server's release. Gives the answers. */
  const play = async (
    rate: Array<object>,
    seed: number,
    lead: number,
    scriptFor: (server: number) => string,
    repeatsRefusals = false
  ) => {
    let state = seed * 7919
    const below = (most: number) => (state = state * 48271 % 2147483647) % most
    const { plan } = ratesOf(rates(rate, "rate"))
    const address = uniqueName()
    const answers: Array<unknown> = []
    const last = new Map<number, { report: Report; answer: Answer }>()
    const shas = new Map<string, unknown>()
    let now = 1_700_000_000_000
    for (let seq = 1; seq <= 700; seq++) {
      now += below(200) === 0 ? 45_000 : below(40) === 0 ? 1500 : below(120) + below(4) / 4
      const [server, dice, cost, count] = [below(9), below(100), [1, 1, 1, 0.5, 3][below(5)], [1, 1, 1, 2, 5][below(5)]]
      const asks = [{ count, permits: 1, priority: 0, costs: plan.rates.map(() => cost) }]
      const before = last.get(server)
      const reply = before?.answer as Reply | undefined
      const news = (hold: number, change: number) => ({
        permits: 0,
        hold,
        reset: false,
        rates: plan.rates.map((_, i) => ({
          held: 0,
          spent: 0,
          seed: 0,
          settlements: change ? [{ born: reply!.rates[i].born, ticket: reply!.rates[i].grantTicket, change }] : []
        }))
      })
      let report: Report = {
        address,
        plan,
        holder: "",
        seq,
        first: seq,
        lead,
        waiting: count,
        stay: false,
        asks,
        news: undefined
      }
      if (reply?.granted && !reply.dated) report = { ...report, asks: [] }
      else if (dice < 4 && before && (reply!.granted || repeatsRefusals)) report = before.report
      else if (dice < 8 && before && !before.report.news) report = { ...report, first: before.report.seq }
      else if (dice < 14 && reply?.dated) report = { ...report, news: news(0, dice % 2 ? 2 : -0.5) }
      else if (dice === 14) report = { ...report, news: news(300, 0) }

      const [script, keys] = [scriptFor(server), keysOf("test", address)]
      if (!shas.has(script)) shas.set(script, await redis.client.script("LOAD", script))
      const args = encode([`server-${server}`, "c", 10_000, 100, seq * 10], [report], now)
      const rows = await redis.client.evalsha(shas.get(script) as string, 3, ...keys, ...args, now) as Array<
        Array<number>
      >
      const [answer] = script === released
        ? decode(rows.map(reordered), [{ ...report, lead: 0 }])
        : decode(rows, [report])
      if ("granted" in answer) last.set(server, { report, answer })
      else expect(answer.failure).toBeUndefined()
      // The number of a count is drawn anew when the short way gives up.
      answers.push("granted" in answer && { seq, ...answer, rates: answer.rates.map(({ born: _, ...rest }) => rest) })
    }
    return answers
  }

  for (const [name, rate] of Object.entries(plans)) {
    it.each(seeds)(`answers as the whole decision does: ${name} (seed %i)`, async (seed) => {
      await redis.client.del("whole")
      const answers = await play(rate, seed, 20, () => counting, true)
      expect(Number(await redis.client.get("whole"))).toBeLessThan(answers.length / 2)
      expect(answers).toEqual(await play(rate, seed, 20, () => wholeOnly, true))
    })

    it.each(seeds)(`shares its counts with the earlier release of format 2: ${name} (seed %i)`, async (seed) => {
      // That release dated fewer of a bucket's grants, and did not always remember a report that it refused.
      const lead = name === "a bucket" ? 0 : 20
      const mixed = await play(rate, seed, lead, (server) => server % 2 ? released : virtualScript)
      expect(mixed).toEqual(await play(rate, seed, lead, () => released))
      expect(mixed).toEqual(await play(rate, seed, lead, () => virtualScript))
    })
  }
})
