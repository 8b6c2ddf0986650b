import type { LimiterError } from "../../LimiterError.js"
import { flush, flushLater } from "../engine/admission.js"
import { release, submit } from "../engine/call.js"
import { Handle } from "../engine/handle.js"
import { Call } from "../engine/state.js"
import type { Outcome } from "../model/call.js"
import type { Limiter } from "../model/limiter.js"
import type { CallOptions } from "../model/options.js"
import { type CallSpec, readCall } from "../options/call.js"
import { handOver } from "./handOver.js"

/** A call whose task is the rest of a request's handling. */
export interface Visit {
  /** Gives the refusal, or undefined once the call is admitted. */
  readonly answer: Promise<LimiterError | undefined>
  /** Under `any`, the member that admitted it. */
  readonly chosen: Limiter | undefined
  /** Frees the slot or the place in the queue. No outcome: the client has gone. Safe to repeat. */
  end(outcome: Outcome | undefined): void
}

class VisitCall extends Call implements Visit {
  readonly answer: Promise<LimiterError | undefined>
  private tell!: (refusal: LimiterError | undefined) => void

  constructor(spec: CallSpec) {
    super(spec)
    this.answer = new Promise((resolve) => this.tell = resolve)
  }

  get chosen(): Limiter | undefined {
    return this.route!.chosen
  }

  override get lags(): boolean {
    return true
  }

  start(): boolean {
    handOver(this, () => this.tell(undefined))
    return true
  }

  refuse(error: LimiterError): void {
    this.tell(error)
  }

  end(outcome: Outcome | undefined): void {
    release(this, outcome?.ok, outcome && (outcome.ok ? outcome.value : outcome.error))
    // The requests behind one that has gone may be on the same dead socket, and should not be charged.
    if (outcome === undefined) flushLater()
    else flush()
  }
}

/** Submits a request. Throws `InvalidCall`, or what the user's `perKey` throws. */
export const visit = (handle: Handle, options: CallOptions): Visit => {
  const call = new VisitCall(readCall(options))
  submit(call, handle)
  return call
}
