/**
 * What is left to do after a change: gates to look at, and refusals to deliver. State changes first and users' code
 * runs afterwards, from one loop, so a task that calls back into a limiter sees whole state and adds no stack.
 */
import type { LimiterError } from "../../LimiterError.js"
import type { Call } from "./call.js"
import type { Gate } from "./gate.js"

/** A refusal that its caller has yet to hear. */
export interface Answer {
  readonly call: Call
  readonly error: LimiterError
}

/** First in, first out, and cheap when it holds one item at a time. */
class Todo<T> {
  private readonly items: Array<T | undefined> = []
  private from = 0
  private to = 0

  get empty(): boolean {
    return this.from === this.to
  }

  add(item: T): void {
    this.items[this.to++] = item
  }

  take(): T | undefined {
    if (this.from === this.to) return undefined
    const item = this.items[this.from]
    this.items[this.from++] = undefined
    if (this.from === this.to) {
      if (this.to > 1024) this.items.length = 0
      this.from = this.to = 0
    }
    return item
  }
}

/** Gates to look at. One list serves all limiters, since a call can need several. */
export const markedGates: Todo<Gate> = /* @__PURE__ */ new Todo()

/** Refusals to deliver. */
export const answers: Todo<Answer> = /* @__PURE__ */ new Todo()

/** Asks the next `flush` to look at a gate. */
export const mark = (gate: Gate): void => {
  if (gate.marked) return
  gate.marked = true
  markedGates.add(gate)
}
