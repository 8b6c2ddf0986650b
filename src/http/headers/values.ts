/** Numbers and times in header values. Each reader gives `undefined` for text that it cannot be sure of. */

/** A plain decimal of 0 or more. */
export const readAmount = (text: string | undefined): number | undefined =>
  text !== undefined && /^\d{1,16}(\.\d+)?$/.test(text) ? Number(text) : undefined

/** Milliseconds, free of the noise in products such as 64.57 × 1000. */
export const fromSeconds = (seconds: number | undefined): number | undefined =>
  seconds === undefined ? undefined : Math.round(seconds * 1e6) / 1e3

const months = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]

/** IMF-fixdate, RFC 850 and asctime. `Date.parse` would read the last as local time, and "-1" as a year. */
const dateForms = [
  /^[A-Z][a-z]{2}, (?<day>\d\d) (?<month>\w{3}) (?<year>\d{4}) (?<time>\d\d:\d\d:\d\d) GMT$/,
  /^[A-Z][a-z]{5,8}, (?<day>\d\d)-(?<month>\w{3})-(?<year>\d\d) (?<time>\d\d:\d\d:\d\d) GMT$/,
  /^[A-Z][a-z]{2} (?<month>\w{3}) {1,2}(?<day>\d\d?) (?<time>\d\d:\d\d:\d\d) (?<year>\d{4})$/
]

/** The latest year with these last digits that is at most 50 years ahead. */
const fullYear = (digits: number, now: number): number => {
  const latest = new Date(now).getUTCFullYear() + 50
  return latest - (latest - digits) % 100
}

/** Milliseconds since the epoch, from any date form of RFC 9110. */
export const readHttpDate = (text: string | undefined, now: number): number | undefined => {
  const parts = dateForms.map((form) => form.exec(text ?? "")?.groups).find(Boolean)
  if (parts === undefined) return undefined
  const month = months.indexOf(parts.month)
  const year = parts.year.length === 2 ? fullYear(Number(parts.year), now) : Number(parts.year)
  const midnight = new Date(Date.UTC(year, month, Number(parts.day)))
  const [hours, minutes, seconds] = parts.time.split(":").map(Number)
  if (midnight.getUTCMonth() !== month || hours > 23 || minutes > 59 || seconds > 60) return undefined
  return midnight.getTime() + ((hours * 60 + minutes) * 60 + seconds) * 1000
}

const readTimestamp = (text: string): number | undefined => {
  const time = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/i.test(text) ? Date.parse(text) : NaN
  return Number.isNaN(time) ? undefined : time
}

const spanUnits: Readonly<Record<string, number>> = { h: 3_600_000, m: 60_000, s: 1000, ms: 1, us: 1e-3, ns: 1e-6 }

/** Go's spelling of a duration: `6m0s`, `1.5s`, `12ms`. */
const readSpan = (text: string): number | undefined => {
  let total = 0
  const rest = text.replace(/(\d{1,16}(?:\.\d+)?)(h|ms|m|s|us|ns)/gy, (_, amount: string, unit: string) => {
    total += Number(amount) * spanUnits[unit]
    return ""
  })
  return rest === "" ? Math.round(total * 1e3) / 1e3 : undefined
}

/** No quota lasts 31 years, so from here up a number is a date: in seconds, and from a thousand times this in ms. */
const EPOCH_SECONDS = 1e9

/** Milliseconds from `sentAt`, the server's time, until a reset in any spelling; 0 when it has passed. */
export const readReset = (text: string | undefined, sentAt: number): number | undefined => {
  if (text === undefined) return undefined
  const amount = readAmount(text)
  if (amount !== undefined && amount < EPOCH_SECONDS) return fromSeconds(amount)
  const time = amount === undefined
    ? readTimestamp(text) ?? readHttpDate(text, sentAt)
    : amount < EPOCH_SECONDS * 1000
    ? Math.round(amount * 1000)
    : amount
  return time === undefined ? readSpan(text) : Math.max(0, time - sentAt)
}
