/** Where the windows of a calendar begin. Times are milliseconds since the epoch, and nothing here reads a clock. */

/** Windows of `count` days or months that begin at midnight in `timeZone`. */
export interface Calendar {
  readonly timeZone: string
  readonly step: "day" | "month"
  readonly count: number
}

/** Milliseconds in a day without a change of the clocks. */
export const DAY = 86_400_000

/** What a month counts as where one length has to stand for all. */
export const MONTH = 2_592_000_000

/** `Date` ends in the year 275,760. From a little before that, windows have their mean length. */
const HORIZON = 8e15

const KEPT_MIDNIGHTS = 1024

interface Zone {
  readonly format: Intl.DateTimeFormat
  /** `Intl` takes microseconds for an answer, and every key of a limiter asks the same question. */
  readonly midnights: Map<number, number>
}

const zones = /* @__PURE__ */ new Map<string, Zone>()

/** Throws a `RangeError` for an unknown zone. */
const zoneOf = (timeZone: string): Zone => {
  let zone = zones.get(timeZone)
  if (zone === undefined) {
    zone = { format: new Intl.DateTimeFormat("en-US", { timeZone, timeZoneName: "longOffset" }), midnights: new Map() }
    zones.set(timeZone, zone)
  }
  return zone
}

/** The name of a zone that the platform knows, in its usual case. Aliases stay, since platforms resolve them differently. */
export const knownZone = (name: string): string | undefined => {
  try {
    const usual = zoneOf(name).format.resolvedOptions().timeZone
    return usual.toLowerCase() === name.toLowerCase() ? usual : name
  } catch {
    return undefined
  }
}

/** How far the zone's clocks are ahead of UTC at an instant. */
const offsetAt = ({ format }: Zone, time: number): number => {
  const [, sign, hours = 0, minutes = 0, seconds = 0] = /GMT(\D)(\d+):(\d+):?(\d+)?/.exec(format.format(new Date(time)))
    ?? []
  return (sign === "+" ? 1000 : -1000) * (+hours * 3600 + +minutes * 60 + +seconds)
}

/** When a date, given as its midnight in UTC, begins in a zone: at the first of two midnights, or at the jump over it. */
const midnight = (timeZone: string, date: number): number => {
  if (timeZone === "UTC") return date
  const zone = zoneOf(timeZone)
  let time = zone.midnights.get(date)
  if (time === undefined) {
    const offsets = [offsetAt(zone, date - DAY), offsetAt(zone, date + DAY)]
    time = date - (offsets.find((offset) => offsetAt(zone, date - offset) === offset) ?? offsets[0])
    if (zone.midnights.size >= KEPT_MIDNIGHTS) zone.midnights.clear()
    zone.midnights.set(date, time)
  }
  return time
}

/** The mean length of a window. The Gregorian month has 30.436875 days. */
const meanLength = ({ count, step }: Calendar): number => count * (step === "day" ? DAY : 2_629_746_000)

/** When window number `index` begins. Window 0 begins on 1 January 1970, or for whole weeks on the Monday after. */
export const windowStart = (calendar: Calendar, index: number): number => {
  const { count, step, timeZone } = calendar
  const roughly = index * meanLength(calendar)
  if (!(Math.abs(roughly) < HORIZON)) return roughly
  return midnight(timeZone, step === "month" ? Date.UTC(1970, index * count) : roughly + (count % 7 ? 0 : 4 * DAY))
}

/** The number of the window that holds an instant. It ends at `windowStart(calendar, index + 1)`. */
export const windowIndex = (calendar: Calendar, time: number): number => {
  let index = Math.floor(time / meanLength(calendar))
  if (!(Math.abs(time) < HORIZON)) return index
  while (windowStart(calendar, index) > time) index--
  while (windowStart(calendar, index + 1) <= time) index++
  return index
}

/** Whether two rates have the same calendar, or both have none. */
export const sameCalendar = (a: Calendar | undefined, b: Calendar | undefined): boolean =>
  a?.timeZone === b?.timeZone && a?.step === b?.step && a?.count === b?.count
