import type { NumberInput, Options } from "../model/options.js"
import { invalidOptions } from "../options/errors.js"
import * as S from "../options/fields.js"
import { rates } from "../options/rate.js"
import { applyChanges, type Settings } from "../options/settings.js"
import type { StoreStatus } from "./contract.js"

/** The limits each process applies by itself while the store is out of reach. */
export interface LocalLimit {
  readonly concurrency?: NumberInput | undefined
  readonly rate?: Options["rate"]
}

/** Checked store options. Durations are milliseconds. */
export interface StoreSettings {
  readonly prefix: string
  readonly lease: number
  readonly timeout: number
  readonly onOutage: "fail" | "wait" | Settings
  readonly onStatus: ((status: StoreStatus) => unknown) | undefined
  readonly batch: boolean
}

const localLimit = S.struct({ concurrency: S.count(1), rate: rates })
const policy = S.oneOf(["fail", "wait"], ", or a local limit such as { rate: \"5/s\" }")

/** The options that every store takes. */
export const storeFields = {
  prefix: S.text,
  lease: S.period,
  timeout: S.period,
  batch: S.flag,
  onStatus: S.field(
    "a function",
    (input) => typeof input === "function" ? input as StoreSettings["onStatus"] : undefined
  ),
  onOutage: (input: unknown, path: string): StoreSettings["onOutage"] => {
    if (typeof input !== "object") return policy(input, path)
    const limit = localLimit(input, path)
    if (limit.concurrency !== undefined || limit.rate !== undefined) return applyChanges(limit)
    throw invalidOptions(path, input, "a concurrency or a rate; for no limit, { concurrency: Infinity }")
  }
}

const decode = S.struct(storeFields)

/** Throws `InvalidOptions`. */
export const readStoreOptions = (options: { readonly timeout?: unknown }): StoreSettings => {
  const { batch = true, lease = 10_000, onOutage = "fail", onStatus, prefix = "effect-limits", ...rest } = decode(
    options,
    ""
  )
  const { timeout = Math.min(1000, lease / 3) } = rest
  if (timeout > lease / 2) {
    throw invalidOptions("timeout", options.timeout, `at most half of the lease, ${lease / 2} ms`)
  }
  return { prefix, lease, timeout, onOutage, onStatus, batch }
}
