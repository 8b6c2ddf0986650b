/** Runs the "after" code of docs/migrating.md, so that the page cannot drift from its tests. */
import { transformSync } from "esbuild"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { beforeEach, expect, vi } from "vitest"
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

const page = readFileSync(join(import.meta.dirname, "../../docs/migrating.md"), "utf8")

/** The code in one language of each entry, by heading. An entry is a section with some "after" code. */
const codeIn = (language: string): Map<string, string> =>
  new Map(
    page.split(/^#{2,} /m).slice(1).filter((entry) => entry.includes("```ts")).map((entry) => [
      entry.slice(0, entry.indexOf("\n")),
      Array.from(entry.matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, "gms")), (block) => block[1]).join("\n")
    ])
  )

/** The "after" code of each entry. */
export const entries = codeIn("ts")
/** The "before" code of each entry. */
export const originals = codeIn("js")

const AsyncFunction = (async () => {}).constructor

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- the page's types are checked with the page
export type Constants = Record<string, any>

const evaluate = (
  source: string | undefined,
  declared: object,
  load: (name: string) => unknown
): Promise<Constants> => {
  if (!source) throw new Error("docs/migrating.md has no code under that heading")
  const constants = Array.from(source.matchAll(/^const (?:\{(.*?)\}|(\w+))/gm), (match) => match[1] ?? match[2])
  const body = transformSync(source, { loader: "ts" }).code.replace(
    /^import (\w+)?,? ?(?:\{(.*?)\})? from (".*?");/gms,
    (_, main, named = "", from) => `const { ${main ? `default: ${main},` : ""} ${named} } = importModule(${from});`
  )
  const run = AsyncFunction("importModule", ...Object.keys(declared), `"use strict"\n${body}\nreturn { ${constants} }`)
  return run(load, ...Object.values(declared))
}

/**
 * Runs an entry's code with values for what it `declare`s, and gives its top-level constants. `modules` adds to what it
 * can import.
 */
export const after = (heading: string, declared: object = {}, modules: object = {}): Promise<Constants> =>
  evaluate(entries.get(heading), declared, (name) => ({ "effect-limits/promise": api, ...modules })[name])

/** Like `after`, for an entry's "before" code and the real packages that it imports. */
export const before = async (heading: string, declared: object = {}): Promise<Constants> => {
  const packages = await packagesOf(heading)
  return evaluate(originals.get(heading), declared, (name) => packages[name])
}

const packagesOf = async (heading: string): Promise<Record<string, unknown>> => {
  const names = Array.from(originals.get(heading)!.matchAll(/ from "(.*)"/g), (match) => match[1])
  return Object.fromEntries(await Promise.all(names.map(async (name) => [name, await import(name)])))
}

/** Other libraries know nothing of a `TestClock`. */
const fakeTime = (): Time => {
  vi.useFakeTimers({ now: Date.UTC(2030, 0) })
  const origin = Date.now()
  const now = (): number => Date.now() - origin
  return {
    clock: undefined as never,
    now,
    timers: vi.getTimerCount,
    to: async (instant) => void await vi.advanceTimersByTimeAsync(instant - now()),
    sleep: (millis) => new Promise((resolve) => setTimeout(resolve, millis))
  }
}

/** What a scenario started, and what it gave. */
export interface Played<A> {
  readonly starts: ReadonlyArray<string>
  readonly result: A
}

/**
 * Plays a scenario on an entry's "before" code, with the real packages, and then on its "after" code. Each gets ten
 * seconds of fake timers. `pick` chooses what differs between the two.
 */
export const sideBySide = async <A>(
  heading: string,
  declared: object,
  scenario: (code: Constants, pick: <T>(before: T, after: T) => T) => A,
  modules: object = {}
): Promise<Record<"before" | "after", Played<Awaited<A>>>> => {
  // Loaded before the timers are faked.
  const packages = await packagesOf(heading)
  const play = async (isBefore: boolean): Promise<Played<Awaited<A>>> => {
    time = fakeTime()
    starts = []
    try {
      const code = isBefore
        ? evaluate(originals.get(heading), declared, (name) => packages[name])
        : after(heading, declared, { "effect-limits/promise": Promises, ...modules })
      const result = code.then((constants) => scenario(constants, (before, after) => isBefore ? before : after))
      await Promise.all([result, time.to(10_000)])
      return { starts, result: await result }
    } finally {
      vi.useRealTimers()
    }
  }
  return { before: await play(true), after: await play(false) }
}

/** Both sides started just this, and gave the same. */
export const expectBoth = ({ after, before }: Record<"before" | "after", Played<unknown>>, expected: string): void => {
  expect(before.starts.join(" ")).toBe(expected)
  expect(after).toEqual(before)
}

/** Calls `call` with each instant, at that instant. Gives the results, or "failed". */
export const callAt = (instants: ReadonlyArray<number>, call: (instant: number) => unknown): Promise<Array<unknown>> =>
  Promise.all(instants.map((instant) => time.sleep(instant).then(() => call(instant)).catch(() => "failed")))
