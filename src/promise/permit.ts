import { handOver } from "../internal/calls/handOver.js"
import { flush } from "../internal/engine/admission.js"
import { release } from "../internal/engine/call.js"
import { callKeys } from "../internal/options/call.js"
import { Context, GuardedCall, noGuards, type Owner } from "./call.js"
import { readPlan } from "./plan.js"
import type { AcquireOptions, Permit } from "./types.js"

const acquireKeys = [...callKeys, "signal"]

class HeldPermit extends Context implements Permit {
  readonly release: () => void

  constructor(call: PermitCall) {
    super(call)
    this.release = () => call.end()
  }

  [Symbol.dispose](): void {
    this.release()
  }
}

/** A call whose task is whatever the holder does until it releases. */
class PermitCall extends GuardedCall {
  override get lags(): boolean {
    return true
  }

  end(): void {
    this.answer(true, undefined)
    this.stopCountingAsAbandoned()
    release(this, true, undefined)
    flush()
  }

  protected override launch(): void {
    handOver(this, () => this.task(new HeldPermit(this)))
  }
}

/** Waits for a turn. Once it has come, the caller's signal fires the permit's and frees nothing. */
export const acquirePermit = (owner: Owner, options: AcquireOptions | undefined): Promise<Permit> =>
  new Promise<unknown>((resolve) => {
    const { guards = noGuards, spec } = readPlan(options, acquireKeys)
    new PermitCall(owner, spec, resolve, resolve, guards).enter()
  }) as Promise<Permit>
