/** From a server's reply to changes in a limiter. */
import { attachRule, type Handle, holdFor, revise, type Rule, view } from "../../internal/gateway.js"
import type { Counted } from "../headers/model.js"
import type { Controller } from "./controller.js"
import { ControllerRule } from "./controllerRule.js"
import {
  DEFAULT_MAX_HOLD,
  type Feedback,
  type FeedbackSettings,
  type Known,
  type Meaning,
  meaningOf
} from "./feedback.js"
import { historyOf } from "./history.js"
import { BLIND_HOLD, type Sent } from "./probing.js"
import { QuotaRule } from "./quotaRule.js"
import type { Reply } from "./reply.js"

/** Why a request is refused time and again while others get through: for its own sake, or because they crowd it out. */
export type Plight = "broken" | "starved"

/** What a client knows of an exchange beyond the reply. */
export interface Exchange extends Known {
  readonly sent?: Sent | undefined
  readonly plight?: Plight | undefined
  /** The limit that refused it is one for many limiters, and says nothing of this one's rate. */
  readonly foreign?: boolean | undefined
  /** It can answer for a server that is not worth waiting for, so the limiter need not be held then. */
  readonly standsIn?: boolean | undefined
  /** The members of its pool, any of which may take the next attempt. */
  readonly pool?: (() => ReadonlyArray<Handle>) | undefined
}

/** What a reply means for its request. */
export interface Lesson extends Feedback {
  /** It was turned away for a limit, whether the reply says so or the server's earlier replies do. */
  readonly limited: boolean
  /** The server has been accepting, and may well again within `maxHold` of its first refusal. */
  readonly hopeful: boolean
  /** The server has refused for longer than `maxHold` and accepted nothing, or says that it will. */
  readonly hopeless: boolean
  /** It has failed every request for a while, and they are no longer held back. */
  readonly down: boolean
  /** The limiter spaces its requests because of replies like this. */
  readonly paced: boolean
}

/** The server chooses the units, and each takes a rule. */
const MAX_UNITS = 8

const attached = <R extends Rule>(handle: Handle, rule: R): R => {
  attachRule(handle, rule)
  return rule
}

// Rules are looked up on each reply, because `reset` and eviction drop them.
const quotaRules = (handle: Handle): Array<QuotaRule> => view(handle).rules.filter((rule) => rule instanceof QuotaRule)

/** There from a limiter's first refusal until it is reset or evicted. */
export const controllerRule = (handle: Handle): ControllerRule | undefined =>
  view(handle).rules.find((rule) => rule instanceof ControllerRule)

const controllerOf = (handle: Handle, now: number): Controller =>
  (controllerRule(handle) ?? attached(handle, new ControllerRule(view(handle)))).begin(now, historyOf(handle))

const mayOpen = (handle: Handle, sentAt: number, now: number): boolean =>
  historyOf(handle).total > 0 && (controllerRule(handle)?.current(now)?.mayOpen(sentAt) ?? true)

const learnQuotas = (handle: Handle, quotas: ReadonlyArray<Counted>, now: number, maxHold: number): void => {
  for (const unit of new Set(quotas.map((quota) => quota.unit))) {
    const rules = quotaRules(handle)
    const rule = rules.find((each) => each.unit === unit)
      ?? (rules.length < MAX_UNITS ? attached(handle, new QuotaRule(unit, view(handle), now)) : undefined)
    rule?.learn(quotas.filter((quota) => quota.unit === unit), now, maxHold)
  }
}

/** Holds the limiter for a wait that says nothing of its rate, and has it start carefully afterwards. */
export const backOff = (handle: Handle, hold: number, now: number): void => {
  controllerOf(handle, now).obey(now, hold)
  controllerRule(handle)!.noteReply(now, now)
  holdFor(handle, hold)
}

