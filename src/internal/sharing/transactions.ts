/** The store's side for anything that can change some values atomically: `decide` runs here, inside its transaction. */
import { isPromiseLike } from "effect/Predicate"
import { show } from "../options/errors.js"
import type { Answer, Backend, Parcel, Report } from "./contract.js"
import { decide } from "./decision/decide.js"
import { addressOf, newProcessId, rootOf } from "./names.js"
import { Notices, type Subscribe } from "./notices.js"
import type { StoreSettings } from "./options.js"
import { reasonOf } from "./outage.js"

/** A value to write. */
export interface StoreChange {
  readonly key: string
  /** Undefined: delete the key. */
  readonly value: string | undefined
  /** From this time on, in milliseconds since the epoch, the value may be deleted. */
  readonly expiresAt: number
}

/** A message for a process that has subscribed. */
export interface Message {
  /** It holds only if this key is written. */
  readonly key: string
  readonly process: string
  readonly text: string
}

/** One parcel's work, as a database sees it. */
export interface Transaction {
  /** Sorted, and each once. */
  readonly keys: ReadonlyArray<string>
  /** False once nobody waits for it any more. */
  isAwaited(): boolean
  /**
   * Gives what to write and to publish for some of the keys. For each key the last call counts. `now` defaults to this process's.
   */
  decide(keys: ReadonlyArray<string>, values: ReadonlyArray<string | null | undefined>, now?: number): Outcome
  /** Leaves a key undecided, though the database works. With no `failure`, its reports are simply made again. */
  leave(key: string, failure: Error | undefined): void
}

/** What a transaction is to do. */
export interface Outcome {
  readonly changes: Array<StoreChange>
  readonly messages: ReadonlyArray<Message>
  readonly now: number
}

/** What a store needs of the place where its limits are kept. */
export interface Database extends Pick<Backend, "silence"> {
  /** Reads, decides and writes as one step. Throws or rejects if it may not have been written. */
  transact(transaction: Transaction): unknown
  subscribe?: ((process: string, ...callbacks: Parameters<Subscribe>) => ReturnType<Subscribe>) | undefined
}

/** A transaction was cut short through no fault of the database's. Its reports are simply made again. */
export class Undecided extends Error {}

/** Limits per transaction: enough to share the cost of a commit, and few enough to hold their locks for milliseconds. */
const WIDTH = 128

let offset: number | undefined

/** The date with its fraction of a millisecond. Cut off, that would let two starts be up to 1 ms too close. */
const exactWall = (host: Parcel["host"]): number => {
  const earliest = host.wall()
  if (host.isVirtual()) return earliest
  const elapsed = performance.now()
  const time = Math.max(earliest, Math.min(host.wall() + 1, elapsed + (offset ?? performance.timeOrigin)))
  offset = time - elapsed
  // A binary fraction, so that it takes few digits to store.
  return Math.round(time * 64) / 64
}

const checkRead = (keys: ReadonlyArray<string>, values: unknown, now: number): void => {
  const isValue = (value: unknown): boolean => value === undefined || value === null || typeof value === "string"
  if (!Array.isArray(values) || values.length !== keys.length || !values.every(isValue)) {
    throw new Error(
      `change() got ${show(values)}, expected a list with a string or nothing for each of ${keys.length} keys`
    )
  }
  if (!Number.isFinite(now)) {
    throw new Error(
      `change() got the time ${show(now)} (${typeof now}), expected a number of milliseconds since the epoch`
    )
  }
}

/** A backend on a database. */
export const backendOn = (database: Database, settings: StoreSettings): Backend => {
  const { lease, timeout: grace } = settings
  const { silence, subscribe } = database
  const root = rootOf(settings.prefix)
  let id: string | undefined
  // Made on first use, since workerd allows no randomness while a module loads.
  const self = (): string => id ??= newProcessId()
  const notices = new Notices(subscribe && ((...callbacks) => subscribe(self(), ...callbacks)))

  const send: Backend["send"] = ({ host, isAwaited, reports }, done) => {
    const keys = [...new Set(reports.map(({ address }) => address))].sort()
    const answers = new Map<Report, Answer>()
    const decideSome: Transaction["decide"] = (some, values, now = exactWall(host)) => {
      const read = new Map(some.map((key, place) => [key, values?.[place] ?? undefined]))
      const due = reports.filter(({ address }) => read.has(address))
      for (const report of due) answers.delete(report)
      if (!isAwaited()) throw new Undecided(silence)
      checkRead(some, values, now)
      const changes = new Map<string, StoreChange>()
      const messages: Array<Message> = []
      for (const report of due) {
        const { address: key } = report
        const reporter = { process: self(), lease, grace, nonce: Math.floor(Math.random() * 2 ** 32) }
        try {
          const { answer, expiresAt, notices, value } = decide(read.get(key), report, reporter, now)
          // A look at the stats is a health check, and must fail on a database that can only be read.
          if (value !== read.get(key) || report.asks.length === 0) changes.set(key, { key, value, expiresAt })
          read.set(key, value)
          for (const { askIn, process, seq } of notices) {
            messages.push({ key, process, text: `${seq} ${askIn.toFixed(3)}` })
          }
          answers.set(report, answer)
        } catch (cause) {
          // One limit that cannot be read must not fail the others.
          answers.set(report, {
            failure: new Error(`Cannot use the value of "${key}": ${reasonOf(cause)}`),
            reached: true
          })
        }
      }
      return { changes: [...changes.values()], messages, now }
    }
    const leave: Transaction["leave"] = (key, failure) => {
      for (const report of reports) if (report.address === key) answers.set(report, { failure, reached: true })
    }
    const failed = (error: unknown): void =>
      done(reports.map(() =>
        error instanceof Undecided
          ? { failure: undefined, reached: true }
          : { failure: error ?? new Error("The store failed without a reason") }
      ))
    const committed = (): void =>
      answers.size === reports.length
        ? done(reports.map((report) => answers.get(report)!))
        : failed(new Error("The store's function ended without a result from change()"))
    try {
      const result = database.transact({ keys, isAwaited, decide: decideSome, leave })
      // A turn of the host's, unlike a promise, is waited for by a TestClock that has woken the call.
      if (isPromiseLike(result)) result.then(committed, failed)
      else host.defer(committed)
    } catch (error) {
      host.defer(() => failed(error))
    }
  }

  return {
    ...settings,
    gathers: settings.batch,
    silence,
    width: settings.batch ? WIDTH : 1,
    addressOf: (name, key) => `${root}:${addressOf(name, key)}`,
    isSharded: () => false,
    send,
    listen: (listener) => notices.listen(listener),
    unlisten: (listener) => notices.unlisten(listener)
  }
}
