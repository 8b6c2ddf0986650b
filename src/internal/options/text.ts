import * as Duration from "effect/Duration"
import * as Option from "effect/Option"

/** Undoes what editors and env files do to a value: odd spaces, wide digits, quotes. */
export const unquote = (text: string): string =>
  text.normalize("NFKC").replace(/\s+/g, " ").trim().replace(/^["'“‘] ?(.*?) ?["'”’]$/, "$1")

/** `unquote`, in lower case. */
export const tidy = (text: string): string => unquote(text).toLowerCase()

/** The number that tidy text spells beyond doubt, times the `scale` of a word that came after it. */
export const numberText = (text: string, scale?: number): number | undefined => {
  // "1.000" is one to some people and a thousand to others.
  if (/^[1-9]\d{0,2}\.\d{3}$/.test(text)) return undefined
  const match = /^\+?((?:\d*|[1-9]\d{0,2}([,_ '])\d{3}(?:\2\d{3})*)(?:\.\d+)?(?:e\d+)?)(k?)$/.exec(text)
  if (!match?.[1] || match[3] && scale) return undefined
  const value = Number(match[1].replace(/[,_ ']/g, ""))
  // 1.1 × 1000 is not quite 1100.
  return match[3] || scale ? Number((value * (scale ?? 1000)).toPrecision(15)) : value
}

const plainNumber = (text: string): number | undefined => text === "infinity" ? Infinity : numberText(text)

/** A number, or text that spells one beyond doubt. */
export const readNumber = (input: unknown): number | undefined => {
  if (typeof input !== "string") return typeof input === "number" ? input : undefined
  const text = tidy(input)
  // Only a capital is a million: "1m" is more likely a minute in the wrong place.
  return /\d ?M$/.test(unquote(input)) ? numberText(text.slice(0, -1).trim(), 1e6) : plainNumber(text)
}

const timeUnits: ReadonlyArray<readonly [RegExp, number]> = [
  [/^(ns|nano(second)?s?)$/, 1e-6],
  [/^([uμ]s|micro(second)?s?)$/, 1e-3],
  [/^(ms|msecs?|milli(second)?s?)$/, 1],
  [/^(s|sec(ond)?s?)$/, 1000],
  [/^(m|min(ute)?s?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
  [/^(w|weeks?)$/, 604_800_000]
]

/** ISO 8601 without its P and T. A fraction gains a zero, since here "1.500" is beyond doubt. */
const fromIso = (text: string): string =>
  text.replace(
    /^p((?:[\d.]+[wd])*)(?:t((?:[\d.]+[hms])+))?$/,
    (_, days: string, time = "") => (days + time).replace(/\.\d+/g, "$&0")
  )

/** The milliseconds in tidy text such as `"30s"`, `"1 hour 30 minutes"` or `"pt1m"`. */
export const spanText = (input: string): number | undefined => {
  const text = fromIso(input)
  let total = 0
  const rest = text.replace(/([\d.][\d.,_' ]*)([a-zμ]+)\.?( |(?=\d)|$)/gy, (_, amount: string, unit: string) => {
    total += (numberText(amount.trim()) ?? NaN) * (timeUnits.find(([name]) => name.test(unit))?.[1] ?? NaN)
    return ""
  })
  return text !== "" && rest === "" && total >= 0 ? Math.round(total * 1e6) / 1e6 : undefined
}

const durationKeys = /^(weeks|days|hours|minutes|(milli|micro|nano)?seconds)$/

/** Milliseconds from a number, from text, or from any of Effect's spellings. */
export const readDuration = (input: unknown): number | undefined => {
  if (typeof input === "number") return input
  if (typeof input === "string") return plainNumber(tidy(input)) ?? spanText(tidy(input))
  if (typeof input === "object" && input !== null && !Duration.isDuration(input)) {
    // Effect reads `{ second: 1 }` and `{ seconds: NaN }` as zero.
    const parts = Object.entries(input).filter(([, amount]) => amount !== undefined)
    const known = parts.every(([key, amount]) => amount >= 0 && (Array.isArray(input) || durationKeys.test(key)))
    if (parts.length === 0 || !known) return undefined
    // Effect adds the parts up, and would join one that is text to the rest.
    if (!Array.isArray(input)) input = Object.fromEntries(parts.map(([key, amount]) => [key, Number(amount)]))
  }
  return Option.getOrUndefined(Option.map(Duration.fromInput(input as Duration.Input), Duration.toMillis))
}
