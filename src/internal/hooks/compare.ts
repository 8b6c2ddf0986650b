/** Components build their options and selections afresh on each render, so identity says nothing about change. */
import * as Duration from "effect/Duration"

type Data = Record<PropertyKey, unknown>

const isData = (value: unknown): value is Data =>
  Array.isArray(value)
  || (typeof value === "object" && value !== null && Object.getPrototypeOf(value) === Object.prototype)

/** A Solid store keeps a reference to itself under a key that is not enumerable. */
const keysOf = (data: Data): Array<PropertyKey> =>
  Reflect.ownKeys(data).filter((key) => Object.prototype.propertyIsEnumerable.call(data, key))

const sameParts = (a: unknown, b: unknown, same: (a: unknown, b: unknown) => boolean): boolean => {
  if (!isData(a) || !isData(b) || Array.isArray(a) !== Array.isArray(b)) return false
  const keys = keysOf(a)
  return keys.length === keysOf(b).length && keys.every((key) => key in b && same(a[key], b[key]))
}

/** The same value, or arrays or plain objects with the same members. */
export const shallowEqual = (a: unknown, b: unknown): boolean => Object.is(a, b) || sameParts(a, b, Object.is)

/** Equal at every depth. Any two functions count as equal, since an instance calls the latest anyway. */
export const sameOption = (a: unknown, b: unknown): boolean =>
  Object.is(a, b)
  || (typeof a === "function" && typeof b === "function")
  || (Duration.isDuration(a) && Duration.isDuration(b) ? Duration.equals(a, b) : sameParts(a, b, sameOption))

/** A copy of an option at every depth, with `replace` applied to what is neither an array nor a plain object. */
export const mapOption = (
  value: unknown,
  replace: (leaf: unknown, path: ReadonlyArray<PropertyKey>) => unknown,
  path: ReadonlyArray<PropertyKey> = []
): unknown => {
  if (Array.isArray(value)) return value.map((part, index) => mapOption(part, replace, [...path, index]))
  if (!isData(value)) return replace(value, path)
  return Object.fromEntries(keysOf(value).map((key) => [key, mapOption(value[key], replace, [...path, key])]))
}
