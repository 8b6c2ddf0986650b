/** Runs the "after" code of docs/migrating.md, so that the page cannot drift from its tests. */
import { transformSync } from "esbuild"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { beforeEach } from "vitest"
import * as Promises from "../../src/promise/index.js"
import { makeTime, type Time } from "../pacing/time.js"

export { fate } from "../pacing/time.js"

/** The running test's clock. */
export let time: Time
/** `"name@time"` for each `work` that has started in the running test. */
export let starts: Array<string>

beforeEach(() => {
  time = makeTime()
  starts = []
})

/** Logs its start, takes `millis` and gives its name back. A name that begins with "bad" fails. */
export const work = async <Name>(name: Name, millis = 100): Promise<Name> => {
  starts.push(`${name}@${time.now()}`)
  if (millis > 0) await time.sleep(millis)
  if (String(name).startsWith("bad")) throw new Error(String(name))
  return name
}

/** `work` as a task. */
export const task = <Name>(name: Name, millis?: number) => (): Promise<Name> => work(name, millis)

/** Lets an hour pass, and gives the promise's outcome. */
export const finish = async <A>(promise: Promise<A>): Promise<A> => {
  promise.catch(() => {})
  await time.to(time.now() + 3_600_000)
  return promise
}

/** A module whose functions of these names run on the test's clock. Their options come first, or after a function. */
export const onTestClock = <Module extends object>(module: Module, names: RegExp): Module =>
  Object.fromEntries(
    Object.entries(module).map(([name, member]) => {
      if (!names.test(name)) return [name, member]
      const at = /^(use|create)(Limiter|Keyed)$/.test(name) ? 0 : 1
      return [name, (...args: Array<object>) => {
        args[at] = { ...args[at], clock: time.clock }
        return member(...args)
      }]
    })
  ) as Module

/** The Promise API on the test's clock. */
export const api = onTestClock(Promises, /^(create|throttle|debounce|batch|rateLimit|memoize)/)

/** The code of each entry that has some, by heading. */
export const entries = new Map(
  readFileSync(join(import.meta.dirname, "../../docs/migrating.md"), "utf8").split(/^#{2,} /m).slice(1).map((entry) => [
    entry.slice(0, entry.indexOf("\n")),
    Array.from(entry.matchAll(/^```ts\n(.*?)^```/gms), (block) => block[1]).join("\n")
  ])
)

const AsyncFunction = (async () => {}).constructor

/**
 * Runs an entry's code with values for what it `declare`s, and gives its top-level constants. `modules` adds to what it
 * can import.
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- the page's types are checked with the page
export const after = (heading: string, declared: object = {}, modules: object = {}): Promise<Record<string, any>> => {
  const source = entries.get(heading)
  if (!source) throw new Error(`docs/migrating.md has no code under "${heading}"`)
  const constants = Array.from(source.matchAll(/^const (?:\{(.*?)\}|(\w+))/gm), (match) => match[1] ?? match[2])
  const body = transformSync(source, { loader: "ts" }).code
    .replace(/^import (\{.*?\}) from (".*?");/gms, "const $1 = modules[$2];")
  const run = AsyncFunction("modules", ...Object.keys(declared), `"use strict"\n${body}\nreturn { ${constants} }`)
  return run({ "effect-limits/promise": api, ...modules }, ...Object.values(declared))
}
