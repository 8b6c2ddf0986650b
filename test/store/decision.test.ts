import { expect, it } from "vitest"
import { rates } from "../../src/internal/options/rate.js"
import { decide } from "../../src/internal/sharing/decision/decide.js"
import type { Answer, Plan, Reply, Report } from "../../src/internal/sharing/index.js"
import { ratesOf } from "../../src/internal/sharing/plan.js"
import { keysOf } from "../../src/redis/keys.js"
import { decode, encode } from "../../src/redis/wire.js"
import { describeRedis, uniqueName, useRedis } from "../redis/support/server.js"
import { replace, virtualScript } from "../redis/support/virtual.js"

const script = replace(virtualScript, `redis.pcall("PUBLISH", turn.channel,`, `call("RPUSH", "notices", turn.channel,`)
const [lease, grace] = [2000, 300]

const perSecond = (limit: number, more?: object) => ({ limit, window: 1000, ...more })
const shapes = {
  "no rate": [],
  "a sliding window": [perSecond(8)],
  "a long sliding window": [{ limit: 200, window: 40_000 }],
  "a window from the finish": [perSecond(8, { countFrom: "finish" })],
  "a bucket": [perSecond(8, { algorithm: "token-bucket", burst: 12 })],
  "a stepped bucket": [perSecond(8, { algorithm: "token-bucket", burst: 12, stepped: true })],
  "a fixed window": [perSecond(8, { algorithm: "fixed-window" })],
  "an aligned window": [perSecond(8, { algorithm: "fixed-window", align: true })],
  "an aligned minute": [{ limit: 90, window: 60_000, algorithm: "fixed-window", align: true }],
  "a day in Berlin": [{ limit: 300, window: "1 day", timeZone: "Europe/Berlin" }],
  "spacing": [perSecond(20, { algorithm: "spaced" })],
  "spacing from the finish": [perSecond(20, { algorithm: "spaced", countFrom: "finish" })],
  "three rates": [perSecond(8), { limit: 100, window: 20_000 }, perSecond(9, { algorithm: "fixed-window" })]
}

const rounded = (value: unknown) =>
  JSON.parse(JSON.stringify(value, (_, part) => typeof part === "number" ? Math.round(part * 50 + 0.123) / 50 : part))

/** Counts and tickets are numbered by each side. Redis keeps a window whose charges are all refunded until they expire. */
const comparable = (answer: Answer) =>
  "granted" in answer
    ? rounded({
      ...answer,
      rates: answer.rates.map(({ nextIn, resetIn, used }) => [used, nextIn, used > 0 && resetIn])
    })
    : answer

/** If a holder's place in line and its lease end between two reports, the script charges what it held a little late. */
const stopAtDeadline = (value: string | undefined, time: number): number => {
  for (const { holding, turn } of value ? JSON.parse(value).accounts : []) {
    const deadlines = holding && turn ? [holding.leaseEnd, turn.askAt + turn.grace] : [Infinity]
    if (Math.max(...deadlines) <= time) time = Math.min(...deadlines)
  }
  return time
}

const seeds = Array.from({ length: Number(process.env.RUNS ?? 2) }, (_, index) => index + 1)

