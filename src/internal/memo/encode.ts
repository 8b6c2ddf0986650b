/**
 * Turns plain data into JSON trees such that different values never give the same tree. Anything whose state it cannot
 * see in full is refused. These trees are written to disk: a tag's meaning must never change.
 */

/** Text, booleans, `null` and ordinary numbers stand for themselves. All else is an array that starts with a tag. */
export type Tree = string | number | boolean | null | readonly [string, ...Tree[]]

/** A part of a value that has no faithful encoding. */
export class Unencodable extends Error {
  /** The way from the root to the part, such as `[0].user`. */
  path = ""
  readonly part: unknown

  constructor(part: unknown, what: string) {
    super(what)
    this.part = part
  }
}

/** The kinds of bytes, by tag. `Buffer` exists only in Node. */
export const byteViews = [
  "Buffer",
  "Uint8Array",
  "Uint8ClampedArray",
  "Int8Array",
  "Uint16Array",
  "Int16Array",
  "Uint32Array",
  "Int32Array",
  "Float32Array",
  "Float64Array",
  "BigInt64Array",
  "BigUint64Array"
] as const

const kinds = ["Object", "Array", "Map", "Set", "Date", "URL", "ArrayBuffer", ...byteViews]

let tags: Map<unknown, string> | undefined

/** The kind whose built-in prototype this is in another realm: a frame, a `vm` context, or the world outside Jest's. */
const foreignTag = (prototype: object): string | undefined => {
  const maker: unknown = Object.getOwnPropertyDescriptor(prototype, "constructor")?.value
  if (typeof maker !== "function" || maker.prototype !== prototype) return undefined
  // No class of a program's own can have this source.
  const name = /^function (\w+)\(\) \{\s*\[native code\]\s*\}$/.exec(Function.prototype.toString.call(maker))?.[1]
  return kinds.find((kind) => kind === name)
}

/** Only exact prototypes count, since a subclass may hold state of its own. */
const tagOf = (value: object): string | undefined => {
  tags ??= new Map<unknown, string>([
    ...kinds.map((name) => [(globalThis[name as never] as typeof Object | undefined)?.prototype, name] as const),
    [null, "Dictionary"]
  ])
  const prototype: object = Object.getPrototypeOf(value)
  // Fake timers put a `Date` of their own in place, at any time.
  return prototype === Date.prototype ? "Date" : tags.get(prototype) ?? foreignTag(prototype)
}

const base64 = (bytes: Uint8Array): string => {
  let binary = ""
  for (let at = 0; at < bytes.length; at += 8192) binary += String.fromCharCode(...bytes.subarray(at, at + 8192))
  return btoa(binary)
}

const encodeAtom = (value: unknown): Tree => {
  switch (typeof value) {
    case "number":
      return Object.is(value, -0) ? ["number", "-0"] : Number.isFinite(value) ? value : ["number", String(value)]
    case "bigint":
      return ["bigint", String(value)]
    case "undefined":
      return ["undefined"]
    case "function":
    case "symbol":
      throw new Unencodable(value, `a ${typeof value}`)
    default:
      return value as string | boolean | null
  }
}

/**
 * With `references`, an object met again is encoded as a reference, which keeps sharing and cycles. Without, it is
 * encoded again, so that equal data gives equal trees, and a cycle is refused. Throws `Unencodable`.
 */
export const encode = (root: unknown, references: boolean): Tree => {
  const seen = new Map<object, number>()

  const within = (step: string, part: unknown): Tree => {
    try {
      return visit(part)
    } catch (error) {
      if (error instanceof Unencodable) error.path = step + error.path
      throw error
    }
  }

  const property = (owner: object, key: string | symbol, step: string): Tree => {
    const descriptor = Object.getOwnPropertyDescriptor(owner, key)
    if (typeof key === "symbol") throw new Unencodable(owner, "an object with a symbol key")
    if (descriptor === undefined) throw new Unencodable(owner, "an array with holes")
    if (!("value" in descriptor) || !descriptor.enumerable) {
      throw new Unencodable(owner, `an object whose ${JSON.stringify(key)} is a getter or is hidden`)
    }
    return within(step, descriptor.value)
  }

  const partsOf = (value: object, tag: string): Array<Tree> => {
    if (ArrayBuffer.isView(value)) return [base64(new Uint8Array(value.buffer, value.byteOffset, value.byteLength))]
    if (tag === "URL") return [(value as URL).href]
    // The dates of fake timers each have a `constructor`.
    const keys = Reflect.ownKeys(value).filter((key) => !(tag === "Date" && key === "constructor"))
    if (tag === "Object" || tag === "Dictionary") {
      return keys.flatMap((key) => [key as string, property(value, key, `.${String(key)}`)])
    }
    const parts = tag === "Array"
      ? Array.from(value as Array<unknown>, (_, i) => property(value, String(i), `[${i}]`))
      : []
    if (keys.length > (tag === "Array" ? parts.length + 1 : 0)) {
      throw new Unencodable(value, `${tag} with extra properties`)
    }
    if (tag === "Array") return parts
    if (tag === "Date") return [encodeAtom((value as Date).getTime())]
    if (tag === "ArrayBuffer") return [base64(new Uint8Array(value as ArrayBuffer))]
    const members = tag === "Map" ? [...value as Map<unknown, unknown>].flat() : [...value as Set<unknown>]
    return members.map((member) => within(`.<in ${tag}>`, member))
  }

  const visit = (value: unknown): Tree => {
    if (typeof value !== "object" || value === null) return encodeAtom(value)
    if (seen.has(value)) {
      if (references) return ["ref", seen.get(value)!]
      throw new Unencodable(value, "a cycle")
    }
    const tag = tagOf(value)
    if (tag === undefined) throw new Unencodable(value, `an instance of ${value.constructor?.name || "a class"}`)
    seen.set(value, seen.size)
    const tree: Tree = [tag, ...partsOf(value, tag)]
    if (!references) seen.delete(value)
    return tree
  }

  try {
    return visit(root)
  } catch (error) {
    // Such as nesting deeper than the stack, or a detached buffer.
    throw error instanceof Unencodable ? error : new Unencodable(undefined, `unreadable (${String(error)})`)
  }
}
