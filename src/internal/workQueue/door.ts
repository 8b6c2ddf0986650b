import type { LimiterError } from "../../LimiterError.js"
import type { Abortable } from "../engine/abort.js"
import { flush } from "../engine/admission.js"
import { release } from "../engine/call.js"
import { Call, WAITING } from "../engine/state.js"
import { defaultCall } from "../options/call.js"

/** A producer that waits for room, as a call on a limiter that is paused while there is none. */
export class Producer extends Call implements Abortable {
  private readonly enter: () => void
  private readonly turnAway: (reason: unknown) => void

  constructor(enter: () => void, turnAway: (reason: unknown) => void) {
    super(defaultCall)
    this.enter = enter
    this.turnAway = turnAway
  }

  start(): boolean {
    release(this, true)
    this.enter()
    return true
  }

  refuse(error: LimiterError): void {
    this.turnAway(error)
  }

  abort(reason: unknown): void {
    if (this.state !== WAITING) return
    release(this)
    this.turnAway(reason)
    flush()
  }
}
