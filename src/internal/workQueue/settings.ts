import { invalidOptions } from "../options/errors.js"
import * as S from "../options/fields.js"
import { decodeRetry } from "../options/retry.js"
import { updateFields } from "../options/settings.js"

type Hook = (result: unknown, item: unknown) => unknown

/** The options of a work queue that are not those of its limiter. */
export const queueFields = {
  startAt: S.count(1),
  retry: decodeRetry,
  releaseOnAbort: S.flag,
  perItem: S.callback<(item: unknown) => object | undefined>(),
  onSuccess: S.callback<Hook>(),
  onError: S.callback<Hook>(),
  onRefused: S.callback<Hook>()
}

/** Checked, and with whatever one API adds to them. */
export type QueueSettings = S.Decoded<typeof queueFields> & { readonly timeout?: number | undefined }

/** The options that belong to the queue's limiter. `paused` does not: a queue has more reasons to hold its items. */
export const limitsOf = (options: object): object =>
  Object.fromEntries(Object.entries(options).filter(([key]) => key in updateFields && key !== "paused"))

/** Throws `InvalidOptions` for a threshold that a full queue would not reach. */
export const checkThreshold = (startAt = 1, capacity: number): void => {
  if (startAt > Math.max(1, capacity)) throw invalidOptions("startAt", startAt, `at most queue.capacity, ${capacity}`)
}
