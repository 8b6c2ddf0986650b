/** Headers as any client gives them: a `Headers`, or a record with names in any case. */
export type HeadersInput =
  | { get(name: string): unknown }
  | Readonly<Record<string, string | number | ReadonlyArray<string> | undefined>>

/** One allowance that a server reported. Times are milliseconds. */
export interface Quota {
  /** Tells the quotas of one server apart. */
  readonly name: string
  /** What it counts, such as `"tokens"`. Undefined for requests. */
  readonly unit: string | undefined
  /** Undefined when the server named only the reset. */
  readonly remaining: number | undefined
  readonly limit: number | undefined
  /** From the reply until the reset; 0 when that has passed. */
  readonly resetIn: number | undefined
  readonly window: number | undefined
  /** It refills bit by bit and is full at the reset. Otherwise nothing comes back before the reset. */
  readonly gradual: boolean
}

/** A quota whose remainder is known. */
export type Counted = Quota & { readonly remaining: number }

/** What the headers of a reply say about the server's limits. */
export interface RateLimitInfo {
  /** Milliseconds, from `retry-after-ms` or `Retry-After`. */
  readonly retryAfter: number | undefined
  readonly quotas: ReadonlyArray<Quota>
}

/** The value of a header, by its name in lower case. */
export type Lookup = (name: string) => string | undefined

/** The IETF unit of a cap on requests at once. */
export const CONCURRENT = "concurrent-requests"

/** Whether the headers had anything to go by. */
export const isStated = ({ remaining, resetIn }: Quota): boolean => remaining !== undefined || resetIn !== undefined
