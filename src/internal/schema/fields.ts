/** Schemas for the JSON forms of options. They give the shape; what text means is left to the option readers. */
import type * as Duration from "effect/Duration"
import type * as JsonSchema from "effect/JsonSchema"
import * as Schema from "effect/Schema"
import type { Filter } from "effect/SchemaAST"
import * as SchemaGetter from "effect/SchemaGetter"
import { InvalidOptions } from "../../LimiterError.js"
import { invalidOptions } from "../options/errors.js"
import * as S from "../options/fields.js"
import { noSuchOption } from "../options/misplaced.js"

/** Passes what `read` accepts, and fails with its message. `inJsonSchema` is as much of that as JSON Schema is told. */
export const readBy = <T>(read: (input: T) => unknown, inJsonSchema?: JsonSchema.JsonSchema): Filter<T> =>
  Schema.makeFilter<T>((input) => {
    try {
      read(input)
    } catch (error) {
      if (error instanceof InvalidOptions) return error.message
      throw error
    }
  }, inJsonSchema && { toJsonSchema: () => inJsonSchema })

/** Text in any spelling that `field` takes, decoded to its clean form. JSON Schema lists only the `usual` ones. */
export const spelt = <T>(
  option: string,
  field: S.Field<T>,
  clean: Schema.Codec<T>,
  usual?: ReadonlyArray<string>
): Schema.Codec<T, string> =>
  Schema.String.check(readBy((text) => field(text, option), usual && { enum: usual })).pipe(
    Schema.decodeTo(clean, {
      decode: SchemaGetter.transform((text) => field(text, option)),
      encode: SchemaGetter.transform(String)
    })
  )

/** One of a few words. */
export const oneOf = <const T extends string>(option: string, words: ReadonlyArray<T>): Schema.Codec<T, string> =>
  spelt(option, S.oneOf(words), Schema.Literals(words), words)

/** True or false, also as text. */
export const flag = (option: string): Schema.Codec<boolean, boolean | string> =>
  Schema.Union([Schema.Boolean, spelt(option, S.flag, Schema.Boolean, ["true", "false"])])

/** A key that may be left out, with the words that an editor shows for it. */
export const option = <T, E>(schema: Schema.Codec<T, E>, description: string): Schema.optionalKey<Schema.Codec<T, E>> =>
  Schema.optionalKey(schema.pipe(Schema.annotateEncoded({ description })))

/** Any value, passed on as it is. */
export const unread = Schema.declare((_): _ is unknown => true, {
  toCodecJson: () => undefined,
  // `Config.schema` needs to be told how to load it.
  toCodecStringTree: () =>
    Schema.link<unknown>()(Schema.UndefinedOr(Schema.String), {
      decode: SchemaGetter.transform((text) => text ?? null),
      encode: SchemaGetter.transform(String)
    })
})

/** An object that refuses unknown keys. `Schema.Struct` drops them, and a mistyped limit would become no limit. */
export const struct = <const Fields extends Schema.Struct.Fields>(
  fields: Fields
): Schema.Codec<Schema.Struct.Type<Fields>, Schema.Struct.Encoded<Fields>> => {
  const keys = Object.keys(fields)
  const isUnknown = (key: string): boolean => !keys.includes(key)
  const others = Schema.Record(Schema.String.check(Schema.makeFilter(isUnknown)), unread)
  const noOthers = readBy((input: Readonly<Record<string, unknown>>) => {
    const key = Object.keys(input).find(isUnknown)
    if (key !== undefined) throw invalidOptions(key, input[key], noSuchOption(key, keys))
  }, { propertyNames: { enum: keys } })
  return Schema.StructWithRest(Schema.Struct<Schema.Struct.Fields>(fields), [others]).check(noOthers) as never
}

/** A finite number above 0. */
export const aboveZero = Schema.Finite.check(Schema.isGreaterThan(0))

/** A finite number of 0 or more. */
export const fromZero = Schema.Finite.check(Schema.isGreaterThanOrEqualTo(0))

/** A number above 0, or its text. */
export const positive = Schema.Union([aboveZero, Schema.String])

/** A whole number from `least` up, or its text. */
export const count = (least: number): Schema.Codec<number | string> =>
  Schema.Union([Schema.Finite.check(Schema.isMultipleOf(1), Schema.isGreaterThanOrEqualTo(least)), Schema.String])

const part = Schema.optionalKey(Schema.Union([fromZero, Schema.FiniteFromString]))

const durationParts = struct({
  weeks: part,
  days: part,
  hours: part,
  minutes: part,
  seconds: part,
  milliseconds: part,
  microseconds: part,
  nanoseconds: part
})

/** Milliseconds, text, or those of Effect's spellings that are JSON. */
export const duration = (millis: Schema.Codec<number>): Schema.Codec<Duration.Input | string, Schema.Json> =>
  Schema.Union([millis, Schema.String, durationParts, Schema.Tuple([fromZero, fromZero])])
