/**
 * Values that all differ, though `JSON.stringify` or `String` would confuse many of them. The version 1 fixture holds
 * this very list, so give new kinds a list of their own.
 */
// dprint-ignore
export const distinct = (): Array<unknown> => [
  undefined, null, "undefined", "null", "", true, "true", 0, -0, "0", 0n, 1, "1", 1n, 0.1, NaN, Infinity, -Infinity,
  "a\nb", "\ud800", "\ud801", "\ufffd", "é", "e\u0301",
  [], [undefined], [null], [[]], ["undefined"], ["number", "NaN"], ["a,b"], ["a", "b"], [1, 2], [[1], 2],
  {}, Object.create(null), { a: undefined }, { a: 1, b: 2 }, { b: 2, a: 1 }, { 0: 1, 1: 2 }, { a: { b: 1 } },
  JSON.parse("{\"__proto__\":{\"a\":1}}"), { toJSON: 1 },
  new Map(), new Map([["a", 1], ["b", 2]]), new Map([[1, 2]]), new Map([[[1], 2]]), new Set(), new Set([1, 2]), new Set([2, 1]),
  new Date(0), new Date(1), new Date(NaN), "1970-01-01T00:00:00.000Z", new URL("https://example.com/"), "https://example.com/",
  new Uint8Array([1, 2]), new Uint8Array([9, 1, 3]).subarray(1), Buffer.from([1, 2]), new Int8Array([1, 2]),
  new Uint16Array([513]), new Float64Array([-0]), new BigInt64Array([1n]), new Uint8Array([1, 2]).buffer
]

class Account {
  readonly #id = Math.random()
  id(): number {
    return this.#id
  }
}

/** Values whose state cannot be seen in full, and the words that say so. */
export const opaque: Array<[what: string, value: unknown]> = [
  ["a function", () => 1],
  ["a symbol", Symbol("s")],
  ["an instance of Account", new Account()],
  ["an instance of Error", new Error("e")],
  ["an instance of Promise", Promise.resolve()],
  ["an instance of List", new (class List extends Array {})()],
  ["an object with a symbol key", { [Symbol("s")]: 1 }],
  ["a getter", {
    get now() {
      return Date.now()
    }
  }],
  ["hidden", Object.defineProperty({}, "secret", { value: 1 })],
  ["an array with holes", new Array(2)],
  ["extra properties", Object.assign([1], { page: 2 })],
  ["extra properties", Object.assign(new Map(), { page: 2 })],
  ["unreadable", Array.from({ length: 50_000 }).reduce((inner) => [inner], [])]
]
