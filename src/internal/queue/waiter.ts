import type { Call, Route } from "../engine/call.js"
import type { CallInfo } from "../model/call.js"
import type { Run } from "./run.js"

/**
 * A place in a queue. A call is its own waiter, which saves an object per call; under `any` it has one more waiter
 * for each further way to be admitted.
 */
export abstract class Waiter {
  abstract readonly call: Call
  /** The gates this waiter needs. */
  route: Route | undefined = undefined
  run: Run | undefined = undefined
  /** Where in its run. */
  slot = 0
  /** The call's next waiter. */
  twin: Waiter | undefined = undefined
}

/** A further waiter of a call. */
export class Twin extends Waiter {
  readonly call: Call

  constructor(call: Call) {
    super()
    this.call = call
  }
}

/** A call as users see it. */
export const infoOf = ({ id, spec }: Call): CallInfo => ({
  id,
  cost: spec.cost ?? 1,
  permits: spec.permits,
  priority: spec.priority,
  tenant: spec.tenant,
  meta: spec.meta
})
