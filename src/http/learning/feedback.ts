/** From a server's reply to changes in a limiter. */
import { attachRule, type Handle, holdFor, revise, type Rule, view } from "../../internal/gateway.js"
import type { DurationInput } from "../../internal/model/options.js"
import { invalidOptions } from "../../internal/options/errors.js"
import * as S from "../../internal/options/fields.js"
import { CONCURRENT, type Counted, type HeadersInput, type Quota } from "../headers/model.js"
import { readRateLimit } from "../headers/read.js"
import { type AnyLimiter, limiterField } from "../target.js"
import { QuotaRule } from "./quotaRule.js"
import { Ramp, RecoveryRule } from "./ramp.js"
import { nextRefillIn } from "./reading.js"

/** The part of a response that tells of limits. The responses and errors of most SDKs have this shape. */
export interface Reply {
  readonly status: number
  readonly headers: HeadersInput
}

/** The options of `applyFeedback`. */
export interface FeedbackOptions {
  /** The longest wait that a server may impose. Beyond it, callers get its response. Default 2 minutes. */
  readonly maxHold?: DurationInput | undefined
}

/** What a reply meant. */
export interface Feedback {
  /** The server turned the request away because of a limit. */
  readonly refused: boolean
  /** For a refusal: the milliseconds that the server asked for, if it did. Beyond `maxHold`, no hold was set. */
  readonly retryAfter: number | undefined
}

/** Above a minute, since the reset of a one-minute window can be stated as 61 seconds away. */
export const DEFAULT_MAX_HOLD = 120_000

/** Milliseconds to hold after a refusal that names no time. */
const BLIND_HOLD = 1000

/** The server chooses the units, and each takes a rule. */
const MAX_UNITS = 8

const isSpent = ({ remaining, unit }: Counted): boolean => remaining < 1 && unit !== CONCURRENT

/** A reset without a count is of use only on a 429, which shows that nothing is left. */
const counted = (quotas: ReadonlyArray<Quota>, status: number): Array<Counted> =>
  quotas.flatMap(({ remaining, ...quota }) =>
    remaining === undefined && status !== 429 ? [] : { ...quota, remaining: remaining ?? 0 }
  )

const interpret = (status: number, quotas: ReadonlyArray<Counted>, retryAfter: number | undefined): Feedback => {
  const spent = quotas.filter(isSpent)
  const refused = status === 429
    || ((status === 403 || status === 503) && (retryAfter !== undefined || spent.length > 0))
  if (!refused) return { refused, retryAfter: undefined }
  const longest = spent.reduce((wait, quota) => Math.max(wait, nextRefillIn(quota) ?? 0), 0)
  return { refused, retryAfter: retryAfter ?? (longest || undefined) }
}

const attached = <R extends Rule>(handle: Handle, rule: R): R => {
  attachRule(handle, rule)
  return rule
}

// Rules are looked up on each reply, because `reset` and eviction drop them.
const quotaRules = (handle: Handle): Array<QuotaRule> => view(handle).rules.filter((rule) => rule instanceof QuotaRule)

const recoveryRule = (handle: Handle): RecoveryRule | undefined =>
  view(handle).rules.find((rule) => rule instanceof RecoveryRule)

const learnQuotas = (handle: Handle, quotas: ReadonlyArray<Counted>, now: number, maxHold: number): void => {
  for (const unit of new Set(quotas.map((quota) => quota.unit))) {
    const rules = quotaRules(handle)
    const rule = rules.find((each) => each.unit === unit)
      ?? (rules.length < MAX_UNITS ? attached(handle, new QuotaRule(unit, view(handle))) : undefined)
    rule?.learn(quotas.filter((quota) => quota.unit === unit), now, maxHold)
  }
}

/** Holds the limiter, and has it start carefully afterwards. */
const backOff = (handle: Handle, hold: number, now: number): void => {
  const rule = recoveryRule(handle) ?? attached(handle, new RecoveryRule())
  const { heldUntil, running } = view(handle)
  const from = Math.max(now + hold, heldUntil)
  // With no pause, the calls still in flight are the probes.
  rule.ramp = new Ramp(from, from > now ? 0 : Math.max(0, running - 1))
  if (hold > 0) holdFor(handle, hold)
}

/** Makes a limiter follow a reply. Call it before the reply's slot is freed, or the next call starts uninformed. */
export const learnFrom = (handle: Handle, { headers, status }: Reply, maxHold: number): Feedback => {
  const info = readRateLimit(headers, handle.host.wall())
  const quotas = counted(info.quotas, status)
  const feedback = interpret(status, quotas, info.retryAfter)
  revise(handle, (now) => {
    if (!feedback.refused) {
      recoveryRule(handle)?.ramp.noteAccepted(now)
      for (const rule of quotaRules(handle)) rule.noteAccepted(now)
    }
    learnQuotas(handle, quotas, now, maxHold)
    if (feedback.refused) {
      const wait = feedback.retryAfter ?? Math.min(BLIND_HOLD, maxHold)
      const hold = wait > maxHold ? 0 : wait
      if (info.retryAfter !== undefined) quotaRules(handle).forEach((rule) => rule.probeBy(now + hold))
      backOff(handle, hold, now)
    }
    if (quotas.some(isSpent)) return "later"
  })
  return feedback
}

let decode: S.Field<{ readonly maxHold?: number | undefined }> | undefined

/**
 * Makes a limiter follow a reply that some other client fetched: it learns the quotas, and holds after a refusal.
 * Call it inside the limited task, for errors too. Throws `InvalidOptions`.
 *
 * @example
 * await limiter.run(async () => {
 *   const response = await sdk.send(request)
 *   applyFeedback(limiter, response)
 *   return response
 * })
 */
export const applyFeedback = (limiter: AnyLimiter, reply: Reply, options: FeedbackOptions = {}): Feedback => {
  const handle = limiterField(limiter, "limiter")
  const { maxHold = DEFAULT_MAX_HOLD } = (decode ??= S.struct({ maxHold: S.duration }))(options, "")
  if (!Number.isInteger(reply?.status)) throw invalidOptions("reply.status", reply?.status, "an HTTP status code")
  return learnFrom(handle, reply, maxHold)
}
