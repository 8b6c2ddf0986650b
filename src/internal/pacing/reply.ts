import * as Exit from "effect/Exit"

/** How a run ended, or why there was none. */
export type Ending = Exit.Exit<unknown, unknown>

/** An answer to come. Calls that were merged into one run share one. */
export class Reply {
  ending: Ending | undefined = undefined
  /** The failure is the pacer's doing, such as a cancellation, and not a fault of the function. */
  dropped = false
  /** The call was turned away on arrival. */
  refused = false
  /** Called when the last listener leaves before the answer. */
  onAbandoned: (() => void) | undefined = undefined
  /** The Promise face of this reply, once it has one. */
  promise: Promise<unknown> | undefined = undefined
  private readonly listeners = new Set<(ending: Ending) => void>()

  /** Calls back once, at once if the answer is there. Gives the function that calls that off. */
  listen(listener: (ending: Ending) => void): () => void {
    if (this.ending === undefined) this.listeners.add(listener)
    else listener(this.ending)
    return () => {
      if (this.listeners.delete(listener) && this.listeners.size === 0 && !this.ending) this.onAbandoned?.()
    }
  }

  /** Only the first answer counts. Listeners may call back into the pacer, so its state must be whole by now. */
  settle(ending: Ending, dropped = false): void {
    if (this.ending !== undefined) return
    this.ending = ending
    this.dropped = dropped
    this.onAbandoned = undefined
    for (const listener of this.listeners) listener(ending)
    this.listeners.clear()
  }

  drop(reason: unknown): void {
    this.settle(Exit.fail(reason), true)
  }
}

/** The answer of `reply`, or else `undefined`, once the `others` have theirs too, whatever those are. */
export const afterAll = (others: ReadonlyArray<Reply>, reply: Reply | undefined): Reply => {
  const whole = new Reply()
  const parts = reply ? [...others, reply] : others
  let pending = parts.length
  const leavers = parts.map((part) =>
    part.listen(() => {
      if (--pending === 0) whole.settle(reply?.ending ?? Exit.void, reply?.dropped)
    })
  )
  whole.onAbandoned = () => leavers.forEach((leave) => leave())
  return whole
}
