import type { LimiterError } from "../../LimiterError.js"
import * as Control from "../control.js"
import { flush } from "../engine/admission.js"
import { Call } from "../engine/call.js"
import { release } from "../engine/release.js"
import { submit } from "../engine/submit.js"
import { type Handle, Single } from "../handle.js"
import { type Host, isDue } from "../host.js"
import { type CallSpec, defaultCall } from "../options/call.js"
import { rateFields } from "../options/rate.js"
import * as S from "../options/schema.js"
import { defaultSettings } from "../options/settings.js"
import { rateStats } from "../rules/rates.js"
import type { RateLimitState } from "./model.js"
import { Pacer, pacingFields, type State } from "./pacer.js"
import { Reply } from "./reply.js"
import type { Input, Runner } from "./run.js"
import { nextRefill } from "./watchers.js"

const makeDecoder = () =>
  S.struct({
    limit: rateFields.limit,
    window: rateFields.window,
    algorithm: rateFields.algorithm,
    onRefused: S.callback<(error: LimiterError) => void>(),
    ...pacingFields
  }, ["limit", "window"])

let decode: ReturnType<typeof makeDecoder> | undefined

type RateState = RateLimitState<ReadonlyArray<unknown>, unknown>

/** A call that starts or is refused within `submit`. */
class NowOrNever extends Call {
  readonly start: () => void
  refusal: LimiterError | undefined = undefined

  constructor(spec: CallSpec, start: () => void) {
    super(spec)
    this.start = start
  }

  refuse(error: LimiterError): void {
    this.refusal = error
  }
}

/** Runs a call if a limiter of its own admits it now. Nothing ever waits. */
export class RateLimiter extends Pacer<ReturnType<NonNullable<typeof decode>>> {
  private readonly limiter: Handle
  private staleAt = Infinity

  constructor(host: Host, runner: Runner, options: unknown) {
    super(host, runner, decode ??= makeDecoder(), options)
    this.limiter = new Single({ ...defaultSettings, maxWait: 0 }, host)
    this.retune()
  }

  /** Time alone brings the allowance back. A fast refill shows once a frame, so that two readings in a row agree. */
  override getState(): State {
    const now = this.host.now()
    if (this.snapshot && isDue(this.staleAt, now)) this.snapshot = undefined
    if (this.snapshot === undefined) this.staleAt = nextRefill(this.limiter.peek().rates, now)
    return this.snapshot ??= this.describe(now)
  }

  protected accept(input: Input): Reply {
    const reply = new Reply()
    const call = new NowOrNever(defaultCall, () => {
      this.noteArgs(input)
      this.start(input, reply)
    })
    submit(call, this.limiter)
    const { refusal } = call
    if (refusal === undefined) {
      release(call)
      flush()
      return reply
    }
    const refused = this.refuse(refusal)
    this.host.shield(() => this.settings.onRefused?.(refusal))
    return refused
  }

  protected waiting(): number {
    return 0
  }

  protected dueAt(): number {
    return Infinity
  }

  protected runWaiting(): undefined {}

  protected takeWaiting(): ReadonlyArray<Reply> {
    return []
  }

  protected override forget(): void {
    Control.reset(this.limiter)
  }

  protected override retune(): void {
    const { algorithm, limit, window } = this.settings
    Control.update(this.limiter, { rate: { algorithm, limit, window } })
  }

  protected override changesAt(): number {
    this.getState()
    return this.closed ? Infinity : this.staleAt
  }

  protected override describe(now: number): RateState {
    const { nextIn, remaining, resetIn } = rateStats(this.limiter.peek().rates[0], now)
    return {
      ...super.describe(now),
      nextRunAt: nextIn > 0 ? this.wallTime(now + nextIn, now) : undefined,
      remaining: Math.floor(remaining),
      resetAt: resetIn > 0 ? this.wallTime(now + resetIn, now) : undefined
    }
  }
}