/** A refusal, or a reply that may be one. */
const noteRefused = (
  handle: Handle,
  { overload, quotas, refused, retryAfter, spent, stated }: Meaning,
  sent: Sent,
  { learn, maxHold }: { readonly learn: boolean; readonly maxHold: number },
  { foreign, plight, standsIn }: Exchange,
  now: number
): void => {
  const tooLong = (retryAfter ?? 0) > maxHold
  const wait = tooLong ? 0 : retryAfter
  if (refused && stated) { for (const rule of quotaRules(handle)) rule.probeBy(now + wait!) }
  const explained = spent && wait !== undefined
    && quotaRules(handle).filter((rule) => rule.noteRefused(now, sent.at)).length > 0
  if (plight === "broken") controllerRule(handle)?.current(now)?.doubtPace()
  if (!learn || tooLong || explained) {
    return refused ? backOff(handle, wait ?? Math.min(BLIND_HOLD, maxHold), now) : undefined
  }
  const controller = controllerOf(handle, now)
  const counted = quotas.some(({ limit = 0, remaining }) => remaining < 1 && limit >= 1)
  const pause = controller.noteRefused(now, { certain: refused, wait, counted, overload, sent, maxHold })
  if (foreign) controller.keepPace()
  if (controller.isDown && standsIn && wait !== undefined) return controller.release(now)
  // As a hold, a long pause shows in `stats`, refuses calls that cannot wait for it, and reaches a fleet.
  holdFor(handle, Math.max(wait ?? 0, refused && pause >= Math.min(BLIND_HOLD, maxHold) ? pause : 0))
}

/** Makes a limiter follow a reply. Call it before the reply's slot is freed, or the next call starts uninformed. */
export const teach = (handle: Handle, reply: Reply, settings: FeedbackSettings, exchange: Exchange = {}): Lesson => {
  const { maxHold = DEFAULT_MAX_HOLD } = settings
  const history = historyOf(handle)
  // A caller of `applyFeedback` that passes only its errors gives nothing to measure a rate by.
  const partial = exchange.sent === undefined && history.total === 0 && view(handle).finished > view(handle).failed
  const learn = (settings.learn ?? true) && !partial
  const meaning = meaningOf(reply, exchange, handle.host.wall(), maxHold)
  const { accepted, doubtful, quotas, refused, retryAfter } = meaning
  const turnedAway = refused || (doubtful && learn)
  const now = handle.host.now()
  const sent = exchange.sent ?? controllerRule(handle)?.guessSent(now) ?? { at: now, beside: view(handle).running - 1 }
  if (accepted) history.noteAccepted(now, sent, view(handle).running)
  else history.noteReply(now, sent.at)
  if (turnedAway || quotas.length > 0 || view(handle).rules.length > 0) {
    revise(handle, (now) => {
      const controller = controllerRule(handle)?.current(now)
      if (accepted) controller?.noteAccepted(now, sent)
      if (accepted && exchange.plight) controller?.trustRefusals()
      if (!refused) { for (const rule of quotaRules(handle)) rule.noteAccepted(now) }
      if (quotas.length > 0 && !turnedAway && quotaRules(handle).length === 0) controller?.forget()
      learnQuotas(handle, quotas, now, maxHold)
      if (turnedAway) noteRefused(handle, meaning, sent, { learn, maxHold }, exchange, now)
      controllerRule(handle)?.noteReply(now, sent.at)
      if (meaning.spent) return "later"
    })
  }
  const controller = turnedAway ? controllerRule(handle)?.current(now) : undefined
  const limited = refused
    || (doubtful && controller !== undefined && controller.hasProof && controller.isActive && !controller.isDown)
  return {
    refused,
    retryAfter,
    limited,
    hopeful: limited && learn && [handle, ...exchange.pool?.() ?? []].some((each) => mayOpen(each, sent.at, now)),
    hopeless: refused && ((retryAfter ?? 0) > maxHold || (controller?.isDown ?? false)),
    down: controller?.isDown ?? false,
    paced: controller !== undefined && controller.isActive && (refused || !controller.saysSo)
  }
}
