import * as Predicate from "effect/Predicate"
import { type Adaptive, AdaptiveTypeId } from "../model/adaptive.js"
import type { CallInfo } from "../model/call.js"
import { type Store, StoreTypeId } from "../model/store.js"
import { explained, invalidOptions, invalidSecret, labelFor } from "./errors.js"
import * as S from "./fields.js"
import { rates, type RateSpec } from "./rate.js"
import { snapshotField } from "./snapshot.js"

/** A user's order of calls: below 0 when `a` goes first. */
export type Comparator = (a: CallInfo, b: CallInfo) => number

/** Checked queue options. */
export interface QueueSettings {
  readonly capacity: number
  readonly overflow: "reject" | "drop-oldest" | "drop-lowest"
  readonly order: "fifo" | "lifo" | "fair" | Comparator
  readonly aging: number | undefined
  readonly weights: ReadonlyMap<string, number> | undefined
}

/** Checked options, with every default filled in. Durations are milliseconds. */
export interface Settings {
  readonly name: string | undefined
  readonly concurrency: number | Adaptive
  readonly rate: ReadonlyArray<RateSpec>
  readonly queue: QueueSettings
  readonly maxWait: number
  readonly paused: boolean
  readonly store: Store | undefined
  readonly debug: boolean
  readonly drain: number
}

/** A limiter with no limits. */
export const defaultSettings: Settings = {
  name: undefined,
  concurrency: Infinity,
  rate: [],
  queue: { capacity: Infinity, overflow: "reject", order: "fifo", aging: undefined, weights: undefined },
  maxWait: Infinity,
  paused: false,
  store: undefined,
  debug: false,
  drain: 0
}

const cap = S.count(1, "; to start nothing for now, use paused: true")
const namedOrder = S.oneOf(["fifo", "lifo", "fair"], ", or a comparator")

/** The fields of the `queue` option. */
export const queueFields = {
  capacity: S.count(0),
  overflow: S.oneOf(["reject", "drop-oldest", "drop-lowest"]),
  order: (input: unknown, path: string): QueueSettings["order"] =>
    typeof input === "function" ? input as Comparator : namedOrder(input, path),
  aging: S.period,
  weights: S.mapOf(S.positive)
}

/** The fields that `update` accepts. */
export const updateFields = {
  concurrency: (input: unknown, path: string): number | Adaptive =>
    Predicate.hasProperty(input, AdaptiveTypeId) ? input as Adaptive : cap(input, path),
  rate: rates,
  queue: S.struct(queueFields),
  maxWait: S.duration,
  paused: S.flag
}

/** The fields of a limiter's options. */
export const optionFields = {
  name: S.text,
  ...updateFields,
  store: (input: unknown, path: string): Store => {
    if (Predicate.hasProperty(input, StoreTypeId)) return input
    throw invalidSecret(
      path,
      input,
      "a store, such as redisStore(client), sqliteStore(path), postgresStore(pool) or yield* SqlStore"
    )
  },
  restore: snapshotField("limiter"),
  debug: S.flag,
  drain: S.duration
}

/** Checked options, with only the keys that were given. */
export type Changes = S.Decoded<typeof optionFields>

/** The schema of a limiter's options. */
export const decodeOptions: S.Field<Changes> = S.struct(optionFields)

/** The schema of `update`. */
export const decodeUpdate: S.Field<Changes> = S.struct(updateFields)

/** Whether two checked values mean the same. Functions, stores and adaptive caps are compared by identity. */
export const isSame = (a: unknown, b: unknown): boolean => {
  if (a === b || !(typeof a === "object" && typeof b === "object" && a && b)) return a === b
  if (a instanceof Map && b instanceof Map) {
    return a.size === b.size && [...a].every(([key, part]) => b.get(key) === part)
  }
  const parts = Object.entries(a)
  return parts.length === Object.keys(b).length && parts.every(([key, part]) => isSame(part, b[key as never]))
}

/** Keeps the identity of `base` and of its parts as far as nothing changes, and of the defaults where they return. */
const overlay = <T extends object>(base: T, changes: object, defaults: T): T => {
  let result = base
  for (const key of Object.keys(changes) as Array<keyof T>) {
    const value = (changes as T)[key] ?? defaults[key]
    if (key === "store" ? value !== base[key] : !isSame(value, base[key])) result = { ...result, [key]: value }
  }
  return isSame(result, defaults) ? defaults : result
}

/** `base` with `changes` applied. Throws `InvalidOptions` for options that do not go together. */
export const applyChanges = (changes: Changes, base: Settings = defaultSettings): Settings => {
  const queue = changes.queue && overlay(base.queue, changes.queue, defaultSettings.queue)
  const settings = overlay(base, queue ? { ...changes, queue } : changes, defaultSettings)
  if (changes.queue?.weights && settings.queue.order !== "fair") {
    const error = invalidOptions("queue.order", settings.queue.order, "\"fair\", since queue.weights is set")
    throw explained(error, labelFor(settings.name))
  }
  if (settings.store && settings.name === undefined) {
    throw invalidOptions("name", undefined, "a name, by which processes find the limiter in the store")
  }
  return settings
}
