/** Building blocks for reading options. */
import * as Predicate from "effect/Predicate"
import { invalidOptions, isPending, labelFor, naming } from "./errors.js"
import { noSuchOption } from "./misplaced.js"
import { readDuration, readNumber, tidy } from "./text.js"

/** Gives the clean form of an option, or throws `InvalidOptions`. `path` is the option's name; "" for the root. */
export type Field<T> = (input: unknown, path: string) => T

/** A field that `read` accepts by returning anything but `undefined`. */
export const field = <T>(expected: string, read: (input: unknown) => T | undefined): Field<T> => (input, path) => {
  const value = read(input)
  if (value === undefined) throw invalidOptions(path, input, expected)
  return value
}

const checked = (read: typeof readNumber, expected: string, accept: (value: number) => boolean): Field<number> =>
  field(expected, (input) => {
    const value = read(input)
    return value !== undefined && accept(value) ? value : undefined
  })

/** A number, or its text, that passes a test. */
export const number = (expected: string, accept: (value: number) => boolean): Field<number> =>
  checked(readNumber, expected, accept)

const isPositive = (value: number): boolean => value > 0 && value < Infinity

/** A finite number above 0. */
export const positive: Field<number> = /* @__PURE__ */ number(
  "a number above 0, such as 10, 0.5 or \"1,000\"",
  isPositive
)

/** A whole number from `least` up, or `Infinity`. */
export const count = (least: number, hint = ""): Field<number> =>
  number(
    `a whole number from ${least} up, or Infinity${hint}`,
    (value) => value >= least && Math.floor(value) === value
  )

/** A finite duration above 0, in milliseconds. */
export const period: Field<number> = /* @__PURE__ */ checked(
  readDuration,
  "a duration above 0, such as 250 (ms), \"30s\" or \"1 minute\"",
  isPositive
)

/** What `duration` accepts, in words. */
export const expectedDuration = "a duration of 0 or more, such as 250 (ms), \"30s\" or \"1 minute\""

/** A duration from 0 to `Infinity`, in milliseconds. */
export const duration: Field<number> = /* @__PURE__ */ checked(readDuration, expectedDuration, (value) => value >= 0)

/** True or false, also as an env file spells them. */
export const flag: Field<boolean> = /* @__PURE__ */ field("true or false", (input) => {
  if (typeof input !== "string") return typeof input === "boolean" ? input : undefined
  const word = tidy(input)
  return /^(true|yes|on|1)$/.test(word) ? true : /^(false|no|off|0)$/.test(word) ? false : undefined
})

/** Text, kept as it is. */
export const text: Field<string> = /* @__PURE__ */ field(
  "text that is not empty",
  (input) => typeof input === "string" && input !== "" ? input : undefined
)

/** One of a few words, in any case. */
export const oneOf = <const T extends string>(words: ReadonlyArray<T>, otherwise = ""): Field<T> =>
  field(
    `one of ${words.map((word) => `"${word}"`).join(", ")}${otherwise}`,
    (input) => typeof input === "string" ? words.find((word) => word === tidy(input).replace(/[ _]/g, "-")) : undefined
  )

/** A function, trusted to have the type `F`. */
export const callback = <F>(): Field<F> =>
  field("a function", (input) => typeof input === "function" ? input as F : undefined)

/** An object that carries a type id. */
export const branded = <T>(typeId: string, expected: string): Field<T> =>
  field(expected, (input) => Predicate.hasProperty(input, typeId) ? input as T : undefined)

/** A value that is checked elsewhere. */
export const anything: Field<unknown> = (input) => input

/** The path of an option within another. */
export const inside = (path: string, key: string): string => path === "" ? key : `${path}.${key}`

/** Whether a value is an object that can hold options. A promise has no keys, and would pass for "no limit". */
export const isOptions = (input: unknown): input is Record<string, unknown> =>
  Predicate.isObject(input) && !isPending(input)

/** An object with free keys, as a map, so that keys such as `__proto__` stay text. */
export const mapOf = <T>(values: Field<T>): Field<Map<string, T>> => (input, path) => {
  if (!isOptions(input) || Symbol.iterator in input) throw invalidOptions(path, input, "a plain object")
  return new Map(Object.entries(input).map(([key, value]) => [key, values(value, inside(path, key))]))
}

type Fields = Readonly<Record<string, Field<unknown>>>

/** What `struct` gives: the keys `R` always, and the others when they were given. */
export type Decoded<F extends Fields, R extends keyof F = never> =
  & { readonly [K in R]: ReturnType<F[K]> }
  & { readonly [K in Exclude<keyof F, R>]?: ReturnType<F[K]> | undefined }

/** An object with known keys. Any other key is refused by name. */
export const struct = <F extends Fields, R extends keyof F & string = never>(
  fields: F,
  required: ReadonlyArray<R> = []
): Field<Decoded<F, R>> => {
  const keys = Object.keys(fields)
  const read: Field<Decoded<F, R>> = (input, path) => {
    if (!isOptions(input)) throw invalidOptions(path || "options", input, `an object of ${keys.join(", ")}`)
    for (const key of Object.keys(input)) {
      if (Object.hasOwn(fields, key)) continue
      throw invalidOptions(inside(path, key), input[key], noSuchOption(key, keys))
    }
    const decoded: Record<string, unknown> = {}
    for (const key of keys) {
      const value = input[key]
      if (value !== undefined || required.includes(key as R)) decoded[key] = fields[key](value, inside(path, key))
      else if (key in input) decoded[key] = undefined
    }
    return decoded as Decoded<F, R>
  }
  if (!("name" in fields && "paused" in fields)) return read
  return (input, path) =>
    naming(() => labelFor((input as { readonly name?: unknown } | undefined)?.name), () => read(input, path))
}
