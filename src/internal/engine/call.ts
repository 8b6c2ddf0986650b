import type { LimiterError } from "../../LimiterError.js"
import type { Limiter } from "../model/limiter.js"
import type { CallSpec } from "../options/call.js"
import type { Listing } from "../queue/line.js"
import { Waiter } from "../queue/waiter.js"
import type { Gate } from "./gate.js"
import type { Receipt } from "./receipt.js"

/** One way to be admitted: gates that must all agree. */
export interface Route {
  /** Each gate once, passive ones included. */
  readonly gates: ReadonlyArray<Gate>
  /** The member of an `any` that this route stands for. */
  readonly chosen: Limiter | undefined
}

/** Not yet submitted. */
export const NEW = 0
/** In the queue. */
export const WAITING = 1
/** Admitted, and holding its permits. */
export const RUNNING = 2
/** Finished, refused or cancelled. */
export const DONE = 3

/** The id of the next call. */
let nextId = 1

/** A request to start. The Effect API, the Promise API and the adapters each subclass it and share all the rest. */
export abstract class Call extends Waiter {
  readonly id: number = nextId++
  spec: CallSpec
  state: typeof NEW | typeof WAITING | typeof RUNNING | typeof DONE = NEW
  /** The time of arrival until the call starts, and then how long it waited. One field keeps waiters small. */
  private timing = 0
  listings: Listing | undefined = undefined
  /** What it was charged. Absent when there is nothing to record. */
  receipt: Receipt | undefined = undefined

  constructor(spec: CallSpec) {
    super()
    this.spec = spec
  }

  get call(): Call {
    return this
  }

  /** Milliseconds between arrival and start. */
  get waited(): number {
    return this.timing
  }

  set waited(millis: number) {
    this.timing = millis
  }

  /** Only for a call that has not started. */
  get arrivedAt(): number {
    return this.timing
  }

  set arrivedAt(time: number) {
    this.timing = time
  }

  /** The call is admitted: begin the task now, and `finish` the call when it ends. Must not throw. */
  abstract start(): void

  /** The call will never start. Must not throw. */
  abstract refuse(error: LimiterError): void

  /** The call has to wait. Runs inside `submit`, in the caller's context. */
  queued(): void {}

  /** The running call lost its slot in a shared store, and should stop. */
  revoke(_error: LimiterError): void {}
}
