/** What both clients do with a reply or a failure. They differ only in how they send. */
import {
  batch,
  both,
  cutToFit,
  defaultMaxWait,
  type Handle,
  includes,
  isHandle,
  type Registry,
  view
} from "../../internal/gateway.js"
import type { Cost } from "../../internal/model/call.js"
import type { Key } from "../../internal/model/options.js"
import { readCall } from "../../internal/options/call.js"
import { invalidCall } from "../../internal/options/errors.js"
import { timeUntil } from "../../internal/platform/instant.js"
import type { HeadersInput } from "../headers/model.js"
import { lookupIn, readRateLimit } from "../headers/read.js"
import { DEFAULT_MAX_HOLD, isOverload } from "../learning/feedback.js"
import { type History, historyOf } from "../learning/history.js"
import { BLIND_HOLD, type Sent } from "../learning/probing.js"
import type { Reply } from "../learning/reply.js"
import { type Lesson, teach } from "../learning/teach.js"
import { type Target, targetOf } from "../target.js"
import { everyKeyOf, holdEveryKey } from "./everyKey.js"
import { ESTIMATES, EXEMPT, hint, hintsOf, REQUEST } from "./hints.js"
import { type ClientSettings, readVerdict, type Verdict } from "./options.js"
import { type Outlook, Patience } from "./patience.js"
import { noteFault, noteSound, setAside, unspentMembers, untilSoundMember } from "./pool.js"
import { after, Received, type Responses } from "./received.js"
import { ResponseError } from "./responseError.js"
import { adviceIn, type Failure, isIdempotent, isPassingFault, Retries } from "./retries.js"
import { type Address, canStandIn, forgetRefusals, keepRefusal, standInFor } from "./standIn.js"

/** A request as it is sent, by the client whose responses are `R`. */
export interface Wire<R> {
  readonly headers: HeadersInput
  url(): URL | undefined
  /** Where a response came from, if the request was redirected. */
  redirectOf(response: R): URL | undefined
}

/** What the policy needs to know of the caller's request. */
export interface Outgoing<R> {
  /** The request as the user's functions see it. */
  readonly view: unknown
  readonly method: string
  readonly headers: HeadersInput
  /** Its body, if any, can be sent again. */
  readonly replayable: boolean
  readonly responses: Responses<R>
  /** The key that the request would have at another URL. */
  keyAt(url: URL): Key | PromiseLike<Key>
  /** Turns what a function of the user's gives into a value or a promise. */
  resolve(answer: unknown): unknown
}

/** An attempt that has been admitted. */
export interface Admitted<R> {
  /** The member of an `any` that admitted it, or else the request's limiter. */
  readonly limiter: Handle
  /** From 1. */
  readonly number: number
  /** Call it just before sending. */
  send(wire: Wire<R>): Attempt<R>
}

/** An attempt that is about to be sent. */
export interface Attempt<R> {
  /** The response to use in place of sending, if there is one. */
  readonly standIn: Response | undefined
  /** Feeds the reply to the limiter, and says what to do with it. Fails as `classify` does. */
  judge(received: Received<R & Reply>): Judgement | Promise<Judgement>
}

/** A reply fails its attempt, or goes to the caller. Then its slot is taken until `held` resolves. */
export interface Judgement {
  readonly failure?: Failure
  readonly held?: Promise<void> | undefined
}

/** What an attempt knows of itself. */
interface Started<R> {
  /** The limiter that stands for the budget which it spends: the request's own, or a member of that. */
  readonly sender: Handle
  readonly wire: Wire<R>
  readonly sent: Sent
  /** A stand-in answers it. */
  readonly withheld: boolean
  address(): Address
  settle(actual: Cost): void
}

const addressOf = (wire: Wire<never>): Address => {
  const url = wire.url()
  const credentials = ["authorization", "x-api-key", "api-key", "x-goog-api-key", "cookie"].map(lookupIn(wire.headers))
  return { account: JSON.stringify([url?.origin, ...credentials]), route: url?.pathname.split("/")[1] ?? "" }
}

const accepted: Reply = { status: 200, headers: {} }

/** The attempts at one request. */
export class Attempts<R extends Reply> {
  readonly target: Target
  readonly retries: Retries
  private readonly source: Handle | Registry
  private readonly settings: ClientSettings
  private readonly request: Outgoing<R>
  private readonly everyKey: Handle | undefined
  private readonly idempotent: boolean | undefined
  private begun = 0
  private faults = 0
  private failedAt: Handle | undefined = undefined
  /** The latest attempt, once it is sent. */
  private latest: Started<R> | undefined = undefined
  /** One for each limiter that has answered, since their successes cannot be compared. */
  private readonly patience = new Map<History, Patience>()
  /** The members of a pool that cannot serve it. */
  private readonly turnedAway = new Set<Handle>()

