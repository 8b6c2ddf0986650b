import type { DurationInput, NumberInput } from "../model/options.js"

/** Marks a `Storage`, and holds the function that opens the shelf of one name. */
export const StorageTypeId = "~effect-limits/Storage"

/** A place where results outlive the process. See `effect-limits/disk`. */
export interface Storage {
  readonly [StorageTypeId]: (name: string) => Shelf
}

/** A result, and when it was made, in milliseconds since the epoch. */
export interface Stored {
  readonly value: unknown
  readonly storedAt: number
}

/** The results of one function. Operations take effect in the order they were asked for. */
export interface Shelf {
  read(key: string): Promise<Stored | undefined>
  write(key: string, stored: Stored): Promise<void>
  remove(key: string): Promise<void>
  clear(): Promise<void>
}

/** How a function's results are remembered. */
export interface MemoOptions<Args extends ReadonlyArray<unknown>> {
  /** The most results kept in memory; the least recently used goes first. Default 1024. */
  readonly capacity?: NumberInput | undefined
  /** How long a result is good for, from when it was made. Default: for ever. 0 only shares concurrent calls. */
  readonly timeToLive?: DurationInput | undefined
  /** Plain data that identifies a call, in place of its arguments. */
  readonly key?: ((...args: Args) => unknown) | undefined
  /** Also keeps results here, under `name`. */
  readonly storage?: Storage | undefined
  /** Tells this function's results from others in the storage. Change it when the results change their meaning. */
  readonly name?: string | undefined
  /** A result could not be read or written. The call is not harmed. Default: log it. */
  readonly onStorageError?: ((error: unknown) => void) | undefined
}

/** `NoInfer` for a list of arguments. The built-in one would refuse a function that names only the first few. */
export type Given<Args> = [Args][Args extends unknown ? 0 : never]
