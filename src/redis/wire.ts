/** Reports and replies as the script takes and gives them: lists rather than objects, which Lua reads much faster. */
import type { Answer, Plan, RateReply, Report } from "../internal/engine/store/index.js"
import { windowIndex, windowStart } from "../internal/options/calendar.js"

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
      return { id, algorithm, limit, window, burst, stepped, align, finish: countFrom === "finish", boundaries }
    }
  )
  text = JSON.stringify({ cap: plan.cap, rates })
  if (rates.every(({ boundaries }) => boundaries === undefined)) texts.set(plan, text)
  return text
}

/** The script's arguments: the reports, then each plan that they refer to by its place. */
export const encode = (header: Header, reports: ReadonlyArray<Report>, wall: number): Array<string> => {
  const args = [""]
  const places = new Map<Plan, number>()
  const rows = reports.map(({ asks, first, holder, lead, news, plan, seq, stay, waiting }) => {
    if (!places.has(plan)) places.set(plan, args.push(planText(plan, wall)))
    const lists = asks.map(({ costs, count, permits, priority }) => [count, permits, finite(priority), ...costs])
    return [places.get(plan), holder, seq, first, lead ?? -1, waiting, stay, lists, news ?? false]
  })
  args[0] = JSON.stringify([...header, rows])
  return args
}

type Row = [
  granted: number,
  dated: boolean,
  inUse: number,
  waiting: number,
  heldFor: number,
  refusal: false | [askIn: number, earliestIn: number, listens: boolean],
  ...rates: Array<number>
]

const answerOf = (row: Row | string | false): Answer => {
  if (row === false) return { failure: undefined }
  if (typeof row === "string") return { failure: new Error(`effect-limits: ${row}`) }
  const [granted, dated, inUse, waiting, heldFor, refused] = row
  const rates: Array<RateReply> = []
  for (let at = 6; at < row.length; at += 6) {
    const [used, nextIn, resetIn, born, ticket, grantTicket] = row.slice(at, at + 6) as Array<number>
    rates.push({ used, nextIn, resetIn, born, ticket, grantTicket })
  }
  const refusal = refused ? { askIn: refused[0], earliestIn: refused[1], listens: refused[2] } : undefined
  return { granted, dated, inUse, waiting, heldFor, refusal, rates }
}

/** Reads the script's result. Some clients, such as Upstash's, have parsed it already. */
export const decode = (result: unknown, reports: number): Array<Answer> => {
  const rows: unknown = Array.isArray(result) ? result : JSON.parse(String(result))
  if (!Array.isArray(rows) || rows.length !== reports) throw new Error("The client did not give the script's result")
  return rows.map(answerOf)
}