  /** Runs the user's functions of the request. Throws `InvalidCall`, or what they throw. */
  constructor(source: Handle | Registry, settings: ClientSettings, request: Outgoing<R>, key: Key) {
    const target = targetOf(source, settings, request.view, () => key)
    const idempotent = typeof settings.idempotent === "function"
      ? settings.idempotent(request.view)
      : settings.idempotent
    if (idempotent !== undefined && typeof idempotent !== "boolean") {
      throw invalidCall("idempotent()", idempotent, "true, false or undefined")
    }
    const exempt = hintsOf(settings.key)[EXEMPT]?.(String(key))
    this.everyKey = exempt ? undefined : everyKeyOf(source, settings.classify !== undefined)
    const handle = this.everyKey ? both(target.handle, this.everyKey) : target.handle
    const { call } = target
    const cost = hintsOf(settings.cost)[ESTIMATES] ? cutToFit(handle, call.cost as Record<string, number>) : call.cost
    this.target = { ...target, handle, call: { ...call, cost } }
    this.retries = new Retries(settings.retry, request.resolve)
    this.source = source
    this.settings = settings
    this.request = request
    this.idempotent = idempotent
  }

  /** Call it as the attempt's task begins. `chosen` is the member of an `any`, and `settle` corrects the cost. */
  begin(chosen: Handle | undefined, settle: (actual: Cost) => void): Admitted<R> {
    const { own } = this.target
    // A member of `within` is not the server's to change.
    const sender = chosen && includes(own, chosen) ? chosen : own
    // Ties the history to the busy key, so that no number of other keys pushes it out.
    historyOf(sender)
    const number = ++this.begun
    this.latest = undefined
    const sent = { at: own.host.now(), beside: view(sender).running - 1, repeated: number > 1 }
    const send = (wire: Wire<R>): Attempt<R> => {
      const address = () => addressOf(wire)
      const standIn = standInFor(sender, address)
      const started = this.latest = { sender, wire, sent, withheld: standIn !== undefined, address, settle }
      return { standIn, judge: (received) => this.judge(received, started) }
    }
    return { limiter: chosen ?? own, number, send }
  }

  receive(response: R): Received<R> {
    return new Received(response, this.request.responses, this.target.own.host)
  }

  /** No reply came, so the server may have done the work. */
  unanswered(error: unknown): Failure {
    if (this.latest) this.noteHealth(this.latest, true)
    return { error, repeatable: this.isOpen() && this.isIdempotent(), wait: this.waitAfter(this.latest?.sender) }
  }

  private judge(received: Received<R>, started: Started<R>): Judgement | Promise<Judgement> {
    const { classify } = this.settings
    const redirect = started.wire.redirectOf(received.response)
    const { status } = received.response
    if (!isOverload(status)) this.noteHealth(started, isPassingFault(status))
    const answer = classify && received.lend(true, (copy) => this.request.resolve(classify(this.withRequest(copy))))
    return after(answer, (answer) => {
      const verdict = answer === undefined ? {} : readVerdict(answer)
      return after(this.answererAt(redirect, started), (answerer) => {
        // Nothing starts until the limiter and the copy of its refusal are both up to date.
        const lesson = batch(() => this.teach(answerer, received, verdict, started))
        const failure = this.failureOf(received, lesson, verdict, answerer, started, redirect !== undefined)
        if (failure === undefined) return { held: this.deliver(received, started) }
        if (lesson.refused || hintsOf(this.settings.cost)[ESTIMATES]) this.refund(started)
        return { failure }
      })
    })
  }

  /** The limiter of the host that answered. */
  private answererAt(redirect: URL | undefined, { sender, wire }: Started<R>): Handle | Promise<Handle> {
    const { request, source } = this
    if (redirect === undefined || isHandle(source) || redirect.host === wire.url()?.host) return sender
    return after(request.keyAt(redirect), (key) => {
      const { own } = targetOf(source, {}, undefined, () => key)
      return view(own) === view(sender) ? sender : own
    })
  }

  private teach(answerer: Handle, received: Received<R>, verdict: Verdict, started: Started<R>): Lesson {
    const { everyKey, maxHold, settings, source, target: { call, own } } = this
    const { address, sender, sent } = started
    const { response } = received
    const history = historyOf(answerer)
    const plight = this.patience.get(history)?.plight(history)
    const lesson = teach(answerer, response, settings, {
      sent,
      cost: call.cost,
      plight,
      standsIn: canStandIn(sender, address),
      pool: sender === own ? undefined : () => unspentMembers(own),
      foreign: verdict.holdAll && !isHandle(source),
      ...verdict
    })
    const { hopeless, refused, retryAfter } = lesson
    // The first host has done its part. The other's quotas still bind the requests that it sends there.
    if (answerer !== sender) {
      teach(sender, refused || isOverload(response.status) ? accepted : response, settings, { sent })
    }
    const hold = retryAfter ?? Math.min(BLIND_HOLD, maxHold)
    if (refused && verdict.holdAll && !hopeless) holdEveryKey(source, hold, hintsOf(settings.key)[EXEMPT])
    else if (!refused && everyKey) teach(everyKey, accepted, settings)
    if (started.withheld) return lesson
    if (hopeless && answerer === sender) {
      keepRefusal(sender, address, received, retryAfter, maxHold)
    } else forgetRefusals(sender, address)
    return lesson
  }

