import { Effect, Logger } from "effect"
import { it } from "vitest"
import { type Bench, onBench } from "../support/promises.js"

/** Lets promises and deferred work settle. */
export const turn = (): Promise<void> => new Promise((resolve) => setImmediate(resolve))

/** A test of Promise code in virtual time. */
export const timed = (name: string, body: (bench: Bench) => Promise<void>): void => it(name, () => onBench(body)())

export const range = (count: number): Array<number> => Array.from({ length: count }, (_, i) => i)

/** The numbers below `count`, with a record of how the source was used. */
export const counted = (count = Infinity) => {
  const source = {
    pulled: 0,
    closed: false,
    *[Symbol.iterator]() {
      try {
        while (source.pulled < count) yield source.pulled++
      } finally {
        source.closed = true
      }
    }
  }
  return source
}

/** What a promise rejects with. */
export const rejection = (promise: Promise<unknown>): Promise<unknown> =>
  promise.then((value) => ({ resolvedWith: value }), (error) => error)

/** Collects what a program logs. */
export const logInto = (lines: Array<unknown>) =>
  Effect.provide(Logger.layer([Logger.make(({ message }) => void lines.push(message))]))
