/** What both clients do with a reply or a failure. They differ only in how they send. */
import { view } from "../../internal/gateway.js"
import type { Key, RetryOptions } from "../../internal/model/options.js"
import { notPromised } from "../../internal/options/errors.js"
import * as S from "../../internal/options/fields.js"
import { decodeRetry, type RetrySettings } from "../../internal/options/retry.js"
import type { HeadersInput } from "../headers/model.js"
import { lookupIn, readRateLimit } from "../headers/read.js"
import { DEFAULT_MAX_HOLD, feedbackFields, type FeedbackOptions, isOverload, learnFrom } from "../learning/feedback.js"
import type { Reply } from "../learning/reply.js"
import { type Target, targetFields, type TargetOptions } from "../target.js"

/** The options of a client whose requests have the type `Request`. */
export interface ClientOptions<Request> extends TargetOptions<Request>, FeedbackOptions {
  /** With a `Keyed`: the key of a request. Default: its host, with the port. */
  readonly key?: ((request: Request) => Key) | undefined
  /** Attempts after the first, or retry options. Default 3. `while` sees a `ResponseError` or the transport's error. */
  readonly retry?: number | RetryOptions | undefined
}

/** The fields of `ClientOptions`. */
export const clientFields = { ...targetFields, ...feedbackFields, retry: decodeRetry }

/** Checked `ClientOptions`. */
export type ClientSettings = S.Decoded<typeof clientFields>

/**
 * How a refusal or a passing server fault appears to `retry.while`, to events and to an adaptive cap. The caller never
 * gets it, only its response.
 */
export class ResponseError<Response = unknown> extends Error {
  override readonly name = "ResponseError"
  readonly status: number
  /** Milliseconds that the server asked for, if it did. */
  readonly retryAfter: number | undefined
  readonly response: Response

  constructor(response: Response & { readonly status: number }, retryAfter: number | undefined) {
    super(`The server answered ${response.status}`)
    this.status = response.status
    this.retryAfter = retryAfter
    this.response = response
  }
}

/** What the policy needs to know of a request. */
export interface Outgoing {
  readonly method: string
  readonly headers: HeadersInput
  /** Its body, if any, can be sent again. */
  readonly replayable: boolean
}

/** Whether a body is a value, as against a stream or an iterator that sending uses up. */
export const isReplayable = (body: unknown): boolean =>
  typeof body !== "object" || body === null
  || !(Symbol.asyncIterator in body || "getReader" in body || "pipe" in body || "next" in body)

const DEFAULT_RETRIES = 3
const idempotentMethods = ["GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE", "QUERY"]
const passingFaults = [408, 500, 502, 503, 504, 529]

/** The attempts at one request. It decides while the response is at hand, so that one about to be dropped is freed. */
export class Attempts {
  /** For the library's retry schedule, which supplies the back-off. */
  readonly retry: RetrySettings
  private readonly target: Target
  private readonly settings: ClientSettings
  private readonly request: Outgoing
  private failures = 0
  /** Set while the latest failure is one to try again. A limiter's own refusal never is. */
  private granted: { readonly error: unknown } | undefined = undefined

  constructor(target: Target, settings: ClientSettings, request: Outgoing) {
    this.target = target
    this.settings = settings
    this.request = request
    this.retry = { ...settings.retry, times: Infinity, while: (error) => this.willRetry(error) }
  }

  willRetry(error: unknown): boolean {
    return this.granted !== undefined && this.granted.error === error
  }

  /** Feeds a reply to the limiter. Gives the error to fail the attempt with, unless the reply is an ordinary one. */
  replied<R extends Reply>(response: R): ResponseError<R> | undefined {
    const { maxHold = DEFAULT_MAX_HOLD } = this.settings
    const { headers, status } = response
    const { own } = this.target
    const feedback = learnFrom(own, response, this.settings)
    if (!feedback.refused && !passingFaults.includes(status)) return undefined
    const stated = readRateLimit(headers, own.host.wall()).retryAfter
    const error = new ResponseError(response, feedback.retryAfter ?? stated)
    // A 503 that merely shows an empty quota may come from the very request that emptied it.
    const unprocessed = feedback.refused && (!isOverload(status) || stated !== undefined)
    this.decide(error, (error.retryAfter ?? 0) <= maxHold && (unprocessed || this.isIdempotent()))
    return error
  }

  /** No reply came, so the server may have done the work. */
  failed(error: unknown): void {
    this.decide(error, this.isIdempotent())
  }

  private isIdempotent(): boolean {
    const { headers, method } = this.request
    return idempotentMethods.includes(method.toUpperCase()) || lookupIn(headers)("idempotency-key") !== undefined
  }

  private decide(error: unknown, safe: boolean): void {
    const { times = DEFAULT_RETRIES, while: wanted } = this.settings.retry ?? {}
    this.granted = undefined
    if (!safe || !this.request.replayable || ++this.failures > times || view(this.target.own).closed) return
    if (notPromised("retry.while()", wanted?.(error, this.failures)) ?? true) this.granted = { error }
  }
}
