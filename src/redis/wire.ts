/** Reports and replies as the script takes and gives them: lists rather than objects, which Lua reads much faster. */
import { windowIndex, windowStart } from "../internal/options/calendar.js"
import { type Answer, type Plan, type RateReply, type Report, undated } from "../internal/sharing/index.js"

/** Who is reporting, and on what terms. */
export type Header = readonly [
  process: string,
  channel: string,
  lease: number,
  /** How long others keep room for this process once its turn has come. */
  grace: number,
  /** A random number from which the script numbers the counts it opens. */
  nonce: number
]

/** JSON has no infinities. */
const finite = (value: number): number => Math.max(-1e300, Math.min(1e300, value))

/** The boundaries around this process's idea of the time. The server's clock picks among them. */
const NEARBY = [-1, 0, 1, 2, 3]

const texts = new WeakMap<Plan, string>()

const planText = (plan: Plan, wall: number): string => {
  let text = texts.get(plan)
  if (text !== undefined) return text
  const rates = plan.rates.map(
    ({ id, spec: { algorithm, align, burst, calendar, countFrom, limit, stepped, window } }) => {
      const boundaries = calendar && NEARBY.map((step) => windowStart(calendar, windowIndex(calendar, wall) + step))
      // What is false is left out, since Redis reads this for each script.
      const flags = { ...stepped && { stepped }, ...align && { align }, ...countFrom === "finish" && { finish: true } }
      return { id, algorithm, limit, window, burst, boundaries, ...flags }
    }
  )
  text = JSON.stringify({ cap: plan.cap, rates })
  if (rates.every(({ boundaries }) => boundaries === undefined)) texts.set(plan, text)
  return text
}

/**
 * The script's arguments: the reports, then each plan that they refer to by its place. The reports of different keys are
 * mostly alike but for their numbers. A run of those is sent as one row, which ends with their count.
 */
export const encode = (header: Header, reports: ReadonlyArray<Report>, wall: number): Array<string> => {
  const args = [""]
  const places = new Map<Plan, number>()
  const rows: Array<unknown> = []
  for (let from = 0, to = 1; from < reports.length; from = to++) {
    while (to < reports.length && isAlike(reports[from], reports[to])) to++
    const { asks, first, holder, lead = -1, news = false, plan, seq, stay, waiting } = reports[from]
    if (!places.has(plan)) places.set(plan, args.push(planText(plan, wall)))
    const lists = asks.map(({ costs, count, permits, priority }) => [count, permits, finite(priority), ...costs])
    rows.push([places.get(plan), holder, first < seq && first, lead, waiting, stay, lists, news, to - from])
  }
  args[0] = JSON.stringify([...header, reports[0].seq, rows])
  return args
}

const isSimple = ({ asks, first, news, seq }: Report): boolean =>
  news === undefined && first === seq && asks.length === 1

const isAlike = (a: Report, b: Report): boolean => {
  if (!isSimple(a) || !isSimple(b) || a.plan !== b.plan || a.holder !== b.holder || a.lead !== b.lead) return false
  const [one, other] = [a.asks[0], b.asks[0]]
  return a.waiting === b.waiting && a.stay === b.stay && one.count === other.count && one.permits === other.permits
    && one.priority === other.priority && one.costs.every((cost, index) => cost === other.costs[index])
}

/**
 * A row is an error's text, or empty for a report seen before, or else numbers, with fractions as text: granted, dated,
 * six for each rate, inUse, othersWaiting, heldFor, askIn (-1 without a refusal), earliestIn and listens. The last six may be
 * left out if they say nothing.
 */
const answerOf = (row: unknown, { lead = 0, plan }: Report): Answer => {
  if (!Array.isArray(row)) return { failure: new Error(`effect-limits: ${row}`), reached: true }
  if (row.length === 0) return { failure: undefined, reached: true }
  const rates = plan.rates.map(({ spec }, place): RateReply => {
    const [at, early] = [2 + 6 * place, spec.align ? 0 : lead]
    return {
      used: +row[at],
      nextIn: undated(+row[at + 1], early),
      resetIn: undated(+row[at + 2], early),
      born: +row[at + 3],
      ticket: +row[at + 4],
      grantTicket: +row[at + 5]
    }
  })
  const end = 2 + 6 * rates.length
  const askIn = +(row[end + 3] ?? -1)
  return {
    granted: +row[0],
    dated: +row[1] === 1,
    inUse: +(row[end] ?? 0),
    othersWaiting: +(row[end + 1] ?? 0),
    heldFor: +(row[end + 2] ?? 0),
    refusal: askIn < 0 ? undefined : { askIn, earliestIn: +row[end + 4], listens: +row[end + 5] === 1 },
    rates
  }
}

/** Reads the script's result. */
export const decode = (result: unknown, reports: ReadonlyArray<Report>): Array<Answer> => {
  if (!Array.isArray(result) || result.length !== reports.length) {
    throw new Error("The client did not resolve with the script's result")
  }
  return reports.map((report, place) => answerOf(result[place], report))
}
