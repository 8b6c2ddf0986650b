import { byteViews, type Tree } from "../internal/memo/encode.js"

/** The value that `encode(value, true)` was given. Throws for a tree it does not know. */
export const decode = (root: Tree): unknown => {
  /** Objects in the order they were met, each listed before its parts, which may refer to it. */
  const objects: Array<unknown> = []
  const met = <T>(object: T): T => objects[objects.length] = object

  const pairs = (parts: ReadonlyArray<Tree>, add: (key: unknown, value: unknown) => void): void => {
    for (let i = 0; i < parts.length; i += 2) add(visit(parts[i]), visit(parts[i + 1]))
  }

  const visit = (tree: Tree): unknown => {
    if (typeof tree !== "object" || tree === null) return tree
    const [tag, ...parts] = tree
    const text = parts[0] as string
    switch (tag) {
      case "undefined":
        return undefined
      case "number":
        return Number(text)
      case "bigint":
        return BigInt(text)
      case "ref":
        return objects[parts[0] as number]
      case "Date":
        return met(new Date(visit(parts[0]) as number))
      case "URL":
        return met(new URL(text))
      case "Array": {
        const array = met<Array<unknown>>([])
        for (const part of parts) array.push(visit(part))
        return array
      }
      case "Set": {
        const set = met(new Set())
        for (const part of parts) set.add(visit(part))
        return set
      }
      case "Map": {
        const map = met(new Map())
        pairs(parts, (key, value) => map.set(key, value))
        return map
      }
      case "Object":
      case "Dictionary": {
        const object = met<object>(tag === "Object" ? {} : Object.create(null))
        // Assignment would let a key named `__proto__` set the prototype.
        pairs(parts, (key, value) => {
          Object.defineProperty(object, key as string, { value, enumerable: true, writable: true, configurable: true })
        })
        return object
      }
      default:
        return met(bytesOf(tag, text))
    }
  }

  return visit(root)
}

const bytesOf = (tag: string, base64: string): unknown => {
  // A copy, since a small Buffer is a view of memory that others share.
  const { buffer } = new Uint8Array(Buffer.from(base64, "base64"))
  if (tag === "ArrayBuffer") return buffer
  const kind = byteViews.find((name) => name === tag)
  if (kind === undefined) throw new Error(`Unknown tag ${JSON.stringify(tag)}`)
  return kind === "Buffer" ? Buffer.from(buffer) : new globalThis[kind](buffer)
}