describeRedis("the function against the script", () => {
  const redis = useRedis()

  const cases = Object.entries(shapes).flatMap(([name, rate]) =>
    [0, 5].flatMap((cap) => rate.length + cap > 0 ? seeds.map((seed) => ({ name, rate, cap, seed })) : [])
  )

  it.each(cases)("same answers and notices: $name, cap $cap (seed $seed)", async ({ cap, name, rate, seed }) => {
    let dice = seed * 7919 + name.length
    const below = (most: number) => (dice = dice * 48271 % 2147483647) % most
    const pick = <A>(...list: Array<A>) => list[below(list.length)]
    const plan: Plan = { cap, rates: ratesOf(rates(rate, "rate")).rates }
    const address = uniqueName()
    const sha = await redis.client.script("LOAD", script) as string
    /** Of each process: its last report and reply, for the function and for the script. */
    const last = new Map<number, { reports: Array<Report>; replies: Array<Reply>; cost: number; at: number }>()
    const seen = { granted: 0, refused: 0, notices: 0, undated: 0 }
    let value: string | undefined
    let now = Date.parse("2027-03-20T22:59:30Z")

    for (let seq = 1; seq <= 500; seq++) {
      now = stopAtDeadline(
        value,
        now + (below(150) === 0 ? 45_000 : below(30) === 0 ? 1500 : below(150) + below(4) / 4)
      )
      const [process, kind, cost, count] = [below(7), below(100), pick(1, 1, 1, 0.5, 3), pick(0, 1, 1, 1, 2, 5)]
      const before = last.get(process)
      const ask = {
        count,
        permits: pick(1, 1, 2),
        priority: pick(0, 0, 1, -Infinity),
        costs: plan.rates.map(() => cost)
      }
      const [stay, dates, keeps, change] = [below(3) === 0, below(2) === 0, below(4) === 0, pick(2, -0.25)]
      let reports = [0, 1].map((side): Report => {
        const reply = before?.replies[side]
        const held = reply && !reply.dated ? reply.granted * before.cost : 0
        const ticketOf = (place: number) => reply?.rates[place][reply.dated ? "grantTicket" : "ticket"] ?? -1
        const news = {
          permits: keeps && cap > 0 ? reply?.granted ?? 0 : 0,
          hold: kind === 20 ? 300 : 0,
          reset: kind === 21 && keeps,
          rates: plan.rates.map((_, place) => ({
            held: keeps ? held : 0,
            spent: keeps ? 0 : held,
            seed: 0,
            settlements: kind > 80 && ticketOf(place) >= 0
              ? [{ born: reply!.rates[place].born, ticket: ticketOf(place), change }]
              : []
          }))
        }
        const report = {
          address,
          plan,
          holder: "",
          seq,
          first: seq,
          lead: dates && cap === 0 && !name.includes("finish") ? 20 : undefined,
          waiting: count,
          stay,
          asks: count > 0 ? [ask] : [],
          news: held > 0 || news.permits > 0 || kind === 20 || kind === 21 || kind > 80 ? news : undefined
        }
        if (!before || kind >= 10 || now - before.at > 40_000) return report
        const { first, news: told } = before.reports[side]
        // A copy of its last report, or the next after a reply that was lost.
        // The function keeps no receipt of a plain refusal, since a transaction cannot come twice as a command can.
        return kind < 4 && (told || reply!.granted > 0)
          ? before.reports[side]
          : { ...report, first, news: told && { ...told, reset: false } }
      })

      const decideNow = () => decide(value, reports[0], { process: `p${process}`, lease, grace, nonce: seq * 10 }, now)
      const first = decideNow().answer
      // The script can also date a charge to a bucket that is about to be full. The function holds that grant instead.
      if (name === "a bucket" && reports[0].lead && "granted" in first && first.granted > 0 && !first.dated) {
        seen.undated++
        reports = reports.map((report) => ({ ...report, lead: undefined }))
      }
      const decision = decideNow()
      const { answer } = decision
      value = decision.value
      const args = encode([`p${process}`, `p${process}`, lease, grace, seq * 10], [reports[1]], now)
      const [expected] = decode(await redis.client.evalsha(sha, 3, ...keysOf("test", address), ...args, now), [
        reports[1]
      ])
      expect([seq, comparable(answer)]).toEqual([seq, comparable(expected)])
      const [[, published]] = (await redis.client.multi().lrange("notices", 0, -1).del("notices").exec())!
      const notices = decision.notices.map(({ askIn, process, seq }) => `${process} ${seq} ${askIn.toFixed(3)}`)
      expect([seq, notices.sort()]).toEqual([
        seq,
        (`${(published as Array<string>).join(" ")}`.match(/p\d \S+ \S+/g) ?? []).sort()
      ])

      seen.notices += notices.length
      if (!("granted" in answer)) continue
      seen[answer.refusal ? "refused" : "granted"]++
      last.set(process, {
        reports,
        replies: [answer, expected as Reply],
        cost: reports[0].asks[0]?.costs[0] ?? 0,
        at: now
      })
    }
    expect(Math.min(seen.granted, seen.refused)).toBeGreaterThan(20)
    if (cap > 0) expect(seen.notices).toBeGreaterThan(5)
    expect(seen.undated).toBeLessThan(10)
  })
})
