/**
 * What is left to do after a step: gates to look at, and users' code to run. One loop works it off, so a task that
 * calls back into a limiter finds whole state and adds no stack. One agenda serves all limiters, since a call can
 * need several.
 */
import type { Gate } from "./state.js"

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

/** Gates to look at. */
export const markedGates: Todo<Gate> = /* @__PURE__ */ new Todo()

/** What must wait for the step to end, such as telling a caller of its refusal. None of it may throw. */
export const errands: Todo<() => void> = /* @__PURE__ */ new Todo()

/** Asks the next `flush` to look at a gate. */
export const mark = (gate: Gate): void => {
  if (gate.marked) return
  gate.marked = true
  markedGates.add(gate)
}

/** Runs a task when the step under way has ended. */
export const afterStep = (task: () => void): void => errands.add(task)

let callsOut = 0

/** Runs the kind of user's code that a step cannot do without, such as a comparator. */
export const callOut = <A>(code: () => A): A => {
  callsOut++
  try {
    return code()
  } finally {
    callsOut--
  }
}

/** Whether a step is half done. Whatever would begin another must then go through `afterStep`. */
export const inMidStep = (): boolean => callsOut > 0