  private failureOf(
    received: Received<R>,
    lesson: Lesson,
    verdict: Verdict,
    answerer: Handle,
    started: Started<R>,
    redirected: boolean
  ): Failure | undefined {
    const { maxHold } = this
    const { limited, refused, retryAfter } = lesson
    const { response } = received
    const { headers, status } = response
    const advice = verdict.retry ?? adviceIn(status, headers)
    const movesOn = this.movesOn(started.sender, lesson, verdict)
    if (!refused && !isPassingFault(status) && !advice && !movesOn) return undefined
    const { host } = answerer
    const stated = verdict.retryAfter ?? readRateLimit(headers, host.wall()).retryAfter
    // The next attempt goes through the first host's limiter, which knows nothing of the other's hold.
    const held = answerer === started.sender ? 0 : timeUntil(view(answerer).heldUntil, host.now())
    const error = new ResponseError(response, retryAfter ?? stated ?? (held || undefined))
    // A 503 that merely shows an empty quota may come from the very request that emptied it.
    const unprocessed = verdict.refused ?? (refused && (!isOverload(status) || stated !== undefined))
    // After a redirect the reply is about another request, and the first may have done its work.
    const harmless = (((movesOn && verdict.spent) || (advice ?? unprocessed)) && !redirected)
      || (advice !== false && this.isIdempotent())
    return {
      error,
      repeatable: harmless && (movesOn || (error.retryAfter ?? 0) <= maxHold) && this.isOpen(),
      limited: limited || (movesOn && !isOverload(status)),
      outlook: movesOn
        ? "closed"
        : refused || isOverload(status)
        ? this.outlookAfter(lesson, answerer, started.sent)
        : undefined,
      movesOn,
      wait: this.waitAfter(lesson.hopeful ? undefined : started.sender),
      discard: () => received.discard()
    }
  }

  /** Without `prepare` the members of a pool all send the same, so none is to blame for a fault. */
  private noteHealth({ sender }: Started<R>, isFault: boolean): void {
    const { own } = this.target
    if (sender === own || this.settings.prepare === undefined) return
    if (isFault) noteFault(own, sender, ++this.faults === 1, this.maxHold)
    else noteSound(sender)
  }

  /** Whether the request leaves a member of a pool, which is set aside, for another. */
  private movesOn(sender: Handle, { down, hopeless }: Lesson, { spent }: Verdict): boolean {
    const { maxHold, target: { own }, turnedAway } = this
    if (sender === own || !(spent || hopeless || down)) return false
    return setAside(own, sender, spent || hopeless ? "spent" : "down", maxHold, turnedAway)
  }

  /** A request that fails twice running at the only free member keeps its other retries for one that has been working. */
  private waitAfter(failedAt: Handle | undefined): number {
    const again = failedAt !== undefined && failedAt === this.failedAt && this.settings.prepare !== undefined
    this.failedAt = failedAt
    return again ? untilSoundMember(this.target.own, failedAt, this.longestWait) : 0
  }

  private outlookAfter(lesson: Lesson, answerer: Handle, { at }: Sent): Outlook {
    const history = historyOf(answerer)
    const patience = this.patience.get(history) ?? new Patience()
    this.patience.set(history, patience)
    return patience.after(lesson, history, at, this.longestWait)
  }

  private get longestWait(): number {
    const { call, handle } = this.target
    return Math.min(this.maxHold, readCall(call).maxWait ?? defaultMaxWait(handle))
  }

  /** Has the cost settled, and gives what the slot must wait for. */
  private deliver(received: Received<R>, started: Started<R>): Promise<void> | undefined {
    const { holdUntil, settle } = this.settings
    const report = (error: unknown): void => this.target.own.host.logError("settle failed", error)
    let settled: unknown
    try {
      settled = settle && after(
        received.lend(false, (copy) => this.request.resolve(settle(this.withRequest(copy)))),
        (actual) => actual == null ? undefined : started.settle(actual as Cost)
      )
    } catch (error) {
      report(error)
    }
    // A caller that cancels the body breaks the copy too, which is nobody's mistake.
    if (settled instanceof Promise) settled = settled.catch((error) => received.brokeWith(error) || report(error))
    const body = holdUntil === "body" ? received.share() : undefined
    return body?.unlessAbandoned(Promise.all([body.ended, settled]))
  }

  /** Where costs are estimates, a refused attempt has used none of its units, nor has any that fails under a preset. */
  private refund({ settle }: Started<R>): void {
    const { cost } = this.target.call
    if (this.settings.settle === undefined || typeof cost !== "object") return
    settle(Object.fromEntries(Object.keys(cost).map((unit) => [unit, 0])))
  }

  private get maxHold(): number {
    return this.settings.maxHold ?? DEFAULT_MAX_HOLD
  }

  private withRequest(copy: Response): Response {
    return hint(copy, { [REQUEST]: this.request.view })
  }

  private isOpen(): boolean {
    return this.request.replayable && !view(this.target.own).closed
  }

  private isIdempotent(): boolean {
    return this.idempotent ?? isIdempotent(this.request.method, this.request.headers)
  }
}
